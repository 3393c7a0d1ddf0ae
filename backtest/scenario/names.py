"""This module builds the pool and its curves from the `[pool]` table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.caching import cached_property
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.inputs.values import PerName, listed, nearest, tidy
from backtest.market.data import MarketData
from backtest.market.files.names import read_names
from backtest.market.files.table import open_tables
from backtest.market.name_spreads import NameSpreads, name_spreads, warn_of_scale
from backtest.market.timeline import Assumptions
from backtest.notes import Note, Topic
from backtest.pricing.curves import TODAY, Curves, bootstrap, index_scale
from backtest.scenario import schema
from backtest.scenario.document import Document
from backtest.scenario.pool_schema import PoolKeys, PortfolioKeys
from backtest.scenario.seasoning import dead_count, dead_names, seasoned


def per_name(value: PerName, size: int, key: str) -> Array:
    """Return one value for each name, shape (size,), from a single number or a list."""
    if isinstance(value, list) and len(value) != size:
        raise InputError(f"{key} lists {len(value)} values for a pool of {size} live names")
    return np.array(np.broadcast_to(value, size), dtype=float)


def name_indices(pool: Pool, names: Sequence[str], key: str) -> list[int]:
    """Return the index in the pool of each of these names, whatever their case."""
    known = {name.casefold(): name_index for name_index, name in enumerate(pool.names)}
    names = [tidy(name) if name.casefold() not in known else name for name in names]
    for name in names:
        if name.casefold() not in known:
            raise InputError(f"{key}: the pool has no name {name!r}; {nearest(name, pool.names)}")
    indices = [known[name.casefold()] for name in names]
    if len(set(indices)) < len(indices):
        raise InputError(f"{key}: a name is listed twice")
    return indices


def widest_first(spreads: Array) -> Ints:
    """Return the names' indices from the widest spread to the tightest.

    Ties, to a hundredth of a basis point, keep the pool's order.
    """
    return np.argsort(-np.round(spreads, 6), kind="stable")


FiledQuotes = frozenset[tuple[float, float, float]]
"""It holds the tenor, the spread and the coupon of each of one name's quotes in a file."""


@dataclass(frozen=True, eq=False)
class Names:
    """This class holds a pool with its names' factor loadings and hazard curves.

    `curves` has one row if the names are all alike, and is None if no spreads were given. In a
    portfolio that is yet to be joined to the pool, a row of NaN stands for the pool's curve.
    """

    pool: Pool
    loading: Array | None = None
    curves: Curves | None = None
    tenors: tuple[float, ...] = ()
    quotes: Mapping[str, FiledQuotes] = field(default_factory=dict)  # by the name without its case

    def recovering(self, recovery: float) -> "Names":
        """Return the names at another `recovery`. Each keeps its hazard × (1 − recovery)."""
        curves = self.curves
        if curves is not None:
            scale = (1 - self.pool.recoveries) / (1 - recovery)
            scale = scale if np.ptp(scale) else scale[:1]
            curves = curves.with_hazard(curves.hazard * scale[:, None, None])
        return replace(self, pool=self.pool.recovering(recovery), curves=curves)

    @cached_property
    def each_curve(self) -> Curves:
        """Return the curves with a row for each name, even if the names are all alike."""
        if self.curves is None:
            raise InputError("pool: this model needs a spread, a hazard or a file of names")
        hazard = self.curves.hazard
        return self.curves.with_hazard(hazard.repeat(self.pool.size // len(hazard), axis=0))

    def spreads(self, conventions: Conventions, maturity: float) -> Array:
        """Return each name's par spread today, shape (names,)."""
        legs = self.each_curve.legs(conventions, maturity, TODAY, 1 - self.pool.recoveries)
        return legs.par_spread[:, 0]


@dataclass(frozen=True)
class PoolTable:
    """This class holds `[pool]` or a `[[portfolio]]`, with what earlier tables say of names."""

    keys: PoolKeys
    known: Mapping[str, float] = field(default_factory=dict)  # recoveries, by case-folded name
    known_quotes: Mapping[str, FiledQuotes] = field(default_factory=dict)

    @property
    def is_portfolio(self) -> bool:
        return isinstance(self.keys, PortfolioKeys)

    def recoveries(self, names: Sequence[str]) -> Array:
        """Return the recovery of each name where a file gives none, shape (names,)."""
        stated = per_name(self.keys.recovery, len(names), "pool.recovery")
        if self.keys.given("recovery"):
            return stated
        pairs = zip(names, stated.tolist(), strict=True)
        return np.array([self.known.get(name.casefold(), usual) for name, usual in pairs])


def listed_names(table: PoolTable) -> Names:
    """Return the pool that the scenario spells out, without its curves."""
    spec = table.keys
    dead = dead_count(spec.defaulted)
    gone = dead_names(spec.defaulted)
    if spec.names is None:
        prefix = f"{spec.name} " if isinstance(spec, PortfolioKeys) else ""
        numbers = (f"{prefix}{number}" for number in range(1, (spec.size or 0) + 1))
        names = [name for name in numbers if name not in gone][: max((spec.size or 0) - dead, 0)]
    else:
        names = [name for name in spec.names if name.casefold() not in gone]
    size = len(names)
    if not names:
        raise InputError("pool.defaulted: every name has defaulted by the start")
    if spec.size not in (None, size + dead):
        raise InputError(f"pool.names lists {size + dead} names for a pool of size {spec.size}")
    if len({name.casefold() for name in names}) < size:
        raise InputError("pool.names: a name is listed twice")
    notional = per_name(spec.notional or 1.0, size, "pool.notional")
    pool = seasoned(names, notional, table.recoveries(names), spec.defaulted)
    return Names(
        pool, None if spec.loading is None else per_name(spec.loading, size, "pool.loading")
    )


def open_names(scenario: Document, spec: PoolKeys, notes: list[Note]) -> MarketData:
    """Read the pool's files of quotes, leaving out the names that have already defaulted."""
    assert spec.file is not None
    paths = scenario.paths(spec.file)
    of_portfolio = isinstance(spec, PortfolioKeys)
    tables = [
        table for path in paths for table in open_tables(path, spec, "pool", notes, of_portfolio)
    ]
    file = read_names(tables, of_portfolio)
    gone = dead_names(spec.defaulted)
    return file.only(np.array([name.casefold() not in gone for name in file.names]))


def note_borrowed(table: PoolTable, names: Sequence[str], notes: list[Note]) -> None:
    """Say which names of a portfolio's file take their curves from another table."""
    if names:
        text = f"{table.keys.file}: took the pool's curves for {listed(names)}."
        notes.append(Note(Topic.METHOD, text))


def filed_names(
    table: PoolTable, file: MarketData, traits: dict[str, Array], kept: Bools, notes: list[Note]
) -> Names:
    """Return the `kept` names of a file, with their `traits` on one date."""
    spec = table.keys
    everyone = np.array(file.names, dtype=object)
    names, traits = everyone[kept], {trait: values[kept] for trait, values in traits.items()}
    if not kept.any():
        raise InputError(
            f"{spec.file} {'quotes' if file.tenors else 'lists'} no name on the first date"
        )
    if not kept.all():
        notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Left out for want of any quote: {listed(everyone[~kept].tolist(), 20)}.",
            )
        )
    dead = dead_count(spec.defaulted)
    if spec.size not in (None, len(names) + dead):
        raise InputError(
            f"pool.size is {spec.size}, but {spec.file} quotes {len(names)} names"
            + (f" and {dead} have defaulted" if dead > 0 else "")
        )
    recovery = traits.get("recovery", np.full(len(names), np.nan))
    if "recovery" in traits and (blank := np.isnan(recovery)).any():
        notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Took pool.recovery where the file has none: {listed(names[blank].tolist())}.",
            )
        )
    elif "recovery" in traits and spec.given("recovery"):
        notes.append(
            Note(
                Topic.METHOD, "Recoveries are the file's; pool.recovery would only fill its blanks."
            )
        )
    notional, loading = traits.get("notional", np.ones(len(names))), traits.get("loading")
    for name in names[~(notional > 0)]:
        raise InputError(f"{spec.file}: the notional of {name} must be above zero")
    for name in () if loading is None else names[~(np.abs(loading) <= 1)]:
        raise InputError(f"{spec.file}: the loading of {name} must lie between -1 and 1")
    recovery = np.where(np.isnan(recovery), table.recoveries(names.tolist()), recovery)
    return Names(seasoned(names.tolist(), notional, recovery, spec.defaulted), loading)


def _todays_quotes(
    scenario: Document, table: PoolTable, conventions: Conventions, notes: list[Note]
) -> tuple[Names, tuple[float, ...], NameSpreads]:
    spec = table.keys
    file = open_names(scenario, spec, notes)
    dates = file.dates
    span = f"{len(dates)} date(s), from {dates[0]} to {dates[-1]}" if dates else ""
    if spec.date is None and len(dates) > 1:
        raise InputError(f"{spec.file} holds {span}; choose one with pool.date")
    if spec.date is not None and spec.date not in dates:
        raise InputError(f"pool.date: {spec.file} has no quotes on {spec.date}; it holds {span}")
    row = 0 if spec.date is None else dates.index(spec.date)
    quoted = ~np.isnan(file.levels[row])
    kept = quoted.any(axis=1)
    pillars = quoted.any(axis=0)
    if table.is_portfolio and "notional" in file.traits:
        has_notional = ~np.isnan(file.traits["notional"])
        kept |= has_notional[row] | ~has_notional.any(axis=0)  # one with none is then refused
    names = filed_names(
        table, file, {t: values[row] for t, values in file.traits.items()}, kept, notes
    )
    found = name_spreads(
        file.only(kept).on(row), spec, [0.0], [Assumptions(conventions, names.pool)]
    )
    found = NameSpreads(*(values[0][:, pillars] for values in found))
    is_blank = np.isnan(found.spreads)
    if blanks := int(is_blank[~is_blank.all(axis=1)].sum()):
        notes.append(
            Note(
                Topic.METHOD,
                f"{blanks} blank quote(s): those names' curves use their other tenors.",
            )
        )
    return names, tuple(np.array(file.tenors)[pillars].tolist()), found


def last_used(spec: schema.Spec, horizon: float) -> float:
    """Return the longest maturity of any contract, given that expiring hedges are replaced."""
    tenors = [tenor for keys in spec.strategy for tenor in keys.tenors or ()]
    return max([horizon, *(tenor if tenor >= horizon else horizon + tenor for tenor in tenors)])


def _with_filed_curves(
    scenario: Document,
    table: PoolTable,
    conventions: Conventions,
    horizon: float,
    notes: list[Note],
) -> Names:
    """Return a file's names, each with the curve that its quotes give.

    A portfolio's name has none of its own if it has no quote, or only some of an earlier table's.
    """
    names, tenors, quoted = _todays_quotes(scenario, table, conventions, notes)
    pool = names.pool
    terms = np.broadcast_arrays(np.array(tenors), quoted.spreads, np.nan_to_num(quoted.coupons))
    quotes = {
        name.casefold(): frozenset(map(tuple, own[~np.isnan(own[:, 1])].tolist()))
        for name, own in zip(pool.names, np.stack(terms, axis=-1).round(12), strict=True)
    }
    quotes = {
        name: own
        for name, own in quotes.items()
        if own and not own < table.known_quotes.get(name, frozenset())
    }
    is_own = np.array([name.casefold() in quotes for name in pool.names])
    borrowed = list(compress(pool.names, ~is_own))
    if borrowed and table.keys.index_spread is not None:
        raise InputError(
            f"pool.index_spread cannot scale {listed(borrowed)}, whose curves are not its own"
        )
    note_borrowed(table, borrowed, notes)
    if not is_own.any():
        return names
    own_pool = Pool(
        tuple(compress(pool.names, is_own)), pool.weights[is_own], pool.recoveries[is_own]
    )
    left_out: list[str] = []
    span = (0.0, last_used(scenario.spec, horizon))
    curves = bootstrap(
        conventions,
        own_pool,
        tenors,
        quoted.spreads[is_own],
        quoted.coupons[is_own],
        span,
        left_out,
    )
    if left_out:
        notes.append(
            Note(
                Topic.FIT,
                "Left out quotes beyond the last maturity in use that no curve fits: "
                f"{listed(left_out)}.",
            )
        )
    hazard = np.full((pool.size, *curves.hazard.shape[1:]), np.nan)
    hazard[is_own] = curves.hazard
    return Names(pool, names.loading, curves.with_hazard(hazard), tenors, quotes)


def quoted_names(
    scenario: Document,
    table: PoolTable,
    conventions: Conventions,
    horizon: float,
    notes: list[Note],
) -> Names:
    """Return the pool with a curve for each name, as its own quotes give it."""
    spec = table.keys
    if spec.file is not None:
        return _with_filed_curves(scenario, table, conventions, horizon, notes)
    tenors: tuple[float, ...] = (spec.tenor or horizon,)
    names = listed_names(table)
    spread = spec.index_spread if spec.spread is None else spec.spread
    if spec.hazard is not None:
        curves = Curves.flat(per_name(spec.hazard, names.pool.size, "pool.hazard"))
    elif isinstance(spread, dict):
        tenors = tuple(spread)
        spreads = np.column_stack(
            [per_name(level, names.pool.size, "pool.spread") for level in spread.values()]
        )
        curves = bootstrap(conventions, names.pool, tenors, spreads)
    elif spread is not None:
        spreads = per_name(spread, names.pool.size, "pool.spread")[:, None]
        curves = bootstrap(conventions, names.pool, tenors, spreads)
    else:
        return names
    return Names(names.pool, names.loading, curves, tenors)


def scaled_to_index(
    names: Names, spec: PoolKeys, conventions: Conventions, horizon: float, notes: list[Note]
) -> Names:
    """Return the names with every hazard scaled to meet `index_spread`, if that is given."""
    if spec.index_spread is None or not spec.given("file", "spread", "hazard"):
        return names
    pool, curves = names.pool, names.each_curve
    maturity = spec.tenor or horizon
    scale = index_scale(
        conventions, curves, 1 - pool.recoveries, pool.weights, maturity, spec.index_spread
    )
    notes.append(
        Note(Topic.METHOD, f"Scaled every hazard by {scale:.4f} to meet pool.index_spread.")
    )
    warn_of_scale(scale, "pool.index_spread", notes)
    return replace(names, curves=curves.with_hazard(curves.hazard * scale))

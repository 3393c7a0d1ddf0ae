"""Fit a world to a history's marks on a date, with the book that is held then."""

from dataclasses import dataclass, replace

import polars as pl

from backtest.caching import cached_property
from backtest.contracts.book import Book
from backtest.contracts.instruments import Cds, Tranche
from backtest.errors import InputError
from backtest.inputs.values import listed, plain
from backtest.models.capabilities import Dated, FiniteChain, Loadings, Portfolios, Recorded
from backtest.notes import Note, Topic
from backtest.scenario.as_of import AsOf
from backtest.scenario.dated_worlds import desk_tables, market_tables, shock_groups
from backtest.scenario.dated_worlds.market_tables import Table
from backtest.scenario.dated_worlds.marks import Marks, upfront_of
from backtest.scenario.document import Document
from backtest.scenario.model_schema import HistoryKeys, ResampledKeys
from backtest.scenario.names import Names
from backtest.scenario.setup import Setup
from backtest.scenario.world_kinds import CUSTOM, WorldKind, kind_of
from backtest.scenario.worlds import custom, resampled

SCRIPT = "script"
"""The kind of world that plays the history's `[[script]]`, marked by the Gaussian copula."""

_WIDE_GAP = 0.0025  # of upfront, about a tranche's bid-ask spread
_FROM_HISTORY = "history"
_COPULA = "gaussian-copula"
_COPULA_KEYS = ("recovery_floor", "mapping", "extrapolation")
_FACTOR_KEYS = {"spread_volatility", "factor_levels", "factor_jump_rate"}
_TRADING_KEYS = ("rebalance", "rebalance_on_default", "no_trade_band")
_RANDOM_KEYS = ("paths", "seed", "risk_premium", "sampling")


@dataclass(frozen=True, eq=False)
class DatedWorld:
    """This is a world whose time zero is a date of a history.

    The `setup` has all the tranches that are held, tradable or quoted, and one book of fixed
    holdings. Its contracts are entered at its own values, so a misfit is in no gain. `misfit` has
    the columns contract, market, model and gap, as upfronts per unit of initial notional.
    """

    name: str
    setup: Setup
    notes: list[Note]
    marks: Marks

    def restated(self, contract: Cds | Tranche) -> Cds | Tranche:
        """Return one of the history's contracts in this world. Hold `units` of it for each one."""
        market = self.marks.market
        if contract in self.marks.labels:
            return self.setup.tranches[list(self.marks.labels).index(contract)]
        restated = market.restated(contract)
        world = self.setup.world
        if world.can(Dated):
            return restated
        restated = replace(restated, maturity=market_tables.life(restated.maturity))
        if isinstance(restated, Tranche) or not isinstance(restated.reference, int):
            return restated
        if world.exchangeable:
            return replace(restated, reference="names")
        name = market.pool.names[restated.reference]
        if name not in world.pool.names and self.setup.spec.pool.names is not None:
            raise InputError(f"{name} is held as a hedge, and is in no portfolio of the book")
        place = world.pool.names.index(name) if self.setup.spec.pool.names else restated.reference
        return replace(restated, reference=place)

    def units(self, contract: Cds | Tranche) -> float:
        """Return the notional of the restated contract that stands for a unit of the history's.

        It differs from one where strikes have moved onto the survivors, and where a single name is
        spread over names that are all alike.
        """
        restated = self.restated(contract)
        if isinstance(contract, Cds) and contract.is_single_name:
            is_spread = isinstance(restated, Cds) and not restated.is_single_name
            return 1 / float(self.setup.world.pool.weights.sum()) if is_spread else 1.0
        return self.marks.market.units(contract)

    @cached_property
    def misfit(self) -> pl.DataFrame:
        """Return each contract's mark on the date, beside its value in this world."""
        marks = self.marks
        contracts: list[Cds | Tranche] = [*marks.labels, *marks.indices, *marks.names]
        world = self.setup.world
        table = {
            "contract": [marks.label(one) for one in contracts],
            "market": [marks.upfront(one) for one in contracts],
            "model": [self.units(one) * upfront_of(world, self.restated(one)) for one in contracts],
        }
        return pl.DataFrame(table).with_columns(gap=pl.col("model") - pl.col("market"))


def world_on(setup: Setup, as_of: AsOf, book: Book, keys: Table, simulation: Table) -> DatedWorld:
    """Return a world that is fitted to the marks on a date, with the `book` in it.

    `setup` is the history's, up to that date. `keys` has a kind, any name, and that kind's keys,
    and `simulation` has keys of `[simulation]`.
    """
    model = dict(keys)
    name = str(model.pop("name", None) or model["kind"])
    try:
        return _world_on(setup, as_of, book, name, model, simulation)
    except ValueError as error:
        cause = str(error).removeprefix(f"{setup.scenario.name}: ")
        raise InputError(f"{setup.scenario.name}: the world {name}: {cause}") from None


def _world_on(
    setup: Setup, as_of: AsOf, book: Book, name: str, model: Table, simulation: Table
) -> DatedWorld:
    source = setup.scenario.to_dict()
    is_script = plain(str(model["kind"])) == SCRIPT
    if is_script:
        if not setup.spec.script:
            raise InputError("there is no [[script]] to play")
        last = setup.spec.script[-1].time
        if last > simulation.get("horizon", last):
            raise InputError(
                f"its last entry comes after {365 * last:.0f} days, which is beyond the horizon; "
                "give a longer forward.horizon"
            )
        model["kind"] = _COPULA
    kind = kind_of(model["kind"])
    if kind.can(Recorded):
        raise InputError('a history cannot go on from a date; use "resampled-history"')
    is_dated = kind.can(Dated)
    is_copula = kind.module == "copula"
    marks = Marks.of(setup, as_of, book, needs_ladders=is_copula)
    if not kind.can(Portfolios) and any(tranche.portfolio for tranche in marks.labels):
        raise InputError("it has one pool, and the book holds a bespoke; use common-shock")
    are_alike = kind.can(FiniteChain)
    if kind is CUSTOM:
        are_alike = custom.class_of(str(model["kind"]).strip(), setup.scenario.folder).names_alike
    notes = _notes_on_pool(marks, kind, are_alike)
    trading = {
        key: value for key, value in source.get("simulation", {}).items() if key in _TRADING_KEYS
    }
    simulation = {"rebalance": "daily"} | trading | simulation
    data: Table = {"title": f"{setup.scenario.title}: {name} from {as_of.date}"}
    if is_dated:
        data |= {key: source[key] for key in ("market", "pool", "portfolio") if key in source}
        kept = HistoryKeys.model_fields.keys() - {"window", "window_step", "warm_up"}
        own = {key: value for key, value in source["model"].items() if key in kept}
        data["model"] = own | model | {"end": as_of.date}
        for key in model.keys() & (HistoryKeys.model_fields.keys() - {"kind"}):
            raise InputError(f"{key} belongs in the history's own [model]")
    else:
        terms = {
            key: value
            for key, value in source.get("market", {}).items()
            if key in ("premium", "currency")
        }
        data["market"] = market_tables.rates_table(marks.market.conventions) | terms
        has_names = bool(setup.spec.pool.given("file", "names"))
        data |= market_tables.pool_tables(marks, are_alike, has_names, kind.can(Loadings))
        if is_copula:
            marking = source["model"].keys() & _COPULA_KEYS
            marking -= set() if "portfolio" in data else {"mapping"}
            model = {key: source["model"][key] for key in sorted(marking)} | model
        data["model"] = _completed(model, kind, marks, notes)
        if "own_intensity" in data["model"]:
            del data["pool"]["spread"]
    if is_script:
        simulation = {key: simulation[key] for key in simulation if key not in _RANDOM_KEYS}
        data["script"] = source["script"]
    data |= {
        "simulation": simulation,
        "costs": desk_tables.costs_table(setup, marks),
        "tranche": [market_tables.tranche_table(marks, one, is_dated) for one in marks.labels],
        "book": [desk_tables.book_table(marks, as_of, book)],
        "strategy": desk_tables.strategy_tables(setup, marks, are_alike, notes),
        "statistic": source.get("statistic", []),
    }
    for table in data["strategy"] if "portfolio" not in data else ():
        table.pop("mapping", None)
    scenario = Document(data, setup.scenario.folder, setup.scenario.name)
    built = _resampled(setup, scenario, marks) if is_dated else Setup.of(scenario)
    built.notes.extend(notes)
    world = DatedWorld(name, built, built.notes, marks)
    worst = max(world.misfit.iter_rows(named=True), key=lambda row: abs(row["gap"]))
    if abs(worst["gap"]) > _WIDE_GAP:
        text = (
            f"The world {name} misses the mark of {worst['contract']} by {worst['gap']:+.2%} of "
            "its notional. Gains start from the world's own values, so that is in none of them."
        )
        world.notes.append(Note(Topic.FIT, text))
    return world


def _resampled(history: Setup, scenario: Document, marks: Marks) -> Setup:
    """Build a resampled world on the history that is already open."""
    market = marks.market
    tranches = []
    for tranche, keys in zip(marks.labels, scenario.spec.tranche, strict=True):
        restated = market.restated(tranche)
        assert isinstance(restated, Tranche)
        tranches.append(replace(restated, name=keys.label, notional=keys.notional))
    resampled.check_length(history.built.days)
    context = resampled.PastAndToday(
        spec=scenario.spec,
        conventions=market.conventions,
        names=Names(market.pool),
        tranches=tuple(tranches),
        notes=[],
        folder=scenario.folder,
        past=history.built,
        market=market,
    )
    model = scenario.spec.model
    assert isinstance(model, ResampledKeys)
    return Setup(scenario, context, resampled.build(model, context))


def _completed(model: Table, kind: WorldKind, marks: Marks, notes: list[Note]) -> Table:
    """Return a `[model]` that is to be fitted, with what its keys leave to the history."""
    model = {"kind": model["kind"], "calibrate": True} | model
    if kind.can(FiniteChain):
        if not model.keys() & _FACTOR_KEYS:
            model["spread_volatility"] = _FROM_HISTORY
        if plain(str(model.get("spread_volatility"))) == _FROM_HISTORY:
            model["spread_volatility"] = desk_tables.volatility_so_far(marks)
            model.setdefault("spread_reversion", 1.0)
            shown = float(model["spread_volatility"].removesuffix("%"))
            text = f"The index's volatility up to {marks.market.date} is {shown:.1f}% a year."
            notes.append(Note(Topic.METHOD, text))
    if kind.module == "contagion" and model["calibrate"] and "threshold_spread" not in model:
        model.setdefault("fit_threshold", True)
    if kind.module == "common_shock" and "groups" not in model:
        is_free = not model.keys() & {"steps", "exact_curves", "exact_quotes", "search_sizes"}
        has_names = marks.market.history.record.days[0].names is not None
        if is_free and not (has_names or marks.market.pool.portfolios):
            model |= shock_groups.fitted_without_names(marks)
            text = "No name is quoted, so the names' spreads are those that the tranches imply."
            notes.append(Note(Topic.ASSUMPTION, text))
        else:
            model["groups"] = [{"riskiest": size} for size in shock_groups.group_sizes(marks)]
    return model


def _notes_on_pool(marks: Marks, kind: WorldKind, are_alike: bool) -> list[Note]:
    """Say how the world's pool differs from the history's."""
    market = marks.market
    notes = []
    if market.is_rebased:
        text = (
            f"The series that are held have borne different defaults. They share one pool of the "
            f"{market.pool.alone.size} survivors, and each contract's strikes and notional are "
            "moved onto what its own series has left. Every later default falls on all the series."
        )
        notes.append(Note(Topic.ASSUMPTION, text))
    elif len({tranche.maturity for tranche in marks.labels}) > 1:
        text = "All the maturities that are held share one pool, so a default falls on them all."
        notes.append(Note(Topic.ASSUMPTION, text))
    if kind.can(FiniteChain) and not any(map(market.history.is_ever_quoted, marks.targets)):
        text = (
            "No tranche is quoted, so the chain is fitted to the copula's marks. The spreads' jump "
            "on a default then rests on model.correlation, and grows as spread_volatility falls."
        )
        notes.append(Note(Topic.ASSUMPTION, text))
    if are_alike and marks.names:
        held = listed([marks.label(name) for name in marks.names])
        text = (
            f"This world's names are all alike, so these hedges are spread over them all: {held}."
        )
        notes.append(Note(Topic.ASSUMPTION, text))
    return notes

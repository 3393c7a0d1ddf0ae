"""This module joins the pool's and the portfolios' names. A name in several is one company."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.pool import Pool, Portfolio
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.inputs import limits
from backtest.inputs.values import nearest
from backtest.notes import Note
from backtest.pricing.curves import Curves
from backtest.scenario.document import Document
from backtest.scenario.names import FiledQuotes, Names, PoolTable, quoted_names, scaled_to_index
from backtest.scenario.schema import Spec
from backtest.scenario.seasoning import dead_names

_POOL_KEY = re.compile(r"(?<![\w/\\-])pool(?=:|\.(?!csv|tsv|txt|xls|parquet|zip)[a-z])")
_SAME = 1e-6  # as a share of a hazard


@contextmanager
def about(key: str, notes: list[Note]) -> Iterator[None]:
    """Put `key` for "pool" in the errors and notes of this block.

    A portfolio is read by the same code as the pool, whose messages name the pool's keys.
    """
    first = len(notes)
    try:
        yield
    except InputError as error:
        raise InputError(_POOL_KEY.sub(key, str(error))) from None
    notes[first:] = [replace(note, text=_POOL_KEY.sub(key, note.text)) for note in notes[first:]]


def known_recoveries(parts: Mapping[str, Names]) -> dict[str, float]:
    """Return each name's recovery in the first part that has it, by its case-folded name."""
    return {
        name.casefold(): recovery
        for part in reversed(list(parts.values()))
        for name, recovery in zip(part.pool.names, part.pool.recoveries.tolist(), strict=True)
    }


def build_names(
    scenario: Document, conventions: Conventions, horizon: float, notes: list[Note]
) -> Names:
    """Return all the names on one day. The curves have one row if the names are all alike."""
    quoted: dict[str, Names] = {}
    scaled: dict[str, Names] = {}
    known_quotes: dict[str, FiledQuotes] = {}
    for key, keys in scenario.spec.pools.items():
        with about(key, notes):
            table = PoolTable(keys, known_recoveries(quoted), known_quotes)
            quoted[key] = quoted_names(scenario, table, conventions, horizon, notes)
            known_quotes = {**quoted[key].quotes, **known_quotes}
            scaled[key] = scaled_to_index(quoted[key], keys, conventions, horizon, notes)
    names = scaled["pool"]
    if len(scaled) > 1:
        names = _with_curves(joined(scenario.spec, scaled), scaled, quoted["pool"])
    curves = names.curves
    if curves is None or names.loading is not None or not names.pool.are_all_uniform:
        return names
    is_one_curve = not np.ptp(curves.hazard, axis=0).any()
    return replace(names, curves=curves.with_hazard(curves.hazard[:1])) if is_one_curve else names


def _name_indices(everyone: Sequence[str], part: Names) -> Ints:
    index_of = {name.casefold(): index for index, name in enumerate(everyone)}
    return np.array([index_of[name.casefold()] for name in part.pool.names])


def joined(spec: Spec, parts: Mapping[str, Names]) -> Names:
    """Return one pool of all the names, without curves.

    The `parts` go by their keys in the scenario, and the pool's names come first.
    """
    spelling: dict[str, str] = {}
    for part in parts.values():
        for name in part.pool.names:
            spelling.setdefault(name.casefold(), name)
    everyone = tuple(spelling.values())
    if len(everyone) > limits.MOST_NAMES:
        raise InputError(
            f"portfolio: {len(everyone):,} names are over the limit of {limits.MOST_NAMES:,}"
        )
    for key, keys in spec.pools.items():
        for name in sorted(dead_names(keys.defaulted) & spelling.keys()):
            raise InputError(
                f"{key}.defaulted lists {spelling[name]}, which is alive in another portfolio"
            )
    portfolios = []
    for part in parts.values():
        weights = np.zeros(len(everyone))
        weights[_name_indices(everyone, part)] = part.pool.weights
        portfolios.append(Portfolio(weights, part.pool.past_loss, part.pool.past_recovered))
    recoveries = {key: part.pool.recoveries for key, part in parts.items()}
    loadings = {key: part.loading for key, part in parts.items() if part.loading is not None}
    pool = Pool(
        everyone,
        recoveries=_agreed(everyone, parts, recoveries, "recoveries"),
        portfolios={
            keys.name: own for keys, own in zip(spec.portfolio, portfolios[1:], strict=True)
        },
        **vars(portfolios[0]),
    )
    if not loadings:
        return Names(pool)
    return Names(pool, np.nan_to_num(_agreed(everyone, parts, loadings, "loadings"), nan=1.0))


def _agreed(
    everyone: Sequence[str], parts: Mapping[str, Names], given: Mapping[str, Array], what: str
) -> Array:
    """Return one value for each name, from the parts that have `given` any; NaN where none has."""
    shape = next(iter(given.values())).shape[1:]
    values = np.full((len(everyone), *shape), np.nan)
    source = np.full(len(everyone), "", dtype=object)
    for key, stated in given.items():
        is_stated = ~np.isnan(stated).reshape(len(stated), -1).all(axis=1)
        if not is_stated.any():
            continue
        own = stated[is_stated]
        rows = _name_indices(everyone, parts[key])[is_stated]
        is_new = source[rows] == ""
        is_same = np.isclose(values[rows], own, rtol=_SAME, atol=0).reshape(len(own), -1).all(1)
        for row in rows[~is_new & ~is_same]:
            raise InputError(
                f"{everyone[row]} has two different {what}, in {source[row]} and in {key}; "
                "the same name is the same company, so state it once, or rename one of them"
            )
        values[rows[is_new]] = own[is_new]
        source[rows[is_new]] = key
    return values


def _with_curves(names: Names, parts: Mapping[str, Names], unscaled_pool: Names) -> Names:
    """Return the joined `names` with the curves that the `parts` give them.

    A portfolio may repeat the pool's quotes, as they were before any scaling to the index.
    """
    curves = {key: part.curves for key, part in parts.items() if part.curves is not None}
    if not curves:
        return names
    everyone = names.pool.names
    tenors = tuple(sorted({tenor for part in parts.values() for tenor in part.tenors}))
    steps = np.array(tenors[:-1])
    hazards = {key: own.on_steps(steps).hazard for key, own in curves.items()}
    if unscaled_pool is parts["pool"]:
        hazard = _agreed(everyone, parts, hazards, "curves")
    else:
        unscaled = unscaled_pool.each_curve.on_steps(steps).hazard
        hazard = _agreed(everyone, parts, hazards | {"pool": unscaled}, "curves")
        hazard[: len(unscaled)] = hazards["pool"]
    for key, part in parts.items():
        rows = _name_indices(everyone, part)
        for row in rows[np.isnan(hazard[rows, 0, 0])]:
            raise InputError(
                f"{key}: {everyone[row]} has no curve; give a spread, a hazard or a file of names"
                + not_in_pool(everyone[row], parts["pool"])
            )
    return replace(names, curves=Curves(steps, hazard), tenors=tenors)


def not_in_pool(name: str, pool: Names) -> str:
    """Return the end of an error about a name with no quote, if the pool does not have it."""
    if name.casefold() in map(str.casefold, pool.pool.names):
        return ""
    return f". The pool has no such name; {nearest(name, pool.pool.names)}"

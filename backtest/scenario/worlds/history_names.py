"""The names of a history: the pool's and each portfolio's, as they are on its first date."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.cleaning import Cleaner, carried
from backtest.market.data import MarketData
from backtest.market.merging import merged
from backtest.notes import Note, Topic
from backtest.scenario.document import Document
from backtest.scenario.model_schema import CreditEvent
from backtest.scenario.names import (
    Names,
    PoolTable,
    filed_names,
    listed_names,
    note_borrowed,
    open_names,
)
from backtest.scenario.pool_schema import DefaultedKeys
from backtest.scenario.portfolios import about, joined, known_recoveries, not_in_pool
from backtest.scenario.schema import Spec


class OpeningPool(NamedTuple):
    names: Names
    quotes: MarketData | None  # of those names, in their order
    events: list[CreditEvent]  # of those names


def open_files(scenario: Document, notes: list[Note]) -> dict[str, MarketData]:
    """Open the files of names, and return them by the key of each table that has one."""
    spec = scenario.spec
    files = {}
    for key, keys in spec.pools.items():
        if keys.file is None:
            continue
        with about(key, notes):
            files[key] = open_names(scenario, keys, notes)
        if not files[key].tenors:  # a portfolio's names and weights, with no quotes
            continue
        if not files[key].dates:
            raise InputError(f"{keys.file} has no column of dates, which a history needs")
        if (keys.spreads or "par", keys.coupon) != (spec.pool.spreads or "par", spec.pool.coupon):
            raise InputError(f"{key}: on history, spreads and coupon must be as the pool has them")
    if spec.portfolio and "pool" not in files:
        raise InputError("on history, a portfolio needs the pool's names too; give a pool.file")
    return files


def at_start(
    spec: Spec,
    files: Mapping[str, MarketData],
    events: list[CreditEvent],
    cleaner: Cleaner,
    notes: list[Note],
) -> OpeningPool:
    """A name that died before the start and was never quoted has only seasoned its portfolios.

    If no file lists it, it is taken to have been in the pool.
    """
    if not files:
        return OpeningPool(listed_names(PoolTable(spec.pool)), None, events)
    start = cleaner.days[cleaner.first]
    listed_anywhere = {name.casefold() for file in files.values() for name in file.names}
    earlier = [event for event in events if event.date <= start]
    parts: dict[str, Names] = {}
    quotes = {}
    past: list[CreditEvent] = []
    for key, keys in spec.pools.items():
        table = PoolTable(keys, known_recoveries(parts))
        with about(key, notes):
            if key not in files:
                parts[key] = listed_names(table)
                continue
            own = {name.casefold() for name in files[key].names}
            others = listed_anywhere - own
            dead = [
                event
                for event in earlier
                if event.name.casefold() in own
                or (key == "pool" and event.name.casefold() not in others)
            ]
            parts[key], quotes[key], gone = _from_file(table, files[key], dead, cleaner, notes)
            past += gone
    events = [event for event in events if event not in past]
    if len(parts) == 1:
        return OpeningPool(parts["pool"], quotes["pool"], events)
    quotes = {key: file for key, file in quotes.items() if file.tenors}
    quoted = {
        name.casefold()
        for file in quotes.values()
        for name in compress(file.names, _is_quoted(file, cleaner))
    }
    for key, part in parts.items():
        for name in (name for name in part.pool.names if name.casefold() not in quoted):
            hint = not_in_pool(name, parts["pool"])
            raise InputError(f"{key}: no file quotes {name} by the first date{hint}")
    names = joined(spec, parts)
    return OpeningPool(names, merged(quotes, names.pool.names), events)


def _rows_known(file: MarketData, cleaner: Cleaner) -> int:
    """Return how many of the file's rows are known by the first date. An undated file has one."""
    return bisect_right(file.dates, cleaner.days[cleaner.first]) if file.dates else 1


def _is_quoted(file: MarketData, cleaner: Cleaner) -> Bools:
    """Flag the names that the file quotes by the first date."""
    known = _rows_known(file, cleaner)
    return ((file.levels[:known] > 0) | file.is_upfront[:known]).sum(axis=(0, 2)) > 0


def _first_traits(file: MarketData, cleaner: Cleaner) -> dict[str, Array]:
    """Return each trait's latest value by the first date: (names,)."""
    known = _rows_known(file, cleaner)
    return {
        trait: np.array([carried(np.append(np.nan, column[:known]))[-1] for column in values.T])
        for trait, values in file.traits.items()
    }


def _is_borrowed(table: PoolTable, file: MarketData, cleaner: Cleaner) -> Bools:
    """Flag a portfolio's names that are listed by the first date, but need another file's quotes.

    One that this file quotes only later, and that no earlier table has, is not yet a member.
    """
    if not table.is_portfolio or "notional" not in file.traits:
        return np.zeros(len(file.names), dtype=bool)
    is_listed = ~np.isnan(_first_traits(file, cleaner)["notional"])
    is_listed |= np.isnan(file.traits["notional"]).all(axis=0)  # and refused, for want of one
    is_known = np.array([name.casefold() in table.known for name in file.names])
    is_never_quoted = np.isnan(file.levels).all(axis=(0, 2))
    return is_listed & ~_is_quoted(file, cleaner) & (is_known | is_never_quoted)


def _from_file(
    table: PoolTable, file: MarketData, dead: list[CreditEvent], cleaner: Cleaner, notes: list[Note]
) -> tuple[Names, MarketData, list[CreditEvent]]:
    """Return the members on the first date, their quotes, and the `dead` that were never quoted."""
    quoted = {name.casefold() for name in compress(file.names, _is_quoted(file, cleaner))}
    past = [event for event in dead if event.name.casefold() not in {*quoted, *table.known}]
    if past:
        notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Took {listed([event.name for event in past])} to have left the pool before the "
                "start.",
            )
        )
        notionals = _first_traits(file, cleaner).get("notional", np.zeros(len(file.names)))
        stated = {
            name.casefold(): notional
            for name, notional in zip(file.names, notionals.tolist(), strict=True)
            if table.is_portfolio and notional > 0
        }
        defaulted = [
            DefaultedKeys(
                name=event.name, recovery=event.recovery, notional=stated.get(event.name.casefold())
            )
            for event in past
        ]
        keys = table.keys.model_copy(update={"defaulted": [*table.keys.defaulted, *defaulted]})
        table = PoolTable(keys, table.known)
        gone = {event.name.casefold() for event in past}
        file = file.only(np.array([name.casefold() not in gone for name in file.names]))
    is_borrowed = _is_borrowed(table, file, cleaner)
    note_borrowed(table, list(compress(file.names, is_borrowed)), notes)
    is_member = _is_quoted(file, cleaner) | is_borrowed
    is_first = np.arange(len(cleaner.days)) == cleaner.first
    for name in compress(file.names, ~is_member):
        cleaner.report("not yet quoted", name, is_first, "left out of the pool")
    names = filed_names(table, file, _first_traits(file, cleaner), is_member, notes)
    return names, file.only(is_member), past

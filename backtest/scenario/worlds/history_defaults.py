"""This module gives a history its defaults: those that are listed, and those that factors show."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.market.series_defaults import Default, SeriesDefaults, series_defaults
from backtest.market.timeline import CreditEvents
from backtest.notes import Note, Topic
from backtest.scenario.model_schema import CreditEvent
from backtest.scenario.names import name_indices
from backtest.scenario.worlds.history_series import HeldSeries


def defaults_of(
    events: Sequence[CreditEvent],
    pool: Pool,
    conventions: Conventions,
    series: HeldSeries,
    may_infer: bool,
    notes: list[Note],
) -> tuple[CreditEvents, dict[int, SeriesDefaults]]:
    """Return when each name defaults, and which of those defaults each series bears.

    If it `may_infer`, a fall in a held series' factor that no event explains is a default too.
    """
    start = conventions.date_of(0.0)
    named = name_indices(pool, [event.name for event in events], "model.events")
    dates = {name: event.date for name, event in zip(named, events, strict=True)}
    recoveries = pool.recoveries.copy()
    recoveries[named] = [event.recovery for event in events]
    of_index = [Default(name, day) for name, day in dates.items() if pool.weights[name] > 0]
    by_series = {}
    if not series.quotes.is_empty():
        by_series = series_defaults(series.quotes, of_index, pool, series.keys, start)
    for key in sorted(by_series.keys() & series.keys):
        own = by_series[key]
        if others := [pool.names[name] for name, day in of_index if name not in own.borne]:
            text = f"Took {series.label(key)} never to have held the name(s) {listed(others)}."
            notes.append(Note(Topic.ASSUMPTION, text))
        if may_infer and (own.unlisted or own.earlier):
            notes.append(_inferred_note(own, series.label(key), pool))
            _infer(own, dates, pool, start)
    times = np.full(pool.size, np.inf)
    times[list(dates)] = [conventions.time_of(day) for day in dates.values()]
    if (times <= 0).all():
        raise InputError("model.events: every name has defaulted by the start")
    spared = {}
    for maturity, key in series.by_maturity.items():
        is_spared = np.isfinite(times) & (pool.weights > 0)
        is_spared[list(by_series[key].borne)] = False
        if is_spared.any():
            spared[conventions.time_of(maturity)] = is_spared
    return CreditEvents(times, replace(pool, recoveries=recoveries, spared=spared)), by_series


def _infer(own: SeriesDefaults, dates: dict[int, date], pool: Pool, start: date) -> None:
    """Let the pool's last survivors default, one for each fall in a series' factor."""
    falls = [(min(start, own.first_shown or start), date.min)] * own.earlier
    falls += [(day, day) for day in own.unlisted]
    survivors = [name for name in reversed(range(pool.size)) if name not in dates]
    if len(survivors) <= len(falls):
        raise InputError("pool.size: the reports' factors show more defaults than it has names")
    for name, (day, settled) in zip(survivors, falls, strict=False):
        dates[name] = own.borne[name] = day
        own.settled[name] = settled
    own.unlisted = []


def _inferred_note(own: SeriesDefaults, label: str, pool: Pool) -> Note:
    when = [f"{own.earlier} before the reports begin"] * bool(own.earlier)
    when += [f"one on {day}, when the factor fell" for day in own.unlisted]
    return Note(
        Topic.DOUBT,
        f"The factor of {label} shows defaults that model.events does not list: "
        f"{', '.join(when)}. Each is taken to recover {1 - pool.severity:.0%}. "
        "A credit event comes some weeks before the factor falls, and its "
        "auction sets what it pays; list it in model.events to use its own date and recovery.",
    )

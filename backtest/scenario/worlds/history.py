"""Building the history world from dated files."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.errors import InputError
from backtest.market.cleaning import Cleaner, Rules
from backtest.market.data import MarketData
from backtest.market.history import MarketFiles, assemble, identified, timeline_of
from backtest.market.reading import read_index
from backtest.market.record import Record
from backtest.market.timeline import Assumptions, CreditEvents, HeldContracts, Timeline
from backtest.models.history.marks import check_marks
from backtest.models.history.replay import Replay
from backtest.models.history.world import HistoryWorld
from backtest.notes import Note, Topic
from backtest.scenario.document import Document
from backtest.scenario.model_schema import CreditEvent, HistoryKeys
from backtest.scenario.names import last_used, name_indices
from backtest.scenario.worlds.common import (
    CalibratedWorld,
    Context,
    conventions_of,
    open_rates,
    terms,
)
from backtest.scenario.worlds.copula import copula_of
from backtest.scenario.worlds.history_names import at_start, open_files
from backtest.scenario.worlds.windows import maturity_on, rolling_windows


@dataclass(frozen=True, eq=False)
class DatedContext(Context):
    record: Record
    timeline: Timeline
    span: tuple[date, date]


def _open_quotes(scenario: Document, model: HistoryKeys, notes: list[Note]) -> MarketData | None:
    keys = model.quotes
    if keys is None:
        return None
    data = read_index(scenario.paths(keys.file), keys, notes)
    if not data.quotes["attach"].has_nulls():
        for key in keys.given("spreads", "coupon"):
            raise InputError(f"model.quotes.{key} does not apply: the index is not quoted")
    return data


def _calendar(model: HistoryKeys, days: list[date], notes: list[Note]) -> Cleaner:
    """The dates up to the end, and the place of the start among them."""
    if not days:
        raise InputError("no file has dates; add a Date column, or set model.quotes.date")
    span = f"the data runs from {days[0]} to {days[-1]}"
    first = bisect_left(days, model.start or days[0])
    days = days[: bisect_right(days, model.end or days[-1])]
    if len(days) <= first:
        raise InputError(f"model.start to model.end holds no date; {span}")
    for key, asked, taken in (("start", model.start, days[first]), ("end", model.end, days[-1])):
        if asked not in (None, taken):
            notes.append(
                Note(
                    Topic.ASSUMPTION, f"There are no quotes on model.{key}, {asked}; took {taken}."
                )
            )
    rules = Rules(model.stale_after, model.spike_ratio, model.spikes == "hold", model.confirm_after)
    return Cleaner(days, first, rules)


class _Opened(NamedTuple):
    files: MarketFiles
    name_files: dict[str, MarketData]
    cleaner: Cleaner
    span: tuple[date, date]


def _open(scenario: Document, model: HistoryKeys, notes: list[Note]) -> _Opened:
    name_files = open_files(scenario, notes)
    files = MarketFiles(
        names=name_files.get("pool"),
        name_keys=scenario.spec.pool,
        index=_open_quotes(scenario, model, notes),
        index_keys=model.quotes,
        rates=open_rates(scenario, notes),
    )
    if files.names is None and not files.has_index:
        raise InputError("history needs dated spreads: a pool.file, or an index in model.quotes")
    dates = sorted({*files.dates, *(day for file in name_files.values() for day in file.dates)})
    return _Opened(files, name_files, _calendar(model, dates, notes), (dates[0], dates[-1]))


def dates_of(scenario: Document) -> list[date]:
    """From its start to its end."""
    assert isinstance(scenario.spec.model, HistoryKeys)
    cleaner = _open(scenario, scenario.spec.model, notes=[]).cleaner
    return cleaner.days[cleaner.first :]


def context(scenario: Document) -> DatedContext:
    spec = scenario.spec
    model = spec.model
    assert isinstance(model, HistoryKeys)
    notes = list(scenario.notes)
    files, name_files, cleaner, span = _open(scenario, model, notes)
    stated = [keys.maturity for keys in spec.tranche if isinstance(keys.maturity, date)]
    index = identified(files, cleaner, stated, notes)
    origin = cleaner.days[cleaner.first]
    conventions = replace(conventions_of(spec.market), origin=origin, late_rolls=index.late_rolls)
    names, quoted, events = at_start(spec, name_files, model.events, cleaner, notes)
    files = replace(files, names=quoted)
    tranches = tuple(
        terms(keys, maturity_on(conventions, keys.maturity, 0.0, model.quotes is not None, place))
        for place, keys in enumerate(spec.tranche)
    )
    holder = HeldContracts(
        tranches=tranches,
        events=_defaults(events, names.pool, conventions),
        coupons={
            (keys.attach, keys.detach): keys.coupon
            for keys in reversed(spec.tranche)
            if keys.portfolio is None
        },
        index_coupon=model.cds_coupon,
        last_maturity=last_used(spec, max(tranche.maturity for tranche in tranches)),
        reenters=model.window is not None,
    )
    timeline = timeline_of(files, Assumptions(conventions, names.pool), cleaner, notes)
    record = assemble(files, index, holder, timeline)
    conventions = timeline.conventions
    return DatedContext(
        spec, conventions, names, tranches, notes, scenario.folder, record, timeline, span
    )


def build(model: HistoryKeys, context: DatedContext) -> CalibratedWorld:
    cleaner = context.timeline.cleaner
    for assumptions in context.timeline.assumptions:  # each date's recoveries must allow the floor
        copula_of(replace(context.names, pool=assumptions.pool), model)
    replay = Replay(
        record=context.record,
        copula=copula_of(context.names, model),
        correlation=model.correlation,
        scales_names=model.scale_to_index,
    )
    index_coupon = None if model.quotes is None else model.quotes.coupon
    world = HistoryWorld(replay, index_coupon if model.cds_coupon is None else model.cds_coupon)
    check_marks(world, context.tranches, context.timeline)
    quality = cleaner.table()
    if len(quality):
        counts = quality["fault"].value_counts().sort("fault").iter_rows()
        faults = ", ".join(f"{fault} ({count})" for fault, count in counts)
        context.notes.append(
            Note(
                Topic.SUSPECT_QUOTE,
                f"The data has faults, each listed in the table 'quality': {faults}.",
            )
        )
    return CalibratedWorld(
        world,
        tables={"quality": quality},
        windows=None if model.window is None else partial(rolling_windows, world, model, context),
        days=cleaner.days[cleaner.first :],
        span=context.span,
    )


def _defaults(events: list[CreditEvent], pool: Pool, conventions: Conventions) -> CreditEvents:
    times = np.full(pool.size, np.inf)
    recoveries = pool.recoveries.copy()
    named = name_indices(pool, [event.name for event in events], "model.events")
    for place, event in zip(named, events, strict=True):
        times[place] = conventions.time_of(event.date)
        recoveries[place] = event.recovery
    if (times <= 0).all():
        raise InputError("model.events: every name has defaulted by the start")
    return CreditEvents(times, replace(pool, recoveries=recoveries))

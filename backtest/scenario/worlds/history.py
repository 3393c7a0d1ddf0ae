"""Building the history world from dated files."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.errors import InputError
from backtest.inputs.values import listed
from backtest.models.history.cleaning import Cleaner, Finding, Rules, carried
from backtest.models.history.following import Replay
from backtest.models.history.record import Day, Record, SeriesDay
from backtest.models.history.world import HistoryWorld
from backtest.pricing.curves import Curves, nearest_curves
from backtest.scenario.document import Document
from backtest.scenario.model_schema import CreditEvent, HistoryKeys
from backtest.scenario.name_quotes import name_spreads
from backtest.scenario.names import Names, filed_names, last_used, listed_names, open_names, places
from backtest.scenario.schema import DefaultedKeys, PoolKeys
from backtest.scenario.worlds.common import Built, Context, conventions_of, terms
from backtest.scenario.worlds.copula import copula_of
from backtest.scenario.worlds.history_marks import check_marks, market_quotes
from backtest.scenario.worlds.history_quotes import Dated, series_by_day
from backtest.scenario.worlds.history_series import identify
from backtest.scenario.worlds.history_windows import maturity_on, rolling_windows
from backtest.tables.names import NameFile
from backtest.tables.table import open_tables
from backtest.tables.tranches import read_quotes

QUALITY = dict(
    zip(Finding._fields, (pl.String, pl.String, pl.Date, pl.Date, pl.Int64, pl.String), strict=True)
)


@dataclass(frozen=True, eq=False)
class DatedContext(Context):
    record: Record
    cleaner: Cleaner


def _open_quotes(scenario: Document, model: HistoryKeys, notes: list[str]) -> pl.DataFrame | None:
    keys = model.quotes
    if keys is None:
        return None
    tables = [
        t
        for path in scenario.paths(keys.file)
        for t in open_tables(path, keys, "model.quotes", notes)
    ]
    quotes = read_quotes(tables, keys).quotes
    if not quotes["attach"].has_nulls():
        for key in keys.given("spreads", "coupon"):
            raise InputError(f"model.quotes.{key} does not apply: the index is not quoted")
    return quotes


def _calendar(model: HistoryKeys, dates: set[date], notes: list[str]) -> Cleaner:
    """The dates up to the end, and the place of the start among them."""
    if not dates:
        raise InputError("no file has dates; add a Date column, or set model.quotes.date")
    days = sorted(dates)
    span = f"the data runs from {days[0]} to {days[-1]}"
    first = bisect_left(days, model.start or days[0])
    days = days[: bisect_right(days, model.end or days[-1])]
    if len(days) <= first:
        raise InputError(f"model.start to model.end holds no date; {span}")
    for key, asked, found in (("start", model.start, days[first]), ("end", model.end, days[-1])):
        if asked not in (None, found):
            notes.append(f"There are no quotes on model.{key}, {asked}; took {found}.")
    rules = Rules(model.stale_after, model.spike_ratio, model.spikes == "hold", model.confirm_after)
    return Cleaner(days, first, rules)


def dated_context(scenario: Document) -> DatedContext:
    spec = scenario.spec
    model = spec.model
    assert isinstance(model, HistoryKeys)
    notes = list(scenario.notes)
    file = None if spec.pool.file is None else open_names(scenario, notes)
    quotes = _open_quotes(scenario, model, notes)
    has_index = quotes is not None and quotes["attach"].has_nulls()
    if file is None and not has_index:
        raise InputError("history needs dated spreads: a pool.file, or an index in model.quotes")
    if file is not None and file.dates is None:
        raise InputError(f"{spec.pool.file} has no column of dates, which a history needs")

    dates = {
        *((file and file.dates) or ()),
        *(() if quotes is None else quotes["date"].drop_nulls()),
    }
    cleaner = _calendar(model, dates, notes)
    days = cleaner.days[cleaner.first :]
    conventions = replace(conventions_of(spec.market), origin=days[0])
    dated = Dated(conventions, cleaner)
    events = model.events
    if file is None:
        names = listed_names(spec.pool)
    else:
        names, file, events = _pool(spec.pool, file, events, cleaner, notes)
    default_times, realised = _defaults(events, names.pool, conventions)
    tranches = tuple(
        terms(each, maturity_on(conventions, each.maturity, 0.0, quotes is not None, place))
        for place, each in enumerate(spec.tranche)
    )
    context = Context(spec, conventions, names, tranches, notes)

    series: list[dict[int, SeriesDay]] = [{} for _ in days]
    held_series, is_held_throughout = None, False
    if quotes is not None and model.quotes is not None:
        if quotes["date"].has_nulls():
            notes.append(f"Took the undated quotes to be of {days[0]}; see model.quotes.date.")
        quotes = quotes.with_columns(pl.col("date").fill_null(days[0]))
        held = [each.maturity for each in spec.tranche if isinstance(each.maturity, date)]
        quotes, held_series, is_held_throughout = identify(quotes, model.quotes, held, days, notes)
        series = series_by_day(quotes, model, context, dated)
        if has_index and not any(each.index for each in series[0].values()):
            raise InputError("model.quotes has no index spread by the first date; see model.start")

    by_day = [Day(None, None, each) for each in series]
    if file is not None:
        alive = default_times > dated.times[:, None] + SAME_TIME
        curves, half_spreads = _name_curves(file, context, dated, alive)
        by_day = [Day(*each) for each in zip(curves, half_spreads, series, strict=True)]
    record = Record(
        times=dated.times[cleaner.first :],
        days=by_day,
        default_times=default_times,
        realised=realised,
        name_tenors=() if file is None else file.tenors,
        held_series=held_series,
        is_held_throughout=is_held_throughout,
    )
    return DatedContext(spec, conventions, names, tranches, notes, record, cleaner)


def build(model: HistoryKeys, context: DatedContext) -> Built:
    cleaner = context.cleaner
    replay = Replay(
        conventions=context.conventions,
        pool=context.names.pool,
        record=context.record,
        copula=copula_of(context.names, model.recovery_floor),
        correlation=model.correlation,
        scales_names=model.scale_to_index,
    )
    index_coupon = None if model.quotes is None else model.quotes.coupon
    world = HistoryWorld(replay, index_coupon if model.cds_coupon is None else model.cds_coupon)
    check_marks(world, context, cleaner)
    quality = pl.DataFrame(cleaner.findings, schema=QUALITY, orient="row")
    if len(quality):
        counts = quality["fault"].value_counts().sort("fault").iter_rows()
        found = ", ".join(f"{fault} ({count})" for fault, count in counts)
        context.notes.append(f"The data has faults, each listed in the table 'quality': {found}.")
    return Built(
        world,
        tables={"quality": quality.sort("start", maintain_order=True)},
        market_quotes=market_quotes(world, context),
        windows=None if model.window is None else partial(rolling_windows, world, model, context),
        days=cleaner.days[cleaner.first :],
    )


def _pool(
    keys: PoolKeys, file: NameFile, events: list[CreditEvent], cleaner: Cleaner, notes: list[str]
) -> tuple[Names, NameFile, list[CreditEvent]]:
    """The names quoted by the first date, their quotes, and their events.

    A name that died by then and was never quoted has only seasoned the pool.
    """
    assert file.dates is not None
    start = cleaner.days[cleaner.first]
    known = bisect_right(file.dates, start)
    is_quoted = ((file.levels[:known] > 0) | file.is_upfront[:known]).sum(axis=(0, 2)) > 0
    quoted = {name.casefold() for name, flag in zip(file.names, is_quoted, strict=True) if flag}
    past = [each for each in events if each.date <= start and each.name.casefold() not in quoted]
    if past:
        notes.append(
            f"Took {listed([each.name for each in past])} to have left the pool before the start."
        )
        dead = [DefaultedKeys(name=each.name, recovery=each.recovery) for each in past]
        keys = keys.model_copy(update={"defaulted": [*keys.defaulted, *dead]})
        gone = {each.name.casefold() for each in past}
        is_listed = np.array([name.casefold() not in gone for name in file.names])
        file = file.only(is_listed)
        is_quoted = is_quoted[is_listed]
    traits = {
        trait: np.array([carried(np.append(np.nan, each[:known]))[-1] for each in values.T])
        for trait, values in file.traits.items()
    }
    at_start = np.arange(len(cleaner.days)) == cleaner.first
    for name in np.array(file.names)[~is_quoted]:
        cleaner.report("not yet quoted", str(name), at_start, "left out of the pool")
    names = filed_names(keys, file, traits, is_quoted, notes)
    return names, file.only(is_quoted), [each for each in events if each not in past]


def _defaults(
    events: list[CreditEvent], pool: Pool, conventions: Conventions
) -> tuple[Array, Pool]:
    """Each name's default time, and the pool with the recoveries that were paid."""
    times = np.full(pool.size, np.inf)
    recoveries = pool.recoveries.copy()
    named = places(pool, [event.name for event in events], "model.events")
    for place, event in zip(named, events, strict=True):
        times[place] = conventions.time_of(event.date)
        recoveries[place] = event.recovery
    if (times <= 0).all():
        raise InputError("model.events: every name has defaulted by the start")
    return times, replace(pool, recoveries=recoveries)


def _name_curves(
    file: NameFile, context: Context, dated: Dated, alive: Bools
) -> tuple[list[Curves], Array]:
    """From the first date on: the curves, and half spreads (dates, names, tenors)."""
    assert file.dates is not None
    conventions = context.conventions
    pool = context.names.pool
    cleaner = dated.cleaner
    times = [conventions.time_of(day) for day in file.dates]
    found = name_spreads(file, context.spec.pool, conventions, pool, times)
    spreads, coupons, half_spreads = (dated.aligned(file.dates, each) for each in found)
    coupons = np.where(np.isnan(spreads), np.nan, np.nan_to_num(coupons))
    for name, label in enumerate(pool.names):
        for pillar, tenor in enumerate(file.tenors):
            series = label if len(file.tenors) == 1 else f"{label} {tenor:g}y"
            spreads[:, name, pillar] = cleaner.clean(
                series, spreads[:, name, pillar], alive[:, name]
            )
            for values in (coupons, half_spreads):
                values[:, name, pillar] = carried(values[:, name, pillar])

    curves = []
    failed = np.zeros(spreads.shape[:2], dtype=bool)
    until = (
        np.inf if context.spec.model.given("window") else last_used(context.spec, context.horizon)
    )
    has_coupons = bool((coupons > 0).any())
    for row in range(cleaner.first, len(spreads)):
        now = float(dated.times[row])
        maturities = [conventions.maturity_after(now, tenor) for tenor in file.tenors]
        curve, status = nearest_curves(
            conventions,
            1 - pool.recoveries,
            maturities,
            spreads[row],
            now,
            coupons[row] if has_coupons else None,
        )
        curves.append(curve)
        failed[row] = status[:, : bisect_left(maturities, until) + 1].any(axis=1)
    for label, flags in zip(pool.names, failed.T, strict=True):
        cleaner.report(
            "infeasible curve", label, flags, "the nearest curve with no negative hazard"
        )
    return curves, half_spreads[cleaner.first :]

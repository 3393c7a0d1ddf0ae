"""Assembling each date's market from the quotes of names, of the index and of tranches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from backtest.errors import InputError
from backtest.market.cleaning import Cleaner, carried
from backtest.market.data import MarketData
from backtest.market.files.keys import QuotesKeys, TableKeys
from backtest.market.holding import Wanted, reports_of_use
from backtest.market.name_history import name_curves
from backtest.market.rate_history import conventions_by_date, money_account
from backtest.market.reading import DTCC
from backtest.market.record import Day, Record, SeriesDay
from backtest.market.sense import check_sense
from backtest.market.series import SeriesQuotes, identify
from backtest.market.series_history import series_by_day
from backtest.market.timeline import Assumptions, HeldContracts, Timeline
from backtest.notes import Note, Topic


@dataclass(frozen=True)
class MarketFiles:
    """What was read, with the keys that say how to take it. There are names, or an index."""

    names: MarketData | None
    name_keys: TableKeys
    index: MarketData | None  # with its tranches
    index_keys: QuotesKeys | None
    rates: MarketData | None

    @property
    def has_index(self) -> bool:
        return self.index is not None and self.index.quotes["attach"].has_nulls()

    @property
    def has_reports(self) -> bool:
        """Return whether the index's quotes are made from trade reports."""
        return self.index is not None and self.index.layout == DTCC

    @property
    def dates(self) -> list[date]:
        files = [data for data in (self.names, self.index) if data is not None]
        return sorted({day for data in files for day in data.dates})


def timeline_of(
    files: MarketFiles, first: Assumptions, cleaner: Cleaner, notes: list[Note]
) -> Timeline:
    """`first` has what holds wherever the files give no rates or recoveries by date."""
    conventions = conventions_by_date(files.rates, first.conventions, cleaner)
    recoveries = np.tile(first.pool.recoveries, (len(cleaner.days), 1))
    if files.names is not None and "recovery" in files.names.traits:
        dates = pl.Series(files.names.dates).to_numpy()
        latest = np.searchsorted(dates, pl.Series(cleaner.days).to_numpy(), side="right") - 1
        stated = np.array([carried(own) for own in files.names.traits["recovery"].T]).T[latest]
        recoveries = np.where(np.isnan(stated) | (latest < 0)[:, None], recoveries, stated)
    by_date: list[Assumptions] = []
    for own_conventions, own_recoveries in zip(conventions, recoveries, strict=True):
        last = by_date[-1] if by_date else first
        if not np.array_equal(own_recoveries, last.pool.recoveries):
            last = last._replace(pool=replace(last.pool, recoveries=own_recoveries))
        if own_conventions is not last.conventions:
            last = last._replace(conventions=own_conventions)
        by_date.append(last)
    return Timeline(cleaner, by_date, notes)


def identified(
    files: MarketFiles, days: Sequence[date], wanted: Wanted, notes: list[Note]
) -> SeriesQuotes:
    """Return the index's quotes with their series, for a run on these `days`."""
    if files.index is None or files.index_keys is None:
        return SeriesQuotes(pl.DataFrame())
    if files.index.quotes["date"].has_nulls():
        notes.append(
            Note(
                Topic.ASSUMPTION,
                f"Took the undated quotes to be of {days[0]}; see model.quotes.date.",
            )
        )
    quotes = files.index.quotes.with_columns(pl.col("date").fill_null(days[0]))
    if files.has_reports and files.index_keys.tenor is None:
        quotes = reports_of_use(quotes, wanted, days[0])
    return identify(quotes, files.index_keys, wanted.listed, days, notes)


def assemble(
    files: MarketFiles, index: SeriesQuotes, holder: HeldContracts, timeline: Timeline
) -> Record:
    first = timeline.cleaner.first
    times = timeline.times[first:]
    series: list[dict[int, SeriesDay]] = [{} for _ in times]
    if files.index_keys is not None:
        series = series_by_day(index.quotes, files.index_keys, holder, timeline)
        check_sense(series, holder, timeline, files.has_reports)
        series = series[first:]
        if files.has_index and not any(quoted.index for quoted in series[0].values()):
            raise InputError("model.quotes has no index spread by the first date; see model.start")

    assumptions = timeline.assumptions[first:]
    by_day = [Day(None, None, *parts) for parts in zip(series, assumptions, strict=True)]
    if files.names is not None:
        names = name_curves(files.names, files.name_keys, holder, timeline)
        by_day = [Day(*parts) for parts in zip(*names, series, assumptions, strict=True)]
    curve = money_account([own.conventions.curve for own in assumptions], times.tolist())
    return Record(
        times=times,
        days=by_day,
        default_times=holder.events.times,
        realised=holder.events.realised,
        name_tenors=() if files.names is None else files.names.tenors,
        held_series=index.held_series,
        series_by_maturity={
            timeline.conventions.time_of(maturity): key for maturity, key in holder.series.items()
        },
        conventions=replace(timeline.conventions, curve=curve),
        is_held_throughout=index.is_held_throughout,
    )

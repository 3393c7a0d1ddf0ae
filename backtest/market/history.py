"""Assembling each date's market from the quotes of names, of the index and of tranches."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import SAME_TIME
from backtest.errors import InputError
from backtest.market.data import MarketData
from backtest.market.files.keys import QuotesKeys, TableKeys
from backtest.market.index_history import series_by_day
from backtest.market.name_history import name_curves
from backtest.market.record import Day, Record, SeriesDay
from backtest.market.series import Identified, identify
from backtest.market.timeline import Holder, Timeline


class CreditEvents(NamedTuple):
    times: Array  # (names,): inf for a survivor
    realised: Pool  # with the recoveries that were paid


@dataclass(frozen=True)
class MarketFiles:
    """What was read, with the keys that say how to take it. One of the two may be absent."""

    names: MarketData | None
    name_keys: TableKeys
    index: MarketData | None  # with its tranches
    index_keys: QuotesKeys | None

    @property
    def has_index(self) -> bool:
        return self.index is not None and self.index.quotes["attach"].has_nulls()

    @property
    def dates(self) -> list[date]:
        files = [data for data in (self.names, self.index) if data is not None]
        return sorted({day for data in files for day in data.dates})


def assemble(
    files: MarketFiles,
    holder: Holder,
    timeline: Timeline,
    events: CreditEvents,
    stated_maturities: Sequence[date],
) -> Record:
    """`stated_maturities` are those of the tranches that were given as dates."""
    first = timeline.cleaner.first
    days = timeline.cleaner.days[first:]
    series: list[dict[int, SeriesDay]] = [{} for _ in days]
    identified = Identified(pl.DataFrame())
    if files.index is not None and files.index_keys is not None:
        quotes = files.index.quotes
        if quotes["date"].has_nulls():
            timeline.notes.append(
                f"Took the undated quotes to be of {days[0]}; see model.quotes.date."
            )
        quotes = quotes.with_columns(pl.col("date").fill_null(days[0]))
        identified = identify(quotes, files.index_keys, stated_maturities, days, timeline.notes)
        series = series_by_day(identified.quotes, files.index_keys, holder, timeline)
        if files.has_index and not any(quoted.index for quoted in series[0].values()):
            raise InputError("model.quotes has no index spread by the first date; see model.start")

    by_day = [Day(None, None, quoted) for quoted in series]
    if files.names is not None:
        alive = np.greater(events.times, timeline.times[:, None] + SAME_TIME)
        curves, half_spreads = name_curves(files.names, files.name_keys, holder, timeline, alive)
        by_day = [Day(*parts) for parts in zip(curves, half_spreads, series, strict=True)]
    return Record(
        times=timeline.times[first:],
        days=by_day,
        default_times=events.times,
        realised=events.realised,
        name_tenors=() if files.names is None else files.names.tenors,
        held_series=identified.held_series,
        is_held_throughout=identified.is_held_throughout,
    )

"""The dates of a history, and what is held over them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.market.cleaning import Cleaner
from backtest.market.series_defaults import SeriesDefaults
from backtest.notes import Note


class CreditEvents(NamedTuple):
    times: Array  # (names,): inf for a survivor
    realised: Pool  # with the recoveries that were paid


class Assumptions(NamedTuple):
    """What a date's prices take as given: its discount curve, and its names' recoveries."""

    conventions: Conventions
    pool: Pool


@dataclass(frozen=True, eq=False)
class Timeline:
    """All the dates up to the end, those before the start included."""

    cleaner: Cleaner
    assumptions: Sequence[Assumptions]  # of each date; the same object while nothing changes
    notes: list[Note]

    @property
    def conventions(self) -> Conventions:
        """Return the conventions of the first date of the run."""
        return self.assumptions[self.cleaner.first].conventions

    @cached_property
    def times(self) -> Array:
        return np.array([self.conventions.time_of(day) for day in self.cleaner.days])

    @cached_property
    def _row_of(self) -> dict[date, int]:
        return {day: row for row, day in enumerate(self.cleaner.days)}

    def rows(self, dates: Sequence[date]) -> list[int | None]:
        """None for a date after the end."""
        return [self._row_of.get(day) for day in dates]

    def aligned(self, dates: Sequence[date], values: Array) -> Array:
        """Spread a row for each of `dates` to a row for each of all dates, with NaN between."""
        rows = np.array([self._row_of.get(day, -1) for day in dates], dtype=np.int64)
        out = np.full((len(self.times), *values.shape[1:]), np.nan)
        out[rows[rows >= 0]] = values[rows >= 0]
        return out

    def column(self, quotes: pl.DataFrame, value: str | pl.Expr) -> Array:
        """A value of some quotes, one a date at most: (dates,)."""
        values = quotes.select(value).to_series().cast(pl.Float64).to_numpy()
        return self.aligned(quotes["date"].to_list(), values)


class QuotedContract(NamedTuple):
    """An index or a tranche of one series and maturity, and its quotes."""

    series_key: int
    maturity: float | None
    label: str
    quotes: pl.DataFrame
    is_held: bool  # whether anything of its series is
    is_current: Bools  # (dates,): whether a quote should be there
    series_quoted: Array  # (dates,): the last row on which any contract of its kind and series was


@dataclass(frozen=True, eq=False)
class HeldContracts:
    """What is known of the contracts held, which settles whatever their quotes leave unsaid."""

    tranches: Sequence[Tranche]
    coupons: Mapping[tuple[float, float], float | None]  # as they were stated, by strikes
    events: CreditEvents
    index_coupon: float | None
    last_maturity: float  # of any contract, hedges included
    reenters: bool  # whether the tranches are entered anew in each window
    maturities: Sequence[date]  # of the tranches, and of whatever is traded
    series: Mapping[date, int]  # the key of each quoted maturity's series
    held_series: Collection[int]
    defaults: Mapping[int, SeriesDefaults]  # by the key of each series

    @property
    def horizon(self) -> float:
        return max(tranche.maturity for tranche in self.tranches)

"""The dates of a history, and what is held over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.market.cleaning import Cleaner


@dataclass(frozen=True, eq=False)
class Timeline:
    """All the dates up to the end, those before the start included."""

    conventions: Conventions
    cleaner: Cleaner
    notes: list[str]

    @cached_property
    def times(self) -> Array:
        return np.array([self.conventions.time_of(day) for day in self.cleaner.days])

    @cached_property
    def _row_of(self) -> dict[date, int]:
        return {day: row for row, day in enumerate(self.cleaner.days)}

    def aligned(self, dates: Sequence[date], values: Array) -> Array:
        """From a row for each of `dates` to a row for each of all, with NaN between."""
        rows = np.array([self._row_of.get(day, -1) for day in dates], dtype=np.int64)
        out = np.full((len(self.times), *values.shape[1:]), np.nan)
        out[rows[rows >= 0]] = values[rows >= 0]
        return out

    def column(self, quotes: pl.DataFrame, value: str | pl.Expr) -> Array:
        """A value of some quotes, one a date at most: (dates,)."""
        values = quotes.select(value).to_series().cast(pl.Float64).to_numpy()
        return self.aligned(quotes["date"].to_list(), values)


@dataclass(frozen=True, eq=False)
class Holder:
    """What is known of the contracts held, which settles whatever their quotes leave unsaid."""

    pool: Pool
    tranches: Sequence[Tranche]
    coupons: Mapping[tuple[float, float], float | None]  # as they were stated, by strikes
    index_coupon: float | None
    last_maturity: float  # of any contract, hedges included
    reenters: bool  # whether the tranches are entered anew in each window

    @property
    def horizon(self) -> float:
        return max(tranche.maturity for tranche in self.tranches)

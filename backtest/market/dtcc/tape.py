"""This module gives the index's level at the moment of a tranche trade."""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Ints

_NEAREST = 3  # prints, whose median is the level
_SAME_MARKET = 900  # seconds: a print that is this much further off than the nearest is not used
_OLDEST = 30  # days


class _Prints(NamedTuple):
    """These are one maturity's prints, in order of time."""

    seconds: Ints
    days: Ints
    log_spreads: Array

    def between(self, first: int, last: int) -> "_Prints":
        rows = slice(*np.searchsorted(self.days, [first, last + 1]))
        return _Prints(self.seconds[rows], self.days[rows], self.log_spreads[rows])

    def nearest(self, second: int) -> Ints:
        after = int(np.searchsorted(self.seconds, second))
        rows = np.arange(max(after - _NEAREST, 0), min(after + _NEAREST, len(self.seconds)))
        return rows[np.argsort(np.abs(self.seconds[rows] - second), kind="stable")[:_NEAREST]]

    def at(self, second: int, day: int) -> float | None:
        """Return the median of that day's nearest prints, if it has any."""
        todays = self.between(day, day)
        if not len(todays.days):
            return None
        rows = todays.nearest(second)
        waits = np.abs(todays.seconds[rows] - second)
        return _median(todays.log_spreads[rows[waits <= waits[0] + _SAME_MARKET]].tolist())


def _median(values: list[float]) -> float:
    """Return the median of three values, or else the first, which is the nearest."""
    return sorted(values)[1] if len(values) == _NEAREST else values[0]


class IndexTape:
    """It knows each maturity's rough spread at any moment of a day on which the index traded.

    The legs of packages are left out. They are struck at a round reference level, which may lie
    some basis points from the market.
    """

    def __init__(self, prints: pl.DataFrame) -> None:
        outright = prints.filter(~pl.col("is_package"))
        self._by_maturity = {
            maturity: _Prints(
                rows["executed"].dt.epoch("s").to_numpy(),
                rows["date"].to_physical().to_numpy().astype(np.int64),
                np.log(rows["spread"].to_numpy()),
            )
            for (maturity,), rows in outright.group_by("maturity", maintain_order=True)
        }
        counts = outright.group_by(pl.col("date").to_physical(), "maturity").len()
        self._busiest = dict(counts.sort("len", "maturity").select("date", "maturity").rows())

    def spread(self, second: int, day: int, maturity: date) -> float | None:
        """Return the busiest maturity's level then, times this one's multiple of that.

        The multiple is that day's, if this maturity traded then, since a default or a stray print
        may have moved one and not the other. `second` and `day` count from 1970. No print of a
        later day is used.
        """
        if day not in self._busiest or maturity not in self._by_maturity:
            return None
        busiest = self._by_maturity[self._busiest[day]]
        now = busiest.at(second, day)
        assert now is not None
        if self._busiest[day] == maturity:
            return float(np.exp(now))
        own = self._by_maturity[maturity].between(day, day)
        if not len(own.days):
            own = self._by_maturity[maturity].between(day - _OLDEST, day)
        gaps = [
            own.log_spreads[row] - then
            for row in own.nearest(second).tolist()
            if (then := busiest.at(own.seconds[row], own.days[row])) is not None
        ]
        return float(np.exp(now + _median(gaps))) if gaps else None

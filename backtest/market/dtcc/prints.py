"""This module takes one index's prints from its trades, and drops the misprints.

A print is judged by its own day and by earlier days, so no later day changes a close.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.calendar import DAYS_PER_YEAR
from backtest.market.dtcc.indices import Terms

OFF_SCALE = "on another scale"
FAR_OFF = "far from its neighbours"

_NEIGHBOURS = 7  # prints of one maturity and day, whose median each print is held against
_FEWEST_NEIGHBOURS = 3
_BUSY = 10  # prints in a day, which are believed whatever came before
# These are the furthest that a print may lie, as differences in its `height`.
_FROM_NEIGHBOURS = 0.15
_FROM_BUSY_MARKET = 0.05  # from its last level, moved as a busy maturity has moved since
_FROM_THIN_MARKET = 0.2  # the same, where few prints show that move
_FROM_LAST = 0.6  # from its last level, where nothing shows the market's move
_DRIFT = 0.01  # is added to those three for each root of a day since that level


def index_prints(trades: pl.DataFrame, terms: Terms) -> pl.DataFrame:
    """Return the priced index trades, by time. `fault` says why a misprint is one.

    `level` is the spread, or the upfront of a price. `spread` is a rough one in either case.
    """
    local = pl.col("executed").dt.convert_time_zone(terms.city).dt.replace_time_zone(None)
    prints = trades.filter(~pl.col("is_tranche"), pl.col("spread") > 0)
    prints = prints.with_columns(date=local.dt.date(), hour=local.dt.hour())
    prints = prints.filter(pl.col("date") < pl.col("maturity"))
    reported = prints["spread"].to_numpy()
    years = (prints["maturity"] - prints["date"]).dt.total_days().to_numpy() / DAYS_PER_YEAR
    is_on_scale = (terms.levels[0] <= reported) & (reported <= terms.levels[1])
    level = 1 - 100 * reported if terms.is_priced else reported
    spread = terms.spread(np.where(is_on_scale, level, 0.0), years) if terms.is_priced else level
    is_on_scale &= spread > 0
    # The floor keeps a short contract's noise, which is large as a spread, from looking far.
    height = np.log(np.where(is_on_scale, spread, 0.0) + 0.3 * terms.coupon / years)
    prints = prints.with_columns(level=level, spread=spread, height=height)
    is_far = np.zeros(len(prints), dtype=bool)
    is_judged = is_on_scale & ~prints["is_package"].to_numpy()  # a package's leg is no level
    is_far[is_judged] = _far_off(prints.filter(is_judged))
    fault = pl.when(~pl.Series(is_on_scale)).then(pl.lit(OFF_SCALE))
    far_off = pl.when(pl.Series(is_far)).then(pl.lit(FAR_OFF))
    return prints.with_columns(fault=fault.otherwise(far_off)).drop("height")


def _far_off(prints: pl.DataFrame) -> Bools:
    """Flag the prints that lie far from those of their day, or else from the days before."""
    day = ("date", "maturity")
    height = pl.col("height")
    around = height.rolling_median(_NEIGHBOURS, min_samples=1, center=True).over(day)
    has_neighbours = pl.len().over(day) >= _FEWEST_NEIGHBOURS
    prints = prints.with_row_index("print").with_columns(
        is_far=has_neighbours & ((height - around).abs() > _FROM_NEIGHBOURS)
    )
    is_far = prints["is_far"].to_numpy().copy()
    heights = prints["height"].to_numpy()
    near = prints.filter(~pl.col("is_far"))
    groups = near.group_by(day).agg(
        rows=pl.when(pl.len() < _BUSY).then(pl.col("print").implode()),
        count=pl.len(),
        median=height.median(),
        swing=height.quantile(0.95) - height.quantile(0.05),
    )
    market = _Market()
    busiest_first = groups.sort("date", "count", "maturity", descending=[False, True, True])
    for today, maturity, rows, _, median, swing in busiest_first.rows():
        if rows is None:
            market.accept(today.toordinal(), maturity, median, swing)
        else:
            is_far[rows] = market.judge(today.toordinal(), maturity, heights[rows])
    return is_far


class _Level(NamedTuple):
    day: int
    height: float
    market: float  # how far the market had moved by then
    swing: float | None  # how far it moved within that day, if a busy maturity showed that


class _Market:
    """It follows each maturity's level from day to day, given each day's busiest maturity first."""

    def __init__(self) -> None:
        self._last: dict[object, _Level] = {}
        self._doubted: dict[object, _Level] = {}  # the last day's level, if all of it was dropped
        self._moved = 0.0
        self._swing: float | None = None
        self._known_on = 0  # the last day on which a maturity has shown the market's move

    def accept(self, day: int, maturity: object, height: float, swing: float | None = None) -> None:
        last = self._last.get(maturity)
        if last is not None and self._known_on != day:
            self._moved = last.market + height - last.height
            self._known_on = day
            self._swing = swing
        self._last[maturity] = self._level(day, height)
        self._doubted.pop(maturity, None)

    def judge(self, day: int, maturity: object, heights: Array) -> Bools:
        """Flag those of a thin day's prints that are far off. A jump stands once it is repeated."""
        is_far = np.zeros(len(heights), dtype=bool)
        if maturity in self._last:
            is_far = self._is_far(day, heights, self._last[maturity])
        if is_far.all() and maturity in self._doubted:
            is_far = self._is_far(day, heights, self._doubted[maturity])
        if is_far.all():
            self._doubted[maturity] = self._level(day, float(np.median(heights)))
        else:
            self.accept(day, maturity, float(np.median(heights[~is_far])))
        return is_far

    def _level(self, day: int, height: float) -> _Level:
        return _Level(day, height, self._moved, self._swing if self._known_on == day else None)

    def _is_far(self, day: int, heights: Array, last: _Level) -> Bools:
        gaps = np.abs(heights - (last.height + self._moved - last.market))
        allowed = _DRIFT * (day - last.day) ** 0.5
        if self._known_on == day and self._swing is not None and last.swing is not None:
            allowed += _FROM_BUSY_MARKET + (self._swing + last.swing) / 2
        elif self._known_on == day or gaps.min() < _FROM_NEIGHBOURS:
            allowed += _FROM_THIN_MARKET  # one print that agrees shows that there was no jump
        else:
            allowed += _FROM_LAST
        return np.asarray(gaps > allowed)

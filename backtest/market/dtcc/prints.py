"""This module takes one index's prints from its trades, and drops the misprints.

A print is judged by its own day and by earlier days, so no later day changes a close.
"""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.arrays import Array, Bools
from backtest.contracts.calendar import DAYS_PER_YEAR
from backtest.market import families
from backtest.market.dtcc.indices import Terms
from backtest.market.files.names import USUAL_TENOR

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
_HOURLY_DRIFT = 0.03  # is added to the first for each root of an hour to the nearest print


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
    hour = pl.col("executed").dt.epoch("s") / 3600
    wait = pl.min_horizontal(hour.diff().over(day), -hour.diff(-1).over(day))
    allowed = _FROM_NEIGHBOURS + _HOURLY_DRIFT * wait.sqrt()
    prints = prints.with_row_index("print").with_columns(
        is_far=has_neighbours & ((height - around).abs() > allowed)
    )
    is_far = prints["is_far"].to_numpy().copy()
    heights = prints["height"].to_numpy()
    near = prints.filter(~pl.col("is_far"))
    groups = near.group_by("family", *day).agg(
        rows=pl.when(pl.len() < _BUSY).then(pl.col("print").implode()),
        count=pl.len(),
        median=height.median(),
        swing=height.quantile(0.95) - height.quantile(0.05),
        factor=pl.col("factor").round(3).quantile(0.5, "lower"),
    )
    market = _Market()
    busiest_first = groups.sort("date", "count", "maturity", descending=[False, True, True])
    for family, today, maturity, rows, _, median, swing, factor in busiest_first.rows():
        launch = families.roll_date(families.series_key_of(maturity, USUAL_TENOR), family)
        traded = _Traded(today.toordinal(), (maturity, today >= launch), factor)
        if rows is None:
            market.accept(traded, median, swing)
        else:
            is_far[rows] = market.judge(traded, heights[rows])
    return is_far


class _Traded(NamedTuple):
    """This says what one day's prints of one maturity are of."""

    day: int
    contract: tuple[date, bool]  # until its own series is launched, a maturity is another's
    factor: float | None


class _Level(NamedTuple):
    day: int
    factor: float | None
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

    def accept(self, traded: _Traded, height: float, swing: float | None = None) -> None:
        """Take a contract's level. The step to a new version is no move of the market's."""
        last = self._last.get(traded.contract)
        if last is not None and last.factor == traded.factor and self._known_on != traded.day:
            self._moved = last.market + height - last.height
            self._known_on = traded.day
            self._swing = swing
        self._last[traded.contract] = self._level(traded, height)
        self._doubted.pop(traded.contract, None)

    def judge(self, traded: _Traded, heights: Array) -> Bools:
        """Flag those of a thin day's prints that are far off. A jump stands once it is repeated."""
        is_far = np.zeros(len(heights), dtype=bool)
        if traded.contract in self._last:
            is_far = self._is_far(traded, heights, self._last[traded.contract])
        if is_far.all() and traded.contract in self._doubted:
            is_far = self._is_far(traded, heights, self._doubted[traded.contract])
        if is_far.all():
            self._doubted[traded.contract] = self._level(traded, float(np.median(heights)))
        else:
            self.accept(traded, float(np.median(heights[~is_far])))
        return is_far

    def _level(self, traded: _Traded, height: float) -> _Level:
        swing = self._swing if self._known_on == traded.day else None
        return _Level(traded.day, traded.factor, height, self._moved, swing)

    def _is_far(self, traded: _Traded, heights: Array, last: _Level) -> Bools:
        # A print at its last level stands, since the move may have been another series' alone.
        moves = heights - last.height
        gaps = np.minimum(np.abs(moves), np.abs(moves - (self._moved - last.market)))
        allowed = _DRIFT * (traded.day - last.day) ** 0.5
        # Nothing shows how far a new version has moved, as it has lost its widest name.
        is_known = self._known_on == traded.day and traded.factor == last.factor
        if is_known and self._swing is not None and last.swing is not None:
            allowed += _FROM_BUSY_MARKET + (self._swing + last.swing) / 2
        elif is_known or gaps.min() < _FROM_NEIGHBOURS:
            allowed += _FROM_THIN_MARKET  # one print that agrees shows that there was no jump
        else:
            allowed += _FROM_LAST
        return np.asarray(gaps > allowed)

"""Premium schedules, and the conventions that turn a maturity into one."""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from backtest.arrays import Array
from backtest.contracts import calendar
from backtest.contracts.rates import DiscountCurve

SAME_TIME = 1e-9
"""Times closer than this many years (30 ms) are one instant."""


class Schedule(NamedTuple):
    """A contract's life, cut where a coupon period or a forward rate ends: an entry per piece."""

    edges: Array  # one more than the pieces, from zero to maturity
    forward: Array
    discount: Array  # at each edge
    accruing_since: Array
    payment_lag: Array  # what paying a coupon after its period's end changes, at time zero
    clock: Array  # the premium clock at each edge
    coupon_times: Array
    day_count: float  # accrual a year of time: 365/360 on calendar dates
    periodic: bool
    rest_of_day: float  # the accrual that a default adds on average, as its whole day is paid for


@dataclass(frozen=True)
class Conventions:
    """Discounting and premium conventions, common to all the contracts of a run.

    With an `origin`, time counts calendar days from it (ACT/365), coupons fall on IMM dates and
    accrue ACT/360. Without one, coupons fall every quarter of a year, counted back from maturity.
    """

    curve: DiscountCurve
    continuous: bool = False
    origin: date | None = None
    late_rolls: tuple[tuple[date, date], ...] = ()  # when a series of the index was due, and came
    has_yearly_tranches: bool = False  # whether only the autumn's series have tranches

    def time_of(self, day: date) -> float:
        assert self.origin is not None
        return (day - self.origin).days / calendar.DAYS_PER_YEAR

    def date_of(self, time: float) -> date:
        assert self.origin is not None
        return self.origin + timedelta(days=round(time * calendar.DAYS_PER_YEAR))

    def describe(self, time: float) -> str:
        return f"year {time:.6g}" if self.origin is None else str(self.date_of(time))

    def maturity_after(self, start: float, tenor: float, of_index: bool = False) -> float:
        """Return the maturity of a contract of `tenor` years traded at `start`."""
        if self.origin is None:
            return round(start + tenor, 12)
        if of_index:
            day = self.date_of(start)
            roll = calendar.index_roll(day)
            if day < dict(self.late_rolls).get(roll, roll):
                roll = calendar.add_months(roll, -6)
            if (maturity := self.time_of(calendar.maturity_from(roll, tenor))) > start:
                return maturity
        return self.time_of(calendar.standard_maturity(self.date_of(start), tenor))

    def tranche_maturity(self, start: float, tenor: float, of_index: bool) -> float:
        """Return the maturity of the tranches of `tenor` years that are on the run at `start`."""
        maturity = self.maturity_after(start, tenor, of_index)
        if not (of_index and self.has_yearly_tranches):
            return maturity
        day = self.date_of(maturity)
        is_of_spring = calendar.add_months(day, -3 * max(round(4 * tenor), 1)).month == 6
        return self.time_of(calendar.add_months(day, -6)) if is_of_spring else maturity

    def schedule(self, maturity: float) -> Schedule:
        return _schedule(self, maturity)

    def premium_clock(self, maturity: float, time: ArrayLike) -> Array:
        """Return F(t): coupons paid by `time` plus the accrued premium, discounted to time zero.

        For a unit coupon on a unit notional. A default pays the accrued premium, so a notional
        N(t) earns exactly ∫ N dF, whether the premium is quarterly or continuous.
        """
        schedule = self.schedule(maturity)
        time = np.minimum(np.asarray(time, dtype=float), maturity)
        piece = np.searchsorted(schedule.edges[1:-1], time, side="right")
        running = schedule.clock[piece] + _earned(schedule, piece, time)
        return np.where(time < maturity, running, schedule.clock[-1])


def _earned(schedule: Schedule, piece: np.ndarray, time: Array) -> Array:
    """Return the rise of the premium clock from the start of `piece` to `time` within it."""
    elapsed = time - schedule.edges[piece]
    decay = -schedule.forward[piece] * elapsed
    if schedule.periodic:
        accrued = schedule.edges[piece] - schedule.accruing_since[piece]
        earned = elapsed * np.exp(decay) + accrued * np.expm1(decay)
    else:
        earned = elapsed * exprel(decay)
    return schedule.day_count * schedule.discount[piece] * earned


def _periods(conventions: Conventions, maturity: float) -> tuple[Array, Array]:
    """Return the boundaries of the coupon periods, and the time at which each period is paid."""
    if conventions.origin is None:
        quarters = max(math.ceil(4 * maturity - SAME_TIME), 1)
        ends = np.round(maturity - 0.25 * np.arange(quarters, dtype=float)[::-1], 12)
        ends[-1] = maturity
        return np.append(0.0, ends), ends
    last = conventions.date_of(maturity)
    dates = calendar.coupon_dates(conventions.origin, last)
    # A time stands for the end of its day, and a period runs to the eve of its coupon date.
    eves = [conventions.time_of(day - timedelta(days=1)) for day in dates]
    paid = [conventions.time_of(day) for day in (*dates[1:], calendar.following(last))]
    return np.array([*eves, maturity]), np.array(paid)


@lru_cache(maxsize=1024)
def _schedule(conventions: Conventions, maturity: float) -> Schedule:
    curve, periodic = conventions.curve, not conventions.continuous
    day_count = 1.0 if conventions.origin is None else calendar.DAYS_PER_YEAR / 360
    bounds, paid = _periods(conventions, maturity)
    edges = np.unique(np.clip(np.concatenate([bounds, curve.starts]), 0.0, maturity))
    period = np.searchsorted(bounds, edges[:-1], side="right") - 1
    lag = day_count * np.diff(bounds) * (curve.discount(paid) - curve.discount(bounds[1:]))
    schedule = Schedule(
        edges=edges,
        forward=curve.forward(edges[:-1]),
        discount=curve.discount(edges),
        accruing_since=bounds[period],
        payment_lag=lag[period] * (edges[1:] == bounds[period + 1]) * periodic,
        clock=np.zeros(len(edges)),
        coupon_times=np.minimum(paid, maturity) if periodic else np.empty(0),
        day_count=day_count,
        periodic=periodic,
        rest_of_day=0.5 / 360 if periodic and conventions.origin is not None else 0.0,
    )
    earned = _earned(schedule, np.arange(len(period)), edges[1:]) + schedule.payment_lag
    return schedule._replace(clock=np.append(0.0, np.cumsum(earned)))

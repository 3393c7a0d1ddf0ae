"""Upfronts as the market quotes them: paid three business days on, against a standard coupon."""

import numpy as np

from backtest.arrays import Array
from backtest.contracts import calendar
from backtest.contracts.schedule import Conventions
from backtest.pricing.curves import TODAY, flat_curves
from backtest.pricing.legs import Legs

_STANDARD_COUPONS = (0.01, 0.05)


def standard_coupon(spread: Array) -> Array:
    """Return the nearer of 100 and 500 bp."""
    low, high = _STANDARD_COUPONS
    return np.where(spread < (low + high) / 2, low, high)


def _settlement(conventions: Conventions, maturity: float, now: Array) -> tuple[Array, Array]:
    """Return the premium accrued on a unit coupon, and the discount factor to the day of payment.

    Without calendar dates, an upfront is paid at once.
    """
    if conventions.origin is None:
        return np.zeros(len(now)), np.ones(len(now))
    schedule = conventions.schedule(maturity)
    piece = np.searchsorted(schedule.edges[1:-1], now, side="right")
    days = (calendar.cash_settlement(conventions.date_of(time)) for time in now.tolist())
    paid = [conventions.time_of(day) for day in days]
    discount = conventions.curve.discount(paid) / conventions.curve.discount(now)
    return schedule.day_count * (now - schedule.accruing_since[piece]), discount


def accrued_coupon(conventions: Conventions, maturity: float, now: Array, coupon: float) -> Array:
    """Return the accrued coupon that the seller of a unit pays when it is traded `now`."""
    return coupon * _settlement(conventions, maturity, now)[0]


def settlement_upfront(
    conventions: Conventions, maturity: float, legs: Legs, coupon: float, now: Array = TODAY
) -> Array:
    """Return the clean upfront of a contract that is traded `now`."""
    accrued, discount = _settlement(conventions, maturity, now)
    return (legs.upfront(coupon) - coupon * accrued) / discount + coupon * accrued


def upfront_value(
    conventions: Conventions, maturity: float, now: Array, upfront: Array, coupon: Array
) -> Array:
    """Return the clean value on the trade date of an `upfront`.

    The upfront settles with the accrued coupon.
    """
    accrued, discount = _settlement(conventions, maturity, now)
    return (upfront - coupon * accrued) * discount + coupon * accrued


def quoted_upfront(
    conventions: Conventions,
    maturity: float,
    now: Array,
    spread: Array,
    coupon: Array,
    severity: Array,
) -> Array:
    """Return the inverse of `quoted_spread`."""
    accrued, discount = _settlement(conventions, maturity, now)
    flat = flat_curves(conventions, maturity, now, spread, severity)
    value = flat.legs(conventions, maturity, now, severity).upfront(coupon)
    return (value - coupon * accrued) / discount + coupon * accrued


def quoted_spread(
    conventions: Conventions,
    maturity: float,
    now: Array,
    upfront: Array,
    coupon: Array,
    severity: Array,
) -> Array:
    """Return the spread that stands for each `upfront` at its `coupon`; NaN if no hazard gives it.

    All three are (names, times).
    """
    value = upfront_value(conventions, maturity, now, upfront, coupon)
    flat = flat_curves(conventions, maturity, now, coupon, severity, np.nan_to_num(value))
    spread = flat.legs(conventions, maturity, now, severity).par_spread
    return np.where(np.isnan(value), np.nan, spread)

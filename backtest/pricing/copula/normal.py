"""The normal distribution and the exponential on vectors, for the copula's inner loops.

A Taylor expansion about the nearest of 2,177 tabulated points is good to 1e-14, and some five
times as fast as erfc. The density comes from the same expansion.
"""

import math

import numpy as np
from scipy.special import ndtr

from backtest.compiled import inner
from backtest.pricing.vectors import (
    Vector,
    floor,
    fused,
    gather_pairs,
    greater,
    in_every_lane,
    lesser,
    power_of_two,
)

EDGE = 8.5
"""Beyond this many standard deviations the function is taken as constant."""

_PER_UNIT = 128
_POINTS = np.arange(-EDGE * _PER_UNIT, EDGE * _PER_UNIT + 1) / _PER_UNIT
_TABLE = np.column_stack([ndtr(_POINTS), np.exp(-(_POINTS**2) / 2) / np.sqrt(2 * np.pi)])
_LOG_TWO = (0.693145751953125, 1.4286068203094173e-06)  # multiples of the first part are exact
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@inner
def exp(x: Vector) -> Vector:
    """Return the exponential, exact to rounding for x within ±700."""
    doublings = floor(x * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LOG_TWO[0] - doublings * _LOG_TWO[1]
    value = in_every_lane(0.0)
    for coefficient in _EXP_SERIES:
        value = fused(value, rest, coefficient)
    return value * power_of_two(doublings)


@inner
def cdf_and_pdf(z: Vector) -> tuple[Vector, Vector]:
    z = lesser(greater(z, -EDGE), EDGE)
    steps = floor(fused(z, _PER_UNIT, 0.5))
    x = steps * (1 / _PER_UNIT)
    h = z - x
    level, density = gather_pairs(_TABLE, steps + EDGE * _PER_UNIT)
    # The density's derivatives are Hermite polynomials times itself. Each has its factorial here.
    first = 0 - x
    second = fused(x * x, 1 / 2, -1 / 2)
    third = x * fused(x * x, -1 / 6, 1 / 2)
    growth = fused(h, fused(h, fused(h, third, second), first), 1)
    rise = fused(h, fused(h, fused(h, third * (1 / 4), second * (1 / 3)), first * (1 / 2)), 1)
    return fused(density * h, rise, level), density * growth

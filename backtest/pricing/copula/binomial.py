"""The copula for equal names, where the number of defaults given the factor is binomial.

Given z = Φ⁻¹(conditional default probability), the expected capped count depends on neither date
nor correlation, and z itself is normal. So the count is tabulated once on a grid of z, and each
date and trial correlation costs one sum against a normal density.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import kernel
from backtest.pricing.copula.normal import cdf_and_pdf

_REACH = 7.5  # standard deviations
_RAMP = 0.3  # the width in z of the smooth step that is taken out of the table
_LEAST_SPREAD = 1e-5
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class CountTable(NamedTuple):
    """E[min(defaults, cap) | z] less cap × Φ((z − centre) / ramp), so it vanishes at both ends."""

    names: int
    cap: float
    step: float
    centre: float
    values: Array  # from z = −reach up; NaN until first needed


@kernel
def count_table(names: int, cap: float) -> CountTable:
    step = min(1 / math.sqrt(max(names, 1)), 0.2)
    share = min(max(cap / max(names, 1), 1e-3), 1 - 1e-3)
    centre = math.log(share / (1 - share)) / 1.8  # roughly where the mean meets the cap
    top = _REACH if names * 0.3 < cap + 30 else max(centre + _REACH * _RAMP, 0.0)
    return CountTable(names, cap, step, centre, np.full(int((top + _REACH) / step) + 1, np.nan))


@kernel
def _capped_count(names: int, cap: float, z: float) -> float:
    """E[min(defaults, cap)], summing the binomial tail on the side away from the mean."""
    p, q = cdf_and_pdf(z)[0], cdf_and_pdf(-z)[0]
    upward = names * p < cap
    count = int(cap) + 1 if upward else int(cap)
    ways = math.lgamma(names + 1) - math.lgamma(count + 1) - math.lgamma(names - count + 1)
    term = math.exp(ways + count * math.log(p) + (names - count) * math.log(q))
    tail = 0.0
    while term > 1e-17:
        tail += term * abs(count - cap)
        if upward:
            term *= (names - count) * p / ((count + 1) * q)
            count += 1
        else:
            term *= count * q / ((names - count + 1) * p)
            count -= 1
    return (names * p if upward else cap) - tail


@kernel
def expected_count(
    table: CountTable, probability: float, threshold: float, loading: float
) -> tuple[float, float]:
    """E[min(defaults, cap)] and its derivative in one name's default probability."""
    names, cap, step = table.names, table.cap, table.step
    if cap <= 0:
        return cap, 0.0
    if cap >= names or probability == 0:
        return names * probability, 1.0
    own = math.sqrt(1 - loading * loading)
    mean, spread = threshold / own, max(abs(loading) / own, _LEAST_SPREAD)
    value = slope = 0.0
    if spread == _LEAST_SPREAD:  # no correlation to speak of
        low, high = (
            _capped_count(names, cap, mean - spread),
            _capped_count(names, cap, mean + spread),
        )
        value, slope = (low + high) / 2, (high - low) / (2 * spread)
    elif spread < 1.5 * step:  # too narrow a density for the table's grid
        for node in range(-11, 12):
            u = 0.65 * node
            term = 0.65 * cdf_and_pdf(u)[1] * _capped_count(names, cap, mean + spread * u)
            value += term
            slope += term * u / spread
    else:
        first = max(int((mean - _REACH * spread + _REACH) / step), 0)
        last = min(int((mean + _REACH * spread + _REACH) / step) + 1, len(table.values))
        pace = step / spread
        u = (first * step - _REACH - mean) / spread
        weight = pace * math.exp(-u * u / 2) / _ROOT_TWO_PI
        ratio, decay = math.exp(-pace * (u + pace / 2)), math.exp(-pace * pace)
        for node in range(first, last):
            if math.isnan(table.values[node]):
                z = node * step - _REACH
                ramp = cap * cdf_and_pdf((z - table.centre) / _RAMP)[0]
                table.values[node] = _capped_count(names, cap, z) - ramp
            term = weight * table.values[node]
            value += term
            slope += term * u
            u += pace
            weight *= ratio
            ratio *= decay
        width = math.sqrt(spread * spread + _RAMP * _RAMP)
        ramp, ramp_slope = cdf_and_pdf((mean - table.centre) / width)
        value += cap * ramp
        slope = slope / spread + cap * ramp_slope / width
    return value, slope / (own * cdf_and_pdf(threshold)[1] * names)

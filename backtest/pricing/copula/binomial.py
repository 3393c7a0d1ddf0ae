"""The copula for equal names, where the number of defaults given the factor is binomial.

Given z = Φ⁻¹(conditional default probability), the expected capped count depends on neither date
nor correlation, and z itself is normal. So the count is tabulated once on a grid of z, and each
date and trial correlation costs one sum against a normal density. The lanes are eight dates.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import inner
from backtest.pricing.copula.normal import EDGE, cdf_and_pdf, exp
from backtest.pricing.vectors import (
    LANES,
    Vector,
    fused,
    gather,
    in_every_lane,
    lane_numbers,
    lesser,
    store,
)

_REACH = 7.5  # standard deviations
_RAMP = 0.3  # the width in z of the smooth step that is taken out of the table
_LEAST_SPREAD = 1e-5
_WIDEST_BLOCK = 20.0  # standard deviations between dates; much more, and a density would underflow
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_KEPT_NUMBERS = 2**19
_KEY = 2  # a row of the store starts with its table's names and cap

_of_thread = threading.local()


class _CountTable(NamedTuple):
    """E[min(defaults, cap) | z] less cap × Φ((z − centre) / ramp), so it vanishes at both ends."""

    step: float
    centre: float
    values: Array  # from z = −reach up; NaN until first needed


def table_store(names: int) -> Array:
    """Return this thread's store of tables for pools of up to so many `names`, a row each."""
    width = _KEY + int(2 * _REACH * max(math.sqrt(names), 5.0)) + 2
    if not hasattr(_of_thread, "store") or _of_thread.store.shape[1] < width:
        _of_thread.store = np.zeros((_KEPT_NUMBERS // width, width))
    return _of_thread.store


@inner
def _table(tables: Array, names: int, cap: float) -> _CountTable:
    """Return the table for these `names` and this `cap`.

    Each table has one row of the store that it may take, and evicts whatever else was there.
    """
    row = tables[(int(cap * 7919) + 104729 * names) % len(tables)]
    step = min(1 / math.sqrt(names), 0.2)
    share = min(max(cap / names, 1e-3), 1 - 1e-3)
    centre = math.log(share / (1 - share)) / 1.8  # roughly where the mean meets the cap
    top = _REACH if names * 0.3 < cap + 30 else max(centre + _REACH * _RAMP, 0.0)
    values = row[_KEY : _KEY + int((top + _REACH) / step) + 1]
    if row[0] != names or row[1] != cap:
        row[0] = names
        row[1] = cap
        for node in range(len(values)):
            values[node] = np.nan
    return _CountTable(step, centre, values)


@inner
def _cdf(z: float) -> float:
    return math.erfc(-min(max(z, -EDGE), EDGE) / math.sqrt(2)) / 2


@inner
def _capped_count(names: int, cap: float, z: float) -> float:
    """Return E[min(defaults, cap)], summing the binomial tail on the side away from the mean."""
    p = _cdf(z)
    q = _cdf(-z)
    upward = names * p < cap
    count = int(cap) + 1 if upward else int(cap)
    ways = math.lgamma(names + 1.0) - math.lgamma(count + 1.0) - math.lgamma(names - count + 1.0)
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


@inner
def _untabulated(names: int, cap: float, mean: float, spread: float) -> tuple[float, float]:
    """Return the expected count and its derivative in the mean, where z's density is too narrow."""
    if spread == _LEAST_SPREAD:  # no correlation to speak of
        low = _capped_count(names, cap, mean - spread)
        high = _capped_count(names, cap, mean + spread)
        return (low + high) / 2, (high - low) / (2 * spread)
    value = slope = 0.0
    for node in range(-11, 12):
        u = 0.65 * node
        weight = 0.65 * math.exp(-u * u / 2) / _ROOT_TWO_PI
        term = weight * _capped_count(names, cap, mean + spread * u)
        value += term
        slope += term * u / spread
    return value, slope


@inner
def _tabulated(
    table: _CountTable,
    names: int,
    cap: float,
    mean: Vector,
    spread: float,
    ends: tuple[float, float],
) -> tuple[Vector, Vector]:
    """Return the expected count and its derivative in the mean, from the table.

    The lanes' means lie between the two `ends`.
    """
    step, centre, values = table
    first = max(int((ends[0] - _REACH * spread + _REACH) / step), 0)
    last = min(int((ends[1] + _REACH * spread + _REACH) / step) + 1, len(values))
    pace = step / spread
    u = (first * step - _REACH - mean) / spread
    # From node to node the density changes by a ratio, which itself changes by a constant.
    weight = pace / _ROOT_TWO_PI * exp(-0.5 * lesser(u * u, 1400.0))
    ratio = exp(-pace * (u + pace / 2))
    decay = math.exp(-pace * pace)
    value = in_every_lane(0.0)
    moment = in_every_lane(0.0)
    for node in range(first, last):
        z = node * step - _REACH
        if math.isnan(values[node]):
            values[node] = _capped_count(names, cap, z) - cap * _cdf((z - centre) / _RAMP)
        value = fused(weight, values[node], value)
        moment = fused(weight, values[node] * z, moment)
        weight *= ratio
        ratio *= decay
    width = math.sqrt(spread * spread + _RAMP * _RAMP)
    ramp, ramp_slope = cdf_and_pdf((mean - centre) / width)
    slope = (moment - mean * value) / (spread * spread) + cap / width * ramp_slope
    return value + cap * ramp, slope


@inner
def expected_counts(
    tables: Array,
    names: int,
    cap: float,
    probability: Array,
    threshold: Array,
    loading: float,
    out: Array,
) -> None:
    """Return E[min(defaults, cap)] at each date, and its derivative.

    The derivative is in one name's default probability. `probability` and its `threshold` are
    (dates, 1). `out` is (2, dates + lanes).
    """
    dates = len(probability)
    date = 0
    while date < dates and (cap <= 0 or cap >= names or probability[date, 0] == 0):
        out[0, date] = min(cap, names * probability[date, 0])
        out[1, date] = cap > 0
        date += 1
    if date == dates:
        return
    own = math.sqrt(1 - loading * loading)
    spread = max(abs(loading) / own, _LEAST_SPREAD)
    table = _table(tables, names, cap)
    per_density = 1 / (own * names)
    while date < dates:
        stop = date + 1
        if spread < 1.5 * table.step:
            count, slope = _untabulated(names, cap, threshold[date, 0] / own, spread)
            out[0, date] = count
            density = math.exp(-(threshold[date, 0] ** 2) / 2) / _ROOT_TWO_PI
            out[1, date] = slope * per_density / density
        else:
            farthest = threshold[date, 0] + _WIDEST_BLOCK * abs(loading)
            while stop < min(date + LANES, dates) and threshold[stop, 0] < farthest:
                stop += 1
            block = gather(threshold, lesser(date + lane_numbers(), stop - 1))
            ends = (threshold[date, 0] / own, threshold[stop - 1, 0] / own)
            counts, slopes = _tabulated(table, names, cap, block / own, spread, ends)
            store(out, (0, date), counts)
            store(out, (1, date), slopes * per_density / cdf_and_pdf(block)[1])
        date = stop

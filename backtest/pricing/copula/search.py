"""The search for a correlation that meets a quote.

A search is told the miss at its `trial`, and names the next correlation to try. The pricer is then
called from one place, which matters since numba compiles it again for each place.

Base protection cheapens as correlation rises, so a base search *walks* towards the quote. A
mezzanine's value has a hump, so a compound search *scans* for the first root in a given order, and
failing that *climbs* the hump, where two roots may hide. Once a root is bracketed, both *narrow*
the bracket.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import inner
from backtest.pricing import roots

HIGHEST = 0.999
"""The highest correlation tried."""

UPWARDS = np.array([0, 0.02, 0.06, 0.12, 0.2, 0.3, 0.42, 0.56, 0.7, 0.83, 0.93, 0.98, HIGHEST])
"""The correlations that a scan tries, for the lowest root."""

DOWNWARDS = UPWARDS[::-1].copy()

WALKING, SCANNING, CLIMBING, NARROWING, FITTED, MISSED = range(6)

CLOSE = 1e-10  # a fit, in upfront per unit of tranche notional
_FIRST_STRIDE = 0.12
_GOLDEN = 0.382
_NARROWEST_HUMP = 2e-3


class PeakBracket(NamedTuple):
    """The correlation with the least miss so far, between two with more."""

    low: float
    best: float
    high: float
    least_miss: float


class Search(NamedTuple):
    stage: int
    trial: float
    tried: int  # how many correlations before this one
    bracket: roots.Bracket  # while walking, its first pair is the last trial and its miss
    hump: PeakBracket


@inner
def begin(stage: int, trial: float) -> Search:
    return Search(stage, trial, 0, (trial, 0.0, trial, 0.0), PeakBracket(0.0, 0.0, 0.0, 0.0))


@inner
def _next(search: Search, stage: int, trial: float) -> Search:
    return Search(stage, trial, search.tried + 1, search.bracket, search.hump)


@inner
def _narrow(search: Search, bracket: roots.Bracket) -> Search:
    return Search(NARROWING, roots.first_guess(bracket), search.tried + 1, bracket, search.hump)


def within(bracket: roots.Bracket) -> Search:
    """Begin from two correlations whose misses differ in sign."""
    return _narrow(begin(NARROWING, bracket[0]), bracket)


@inner
def _walk(search: Search, miss: float) -> Search:
    """Take the next step of the walk towards a change of sign. Each stride is twice the last."""
    here = search.trial
    last, last_miss = search.bracket[:2]
    bracket = (last, last_miss, here, miss)
    if last_miss * miss < 0:
        return _narrow(search, bracket)
    stride = _FIRST_STRIDE * 2.0**search.tried
    there = min(here + stride, HIGHEST) if miss > 0 else max(here - stride, 0.0)
    stage = MISSED if there == here else WALKING
    return Search(stage, there, search.tried + 1, (here, miss, here, miss), search.hump)


@inner
def _nearest(misses: Array) -> int:
    best = 0
    for point_index in range(len(misses)):
        if abs(misses[point_index]) < abs(misses[best]):
            best = point_index
    return best


@inner
def _scan(search: Search, miss: float, points: Array, misses: Array) -> Search:
    point_index = search.tried
    misses[point_index] = miss
    if miss * misses[0] < 0:
        return _narrow(
            search, (points[point_index - 1], misses[point_index - 1], points[point_index], miss)
        )
    if point_index < len(points) - 1:
        return _next(search, SCANNING, points[point_index + 1])
    nearest = _nearest(misses)
    if nearest == 0 or nearest == len(points) - 1:
        return _next(search, MISSED, points[nearest])
    before = points[nearest - 1]
    after = points[nearest + 1]
    hump = PeakBracket(min(before, after), points[nearest], max(before, after), misses[nearest])
    return Search(CLIMBING, hump.best, point_index + 1, search.bracket, hump)


@inner
def _climb(search: Search, miss: float, points: Array, misses: Array) -> Search:
    """Take the next step of a golden-section search, which runs until the miss changes sign."""
    low, best, high, least_miss = search.hump
    if miss * least_miss < 0:
        before = _nearest(misses) - 1
        return _narrow(search, (points[before], misses[before], search.trial, miss))
    worse = search.trial
    if abs(miss) < abs(least_miss):
        worse = best
        best = search.trial
        least_miss = miss
    if worse < best:
        low = worse
    if worse > best:
        high = worse
    if high - low < _NARROWEST_HUMP:
        return _next(search, MISSED, best)
    wider_side = high - best if high - best > best - low else low - best
    hump = PeakBracket(low, best, high, least_miss)
    return Search(CLIMBING, best + _GOLDEN * wider_side, search.tried + 1, search.bracket, hump)


@inner
def advance(search: Search, miss: float, points: Array, misses: Array) -> Search:
    """Return the search's next state, given the `miss` at its last trial.

    A scan tries `points` in turn, and keeps their `misses`.
    """
    stage = search.stage
    is_narrow = stage == NARROWING and abs(search.bracket[0] - search.bracket[2]) < 1e-10
    if abs(miss) < CLOSE or is_narrow:
        return _next(search, FITTED, search.trial)
    if stage == NARROWING:
        bracket, trial = roots.narrow(search.bracket, search.trial, miss)
        return Search(NARROWING, trial, search.tried + 1, bracket, search.hump)
    if stage == WALKING:
        return _walk(search, miss)
    if stage == SCANNING:
        return _scan(search, miss, points, misses)
    return _climb(search, miss, points, misses)

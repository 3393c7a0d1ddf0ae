"""A position that lasts until the next date or the next default, whichever is first: a spell."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.models.exact.interval import Interval
from backtest.models.exact.tabulated import Tabulated


class ByTime(NamedTuple):
    """A table for each of some rising `times`, as (times, counts, levels, ...)."""

    times: Array
    tables: Array

    def at(self, time: Array, count: Ints, level: Ints) -> Array:
        """Return the tables' entries, linear in time and flat beyond the ends: (states, ...).

        An infinite entry stays infinite.
        """
        fractional_row = np.interp(time, self.times, np.arange(len(self.times)))
        earlier = fractional_row.astype(np.int64)
        later = np.minimum(earlier + 1, len(self.times) - 1)
        before = self.tables[earlier, count, level]
        after = self.tables[later, count, level]
        is_finite = np.isfinite(before) & np.isfinite(after)
        change = np.subtract(after, before, out=np.zeros_like(before), where=is_finite)
        return before + (change.T * (fractional_row - earlier)).T


def covariances_back(model: Tabulated, times: Array) -> Iterator[Array]:
    """Yield the covariance of the gains until the first of the falling `times` or a default.

    There is one from each of the other times. Each is (counts, levels, layers, layers).
    """
    layers = len(model.layers)
    covariance = np.zeros((*model.shape, layers, layers))
    for end, start in pairwise(times.tolist()):
        covariance = Interval(model, start, end).covariances_until_default(covariance)[-1, 1].copy()
        yield covariance


class Spells(NamedTuple):
    """These spells begin in one segment of time, over which positions are linear in time.

    With e and f the exposures in a state at the two `times`, the variance is the sum over the
    states of eᵀ W₀ e + 2 eᵀ W₁ f + fᵀ W₂ f.
    """

    times: Array  # (2,)
    weights: Array  # W: (3, counts, levels, layers, layers)


def spells(model: Tabulated, edges: Array, law: Array) -> Iterator[Spells]:
    """Yield the spells that begin at a default between the `edges`.

    Those that begin on the first edge come last. `law` (counts, levels) is the chain's on the
    first.
    """
    intervals = [Interval(model, *span) for span in pairwise(edges.tolist())]
    laws = [law]
    for interval in intervals[:-1]:
        laws.append(interval.push(laws[-1]))
    layers = len(model.layers)
    covariance = np.zeros((*model.shape, layers, layers))
    for segment, interval in reversed(list(enumerate(intervals))):
        by_stage = interval.covariances_until_default(covariance)
        covariance = by_stage[-1, 1]
        _, arrivals = interval.arrivals(laws[segment])
        times = _gauss_points(*edges[segment : segment + 2])
        later = (interval.times - times[0]) / (times[1] - times[0])
        shares = np.stack([(1 - later) ** 2, later * (1 - later), later**2])
        weighted = arrivals[..., None, None] * by_stage
        yield Spells(times, np.einsum("wts,ts...->w...", shares, weighted))
    weights = np.zeros((3, *covariance.shape))
    weights[0] = law[:, :, None, None] * covariance
    yield Spells(edges[[0, 0]], weights)


def _gauss_points(start: float, end: float) -> Array:
    return (start + end) / 2 + (end - start) / (2 * 3**0.5) * np.array([-1.0, 1.0])

"""The stationary bootstrap of Politis and Romano (1994), for series that are autocorrelated.

The `arch` package has the same methods, but brings pandas and statsmodels with it.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array

RESAMPLES = 1999
_SEED = 1994


class Resampled(NamedTuple):
    """The mean of a series, and of each of its resamples, with their standard errors."""

    mean: float
    error: float
    means: Array  # (resamples,)
    errors: Array


class Bootstrap:
    """One seeded set of resamples of `count` periods, to be applied to any series so long."""

    def __init__(self, count: int, length: float) -> None:
        rng = np.random.default_rng(_SEED)
        is_new = rng.random((RESAMPLES, count)) < 1 / length
        is_new[:, 0] = True
        firsts = np.flatnonzero(is_new)
        self._count = count
        self._lengths = np.diff(firsts, append=is_new.size)
        self._starts = rng.integers(count, size=len(firsts))
        self._resample = firsts // count

    def of(self, series: Array) -> Resampled:
        """A resample's standard error comes from its own blocks, which are independent."""
        mean = float(series.mean())
        so_far = np.append(0.0, np.cumsum(np.tile(series - mean, 2)))
        sums = so_far[self._starts + self._lengths] - so_far[self._starts]
        shifts = np.bincount(self._resample, sums) / self._count
        about_own = sums - self._lengths * shifts[self._resample]
        errors = np.sqrt(np.bincount(self._resample, about_own**2)) / self._count
        return Resampled(mean, float(np.sqrt(np.mean(shifts**2))), mean + shifts, errors)

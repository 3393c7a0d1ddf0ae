"""The stationary bootstrap of Politis and Romano (1994), for series that are autocorrelated.

The `arch` package has the same methods, but brings pandas and statsmodels with it.
"""

import numpy as np

from backtest.arrays import Array

RESAMPLES = 1999
_SEED = 1994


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

    def means(self, series: Array) -> Array:
        """Return the mean of each resample of `series`: (resamples,)."""
        mean = float(series.mean())
        so_far = np.append(0.0, np.cumsum(np.tile(series - mean, 2)))
        sums = so_far[self._starts + self._lengths] - so_far[self._starts]
        return mean + np.bincount(self._resample, sums) / self._count

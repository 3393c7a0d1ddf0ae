"""Drawing a series again in blocks, as Politis and Romano's (1994) stationary bootstrap does.

Blocks start anywhere and wrap around the series' end, and their lengths are geometric.
"""

import math

import numpy as np

from backtest.arrays import Array, Ints


def block_length(series: Array) -> float:
    """Return the mean length that best estimates the variance of the mean of `series` (periods,).

    It is Politis and White's (2004), as corrected by Patton, Politis and White (2009).
    """
    count = len(series)
    centred = series - series.mean()
    run = max(5, int(math.log10(count)))
    most_lags = min(math.ceil(math.sqrt(count)) + run, count - 1)
    covariances = np.array([centred[lag:] @ centred[: count - lag] for lag in range(most_lags + 1)])
    if covariances[0] == 0:
        return 1.0
    # The bandwidth is twice the lag from which a `run` of autocorrelations are all insignificant.
    is_small = np.abs(covariances / covariances[0]) < 2 * math.sqrt(math.log10(count) / count)
    quiet = (lag for lag in range(1, most_lags - run + 1) if is_small[lag : lag + run].all())
    bandwidth = min(2 * next(quiet, most_lags), most_lags)
    lags = np.arange(1, bandwidth + 1)
    tapered = np.minimum(2 * (1 - lags / bandwidth), 1.0) * covariances[lags]
    long_run = covariances[0] + 2 * tapered.sum()
    longest = math.ceil(min(3 * math.sqrt(count), count / 3))
    if long_run == 0:
        return float(longest)
    length = ((2 * lags @ tapered / long_run) ** 2 * count) ** (1 / 3)
    return float(min(max(length, 1.0), longest))


def draw_rows(rng: np.random.Generator, count: int, length: float, shape: tuple[int, int]) -> Ints:
    """Draw rows of a series of `count` periods, for `shape` = (resamples, steps)."""
    steps = np.arange(shape[1])
    is_new = rng.random(shape) < 1 / length
    starts = rng.integers(count, size=shape)
    begun = np.maximum.accumulate(np.where(is_new, steps, 0), axis=1)
    return (np.take_along_axis(starts, begun, axis=1) + steps - begun) % count

"""What one history can say of its hedges: intervals, gaps, and the set of the best.

Everything rests on each hedge's squared P&L from one quoted date to the next. Hedges are compared by
the logarithms of their mean squares, in which the market's calm and storms largely cancel.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from backtest.accounting.bootstrap import Bootstrap
from backtest.accounting.ranking import LEVEL, Bounds
from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.models.resampling import block_length

FEWEST_PERIODS = 30

_CONFIDENCE = 0.95
_LONG_BLOCKS = 8  # in a history, for volatility that lasts longer than the data can show
# The bootstrap's own margins are too narrow under clustered volatility; see docs/evidence.md.
_WIDER_LEVELS = 1.5
_WIDER_GAPS = 1.25
_A_YEAR = 250  # periods, below which levels are wider still
_LEAST_SQUARE = (LEVEL / 100) ** 2  # so that a perfect hedge has a logarithm

_bootstrap = lru_cache(maxsize=4)(Bootstrap)


class HedgeRecord:
    """One hedge's P&L over each period between real quotes."""

    def __init__(self, pnl: Array) -> None:
        self.pnl = pnl
        self.squares = pnl**2 + _LEAST_SQUARE

    @property
    def is_long_enough(self) -> bool:
        return len(self.pnl) >= FEWEST_PERIODS

    @property
    def rms(self) -> float:
        return math.sqrt(np.mean(self.pnl**2))

    @cached_property
    def block_length(self) -> float:
        return block_length(self.squares)

    @cached_property
    def bounds(self) -> Bounds:
        """Of its RMS: a symmetric bootstrap-t interval for the mean square's logarithm, widened."""
        if not self.is_long_enough:
            return Bounds(None, None)
        count = len(self.pnl)
        margin = 0.0
        for length in (self.block_length, count / _LONG_BLOCKS):
            mean, error, means, errors = _bootstrap(count, length).of(self.squares)
            means = np.maximum(means, _LEAST_SQUARE)  # sums of blocks may round below it
            studentised = np.abs(np.log(means / mean)) * means / np.maximum(errors, 1e-9 * mean)
            margin = max(margin, float(np.quantile(studentised, _CONFIDENCE)) * error / mean)
        margin *= _WIDER_LEVELS * max(_A_YEAR / count, 1.0) ** 0.25
        factor = math.exp(min(margin / 2, 700))
        return Bounds(self.rms / factor, self.rms * factor)


def _log_means(records: Sequence[HedgeRecord]) -> tuple[Array, Array]:
    """Of the squares (hedges,), and how far each resample's are from those: (hedges, resamples)."""
    count = len(records[0].pnl)
    length = max(math.sqrt(count), *(record.block_length for record in records))
    resampled = [_bootstrap(count, length).of(record.squares) for record in records]
    logs = np.log([one.mean for one in resampled])
    means = np.maximum([one.means for one in resampled], _LEAST_SQUARE)
    return logs, np.log(means) - logs[:, None]


def bounds_of_rms_gap(first: HedgeRecord, second: HedgeRecord) -> Bounds:
    """Of the first's RMS less the second's: from the intervals of their ratio and of the second."""
    low, high = second.bounds
    if low is None or high is None:
        return Bounds(None, None)
    logs, shifts = _log_means([first, second])
    margin = _WIDER_GAPS * np.quantile(np.abs(shifts[0] - shifts[1]), _CONFIDENCE)
    ratios = np.exp((logs[0] - logs[1] + np.array([-margin, margin])) / 2)
    gaps = np.outer(ratios - 1, [low, high])
    return Bounds(float(gaps.min()), float(gaps.max()))


def best_set(records: Sequence[HedgeRecord]) -> list[bool | None]:
    """Hansen, Lunde and Nason's (2011) model confidence set at 5%, by their statistic T-max.

    While some hedge stands out above the mean of those that are left, the worst such is dropped.
    """
    if not records[0].is_long_enough:
        return [None] * len(records)
    logs, shifts = _log_means(records)
    least = min(record.rms for record in records)
    is_level = np.array([record.rms - least < LEVEL for record in records])
    left = np.arange(len(records))
    while not is_level[left].all():
        excess = logs[left] - logs[left].mean()
        noise = shifts[left] - shifts[left].mean(axis=0)
        errors = np.maximum(np.sqrt(np.mean(noise**2, axis=1)), 1e-12)
        standardised = np.where(is_level[left], -np.inf, excess / errors)
        by_chance = np.quantile((noise / errors[:, None]).max(axis=0), _CONFIDENCE)
        if standardised.max() <= _WIDER_GAPS * by_chance:
            break
        left = np.delete(left, standardised.argmax())
    return [place in left for place in range(len(records))]

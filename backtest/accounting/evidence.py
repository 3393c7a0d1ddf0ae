"""What one history can say of its hedges: intervals, gaps, and the set of the best.

Everything rests on each hedge's squared P&L from one quoted date to the next. Hedges are compared
by their shares of the summed mean squares, in which the market's calm and storms largely cancel.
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
_ERRORS_BELOW, _ERRORS_ABOVE = 6, 10
_WIDER_GAPS = 1.3
_LEAST_SQUARE = (LEVEL / 100) ** 2  # so that perfect hedges can be compared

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
        """Return the bounds of its RMS.

        They reach further up than down, as a history may have missed the market's storms.
        """
        if not self.is_long_enough:
            return Bounds(None, None)
        count = len(self.pnl)
        lengths = (self.block_length, count / _LONG_BLOCKS)
        error = max(_bootstrap(count, length).means(self.squares).std() for length in lengths)
        error /= self.squares.mean()
        low = self.rms / math.sqrt(1 + _ERRORS_BELOW * error)
        return Bounds(low, self.rms * math.sqrt(1 + _ERRORS_ABOVE * error))


def _mean_squares(records: Sequence[HedgeRecord]) -> Array:
    """Return the mean squares in the history, then in each resample: (hedges, 1 + resamples)."""
    count = len(records[0].pnl)
    length = max(math.sqrt(count), *(record.block_length for record in records))
    means = [
        np.append(record.squares.mean(), _bootstrap(count, length).means(record.squares))
        for record in records
    ]
    return np.maximum(means, _LEAST_SQUARE)  # sums of blocks may round below it


def _shares(mean_squares: Array) -> tuple[Array, Array]:
    """Each hedge's (hedges,), and how far each resample's is from that: (hedges, resamples)."""
    shares = mean_squares / mean_squares.sum(axis=0)
    return shares[:, 0], shares[:, 1:] - shares[:, :1]


def bounds_of_rms_ratio(first: HedgeRecord, second: HedgeRecord) -> Bounds:
    """Return the bounds of the first's RMS over the second's, which may have no upper end."""
    if not second.is_long_enough:
        return Bounds(None, None)
    shares, noise = _shares(_mean_squares([first, second]))
    margin = _WIDER_GAPS * float(np.quantile(np.abs(noise[0]), _CONFIDENCE))
    ends = (max(shares[0] - margin, 0.0), shares[0] + margin)
    return Bounds(*(math.sqrt(share / (1 - share)) if share < 1 else None for share in ends))


def bounds_of_rms_gap(first: HedgeRecord, second: HedgeRecord) -> Bounds:
    """Return the bounds of the first's RMS less the second's.

    They come from the intervals of their ratio and of the second.
    """
    low, high = second.bounds
    if low is None or high is None:
        return Bounds(None, None)
    ends: list[float | None] = []
    for ratio, outermost in zip(bounds_of_rms_ratio(first, second), (min, max), strict=True):
        excess = None if ratio is None else ratio - 1
        ends.append(None if excess is None else outermost(excess * low, excess * high))
    return Bounds(*ends)


def best_set(records: Sequence[HedgeRecord]) -> list[bool | None]:
    """Hansen, Lunde and Nason's (2011) model confidence set at 5%, by their statistic T-max.

    While some hedge stands out above the mean of those that are left, the worst such is dropped.
    """
    if not records[0].is_long_enough:
        return [None] * len(records)
    mean_squares = _mean_squares(records)
    least = min(record.rms for record in records)
    is_level = np.array([record.rms - least < LEVEL for record in records])
    left = np.arange(len(records))
    while not is_level[left].all():
        shares, noise = _shares(mean_squares[left])
        errors = np.maximum(np.sqrt(np.mean(noise**2, axis=1)), 1e-12)
        excess = np.where(is_level[left], -np.inf, (shares - 1 / len(left)) / errors)
        by_chance = np.quantile((noise / errors[:, None]).max(axis=0), _CONFIDENCE)
        if excess.max() <= _WIDER_GAPS * by_chance:
            break
        left = np.delete(left, excess.argmax())
    return [record_index in left for record_index in range(len(records))]

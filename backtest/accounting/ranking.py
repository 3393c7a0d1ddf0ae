"""The figure that ranks a hedge, which is the RMS of what its holder keeps, and gaps between two.

Where the error before costs is solved for, it is a control variate: the mean square after costs is
the exact one before them, plus the sampled mean of (after² − before²). Without costs that is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from backtest.accounting.statistics import FEW_PATHS, FEWEST_TO_COMPARE, Sample, quantile_95
from backtest.arrays import Array
from backtest.caching import cached_property

LEVEL = 1e-6
"""Two figures closer than this share of notional differ by rounding."""


class Bounds(NamedTuple):
    """A 95% interval. An end is None where the paths cannot give it."""

    low: float | None
    high: float | None


@dataclass(frozen=True, eq=False)
class RankedError:
    sample: Sample
    squares: Array  # whose mean is the mean square: (paths,)
    is_exact: bool = False
    numerical_error: float = 0.0  # at most, of the part that is solved for
    expected_paths: float | None = None  # that a sampled figure should rest on

    @classmethod
    def sampled(cls, sample: Sample, error: Array, expected_paths: float | None = None) -> Self:
        return cls(sample, error**2, expected_paths=expected_paths)

    @classmethod
    def controlled(
        cls, sample: Sample, error: Array, cost: Array, exact_rmse: float, bound: float
    ) -> Self | None:
        """None if the paths are so few that the estimate of a mean square is negative."""
        squares = exact_rmse**2 + (error**2 - (error + cost) ** 2)
        if sample.mean(squares) < 0:
            return None
        return cls(sample, squares, is_exact=not cost.any(), numerical_error=bound)

    @cached_property
    def value(self) -> float:
        return math.sqrt(self.squares[0] if self.is_exact else self.sample.mean(self.squares))

    @cached_property
    def influence(self) -> Array:
        if self.is_exact:
            return np.zeros_like(self.squares)
        return self.sample.root_influence(self.squares)

    @property
    def standard_error(self) -> float | None:
        return None if self.is_exact else self.sample.error_of_mean(self.influence)

    @property
    def ceiling(self) -> float:
        """What the truth may be, if the run has missed rare paths that it should have met.

        A mean square that should rest on n paths has a relative standard error of 1/√n, whatever
        the paths that were met say of themselves.
        """
        if self.expected_paths is None or self.expected_paths >= FEW_PATHS:
            return self.value
        least_share = 1 - quantile_95(math.inf) / math.sqrt(self.expected_paths)
        return self.value / math.sqrt(least_share) if least_share > 0 else math.inf

    @property
    def bounds(self) -> Bounds:
        noise = 0.0 if self.is_exact else self.standard_error
        if noise is None:
            return Bounds(None, None)
        margin = quantile_95(self.sample.independent) * noise + self.numerical_error
        return _finite(max(self.value - margin, 0.0), max(self.value + margin, self.ceiling))


def _finite(low: float, high: float) -> Bounds:
    return Bounds(low if math.isfinite(low) else None, high if math.isfinite(high) else None)


def error_of_gap(first: RankedError, second: RankedError) -> float | None:
    """Return the standard error of the gap between two hedges on the same paths.

    Their common noise cancels. Two exact figures have none.
    """
    if first.is_exact and second.is_exact:
        return None
    return first.sample.error_of_mean(first.influence - second.influence)


def error_of_ratio(first: RankedError, second: RankedError) -> float | None:
    if first.is_exact and second.is_exact:
        return None
    ratio = first.value / second.value
    return first.sample.error_of_mean((first.influence - ratio * second.influence) / second.value)


def bounds_of_gap(first: RankedError, second: RankedError) -> Bounds:
    """Return the bounds of the first's figure less the second's.

    On few paths, or heavy tails, the gap's standard error is too small just where chance has made a
    gap. A paired t-test on the squares has no such fault, so the interval is stretched to zero
    wherever that test finds no difference. It is also stretched to each figure's `ceiling`.
    """
    sample = first.sample
    gap = first.value - second.value
    margin = first.numerical_error + second.numerical_error
    is_apart = abs(gap) >= LEVEL
    if not (first.is_exact and second.is_exact):
        squares = first.squares - second.squares
        noise = error_of_gap(first, second)
        noise_of_squares = sample.error_of_mean(squares)
        if noise is None or noise_of_squares is None or sample.independent < FEWEST_TO_COMPARE:
            return Bounds(None, None)
        quantile = quantile_95(sample.independent)
        margin += quantile * noise
        is_apart &= abs(sample.mean(squares)) > quantile * noise_of_squares
    low = min(gap - margin, first.value - second.ceiling)
    high = max(gap + margin, first.ceiling - second.value)
    return _finite(low, high) if is_apart else _finite(min(low, 0.0), max(high, 0.0))


def contenders(never_trades: Sequence[bool], is_yardstick: Sequence[bool]) -> list[bool]:
    """Which strategies are ranked: those that a desk could run, unless none of them hedges."""
    runnable = [not flag for flag in is_yardstick]
    hedges = (flag and not idle for flag, idle in zip(runnable, never_trades, strict=True))
    return runnable if any(hedges) else [True] * len(runnable)

"""Statistics of weighted paths, with their standard errors."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from backtest.arrays import Array
from backtest.caching import cached_property

FEWEST_TO_COMPARE = 5
"""Independent paths. With fewer, no interval is given for the gap between two hedges."""

NEGLIGIBLE = 1e-7
"""An RMS error below this share of notional is rounding."""

FEW_PATHS = 100
"""Effective paths. Squared errors are so skewed that an interval on fewer is too narrow."""


def quantile_95(independent: float) -> float:
    """Standard errors on each side of a 95% interval, by Student's t."""
    return float(stdtrit(max(independent - 1, 1.0), 0.975))


def _dot(first: Array, second: Array) -> float:
    """Return the dot product, without BLAS, whose sums change with its number of threads."""
    return float(np.einsum("p,p->", first, second))


def effective_count(terms: Array) -> float:
    """Kish's number of terms that a sum rests on: few, if a handful dominate it."""
    if not terms.any():
        return 0.0
    scaled = terms / terms.max()
    return float(scaled.sum() ** 2 / _dot(scaled, scaled))


@dataclass(frozen=True, eq=False)
class Sample:
    """Paths with likelihood-ratio weights.

    Overlapping windows of one history are worth fewer `independent` paths than their number, and
    standard errors widen accordingly. With under two there is none.
    """

    weight: Array
    independent: float

    @cached_property
    def share(self) -> Array:
        return self.weight / self.weight.sum()

    def mean(self, values: Array) -> float:
        return _dot(self.share, values)

    def error_of_mean(self, values: Array) -> float | None:
        if self.independent < 2:
            return None
        terms = self.share * (values - self.mean(values))
        return math.sqrt(_dot(terms, terms) * len(values) / (self.independent - 1))

    def std(self, values: Array) -> float | None:
        if self.independent < 2:
            return None
        variance = self.mean((values - self.mean(values)) ** 2)
        return math.sqrt(variance * self.independent / (self.independent - 1))

    def rms(self, values: Array) -> float:
        return math.sqrt(self.mean(values * values))

    def error_of_rms(self, values: Array) -> float | None:
        return self.error_of_mean(self.root_influence(values * values))

    def root_influence(self, squares: Array) -> Array:
        """Values whose mean moves as the root of the mean of `squares` does, to first order."""
        root = math.sqrt(self.mean(squares))
        return squares / (2 * root) if root > 0 else squares

    def paths_behind_rms(self, values: Array) -> float:
        """The effective number of paths in the mean square."""
        return effective_count(self.share * values * values) or float(len(values))

"""Statistics of weighted paths, with their standard errors."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from backtest.arrays import Array

FEWEST_TO_COMPARE = 5
"""Independent paths. With fewer, no interval is given for the gap between two hedges."""


def quantile_95(independent: float) -> float:
    """Standard errors on each side of a 95% interval, by Student's t."""
    return float(stdtrit(max(independent - 1, 1.0), 0.975))


def _dot(first: Array, second: Array) -> float:
    """Not by BLAS, whose sums change with its number of threads."""
    return float(np.einsum("p,p->", first, second))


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

    def _rms_influence(self, values: Array) -> Array:
        """Values whose mean moves as the RMS does, to first order."""
        rms = self.rms(values)
        return values * values / (2 * rms) if rms > 0 else values

    def error_of_rms(self, values: Array) -> float | None:
        return self.error_of_mean(self._rms_influence(values))

    def error_of_rms_gap(self, first: Array, second: Array) -> float | None:
        """For two errors met on the same paths, whose common noise cancels."""
        return self.error_of_mean(self._rms_influence(first) - self._rms_influence(second))

    def interval_of_rms_gap(self, first: Array, second: Array) -> tuple[float, float] | None:
        """The 95% interval of rms(first) − rms(second).

        On few paths, or heavy tails, the gap's standard error is too small just where chance has
        made a gap. A paired t-test on the squares has no such fault, so the interval is stretched
        to zero wherever that test finds no difference.
        """
        squares = first * first - second * second
        noise = self.error_of_rms_gap(first, second)
        noise_of_squares = self.error_of_mean(squares)
        if noise is None or noise_of_squares is None or self.independent < FEWEST_TO_COMPARE:
            return None
        quantile = quantile_95(self.independent)
        gap = self.rms(first) - self.rms(second)
        low = gap - quantile * noise
        high = gap + quantile * noise
        if abs(self.mean(squares)) <= quantile * noise_of_squares:
            return min(low, 0.0), max(high, 0.0)
        return low, high

    def paths_behind_rms(self, values: Array) -> float:
        """Kish's effective number of paths in the mean square: few, if a handful dominate it."""
        terms = self.share * values * values
        if not terms.any():
            return float(len(values))
        terms /= terms.max()
        return float(terms.sum() ** 2 / _dot(terms, terms))

    def tails(self, losses: Array, levels: tuple[float, ...]) -> list[tuple[float, float]]:
        """Value at risk and expected shortfall at each level.

        The shortfall is VaR + E[(loss − VaR)⁺] / (1 − level), which takes just the part of an
        atom at the VaR that lies in the tail (Rockafellar and Uryasev, 2002).
        """
        if np.ptp(self.weight) == 0:
            ordered, below = np.sort(losses), np.arange(1, len(losses) + 1) / len(losses)
        else:
            order = np.argsort(losses)
            ordered, below = losses[order], np.cumsum(self.share[order])
        at_risk = ordered[np.searchsorted(below, np.array(levels) - 1e-10)].tolist()
        return [
            (var, var + self.mean(np.maximum(losses - var, 0.0)) / (1 - level))
            for var, level in zip(at_risk, levels, strict=True)
        ]

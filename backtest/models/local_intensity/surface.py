"""The local intensity: each survivor's default rate, by the number of defaults and by time."""

from dataclasses import dataclass

import numpy as np

from backtest.arrays import Array, Ints
from backtest.models.chain.backward import Factor


def between(knots: Array, points: Array) -> tuple[Ints, Ints, Array]:
    """Return the knots on each side of each point, and the upper one's weight.

    Beyond them it is flat.
    """
    fractional_knot = np.interp(points, knots, np.arange(len(knots)))
    below = np.minimum(fractional_knot.astype(np.int64), max(len(knots) - 2, 0))
    return below, np.minimum(below + 1, len(knots) - 1), fractional_knot - below


def hat_functions(knots: Array, points: Array) -> Array:
    """Return each knot's weight at each point: (points, knots)."""
    below, above, share = between(knots, points)
    weights = np.zeros((len(points), len(knots)))
    weights[np.arange(len(points)), below] = 1 - share
    weights[np.arange(len(points)), above] += share
    return weights


@dataclass(frozen=True)
class LocalIntensity:
    """Linear or log-linear between knots. The factor scales it, by one at its start."""

    size: int  # of the pool
    defaults: tuple[float, ...]
    times: tuple[float, ...]
    intensity: tuple[tuple[float, ...], ...]  # by time, then by defaults
    is_logarithmic: bool
    factor: Factor

    @property
    def base_rates(self) -> Array:
        return np.zeros(len(self.factor.levels))

    @property
    def scales(self) -> Array:
        levels = np.array(self.factor.levels)
        return levels / levels[self.factor.start]

    def local(self, share_dead: Array, time: Array) -> Array:
        table = np.log(self.intensity) if self.is_logarithmic else np.array(self.intensity)
        fewer, more, by_count = between(np.array(self.defaults), share_dead * self.size)
        earlier, later, by_time = between(np.array(self.times), time)
        level = (1 - by_time) * (
            (1 - by_count) * table[earlier, fewer] + by_count * table[earlier, more]
        )
        level += by_time * ((1 - by_count) * table[later, fewer] + by_count * table[later, more])
        return np.exp(level) if self.is_logarithmic else level

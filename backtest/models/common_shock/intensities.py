"""The intensities of the common-shock model: the names' own, and the groups'."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from backtest.arrays import Array
from backtest.caching import cached_property
from backtest.models.common_shock.recoveries import Shortfalls
from backtest.models.single_names import Groups
from backtest.models.square_root import SquareRoot, weekly_nodes
from backtest.pricing.curves import TODAY, Curves

_LONG_LIFE = 10.0  # years, over which the effect of a jump is judged
_FARTHEST = 40.0  # years of fitted clock; beyond, it keeps its last pace


@dataclass(frozen=True, eq=False)
class Intensities:
    """Piecewise-constant rates, on common steps, of each name's own shock and of each group's."""

    own: Curves
    groups: Groups
    shared: Curves
    shortfalls: Shortfalls | None = None

    @classmethod
    def splitting(
        cls, total: Curves, groups: Groups, shared: Array, shortfalls: Shortfalls | None = None
    ) -> Self:
        """Leave each name what the groups' `shared` (groups, pieces) do not take, if anything."""
        usage = membership(groups, len(total.hazard)) if shortfalls is None else shortfalls.usage
        own = np.maximum(total.hazard[:, :, 0] - usage.T @ shared, 0.0)
        own_curves = total.with_hazard(own[:, :, None])
        return cls(own_curves, groups, total.with_hazard(shared[:, :, None]), shortfalls)

    @cached_property
    def members(self) -> Array:
        return membership(self.groups, len(self.own.hazard))

    @property
    def total(self) -> Curves:
        """Return the hazards that lose as fast, at the names' own recoveries."""
        usage = self.members if self.shortfalls is None else self.shortfalls.usage
        through_groups = np.einsum("gn,gps->nps", usage, self.shared.hazard)
        return self.own.with_hazard(self.own.hazard + through_groups)


def membership(groups: Groups, size: int) -> Array:
    """Return one where a name belongs to a group, and zero elsewhere: (groups, names)."""
    members = np.zeros((len(groups), size))
    for row, group in enumerate(groups):
        members[row, list(group)] = 1.0
    return members


@dataclass(frozen=True, eq=False)
class Factors:
    """Intensities c′(t) X(c(t)), where X is a square-root process and c a clock.

    There is a row for each name's own intensity and then, if any group's moves, for each group's.

    Running each name's clock at the right pace fits its curve exactly, inverted or not, and keeps
    the intensity positive, which a deterministic shift would not.
    """

    process: SquareRoot
    times: Array
    clock: Array  # (times, names), linear in between

    @classmethod
    def unfitted(cls, process: SquareRoot) -> Self:
        times = np.array([0.0, 1.0])
        return cls(process, times, np.tile(times[:, None], len(process.start)))

    @classmethod
    def fitted(cls, process: SquareRoot, own: Curves) -> Self:
        times = np.union1d(weekly_nodes(_FARTHEST).round(9), own.steps.round(9))
        goal = own.cumulative(TODAY, times[:, None])
        clock = goal / process.start
        for _ in range(50):  # Newton's method
            a, b = process.exponents(clock)
            miss = a + b * process.start - goal
            clock = clock - miss / process.forward_rate(b)
            if np.abs(miss).max() < 1e-13:
                break
        return cls(process, times, np.maximum.accumulate(clock[:, :, 0], axis=0))

    @cached_property
    def jump_sizes(self) -> tuple[Array, Array]:
        """Return Gauss-Laguerre nodes for a jump's size, and their rates: (nodes, rows, 1)."""
        process = self.process
        if not process.has_jumps:
            none = np.empty((0, *process.start.shape))
            return none, none
        reach = (process.jump_mean * process.exponents(np.array(_LONG_LIFE))[1]).max()
        nodes, weights = np.polynomial.laguerre.laggauss(
            3 if reach < 0.3 else 6 if reach < 1 else 12
        )
        each = np.ones((1, *process.start.shape))
        sizes = each * process.jump_mean * nodes[:, None, None]
        return sizes, each * process.jump_rate * weights[:, None, None]

    def responses(self, duration: Array) -> Array:
        """Return the share of survival lost per unit of diffusion, and then on each size of jump.

        From (nodes, rows, ·) to (moves, nodes, rows, ·).
        """
        on_jumps = -np.expm1(-self.jump_sizes[0][:, None] * duration)
        return np.concatenate([duration[None], on_jumps])

    def read(self, time: Array) -> tuple[Array, Array]:
        """Return each name's clock and its pace, each (*time.shape[:-1], names, time.shape[-1])."""
        piece = np.searchsorted(self.times[1:-1], time, side="right")
        start, span = self.clock[piece], (self.times[piece + 1] - self.times[piece])[..., None]
        pace = (self.clock[piece + 1] - start) / span
        clock = start + pace * (time - self.times[piece])[..., None]
        return clock.swapaxes(-1, -2), pace.swapaxes(-1, -2)

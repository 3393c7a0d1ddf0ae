"""The least-squares hedge with any instruments, and the guard against near-collinear ones.

Instruments come in two sets. The *narrow* ones are CDS that most shocks leave alone, and are solved
for name by name. The *broad* ones, such as tranches, move with every shock. With both, the targets
and the broad instruments are first hedged with the narrow ones, and what is left of the first is
then hedged with what is left of the second (Frisch and Waugh).

A position's leverage is the root sum of squares of its legs' risks, each taken alone, over the
target's risk. Charging each leg 1 / (2K)² of its own variance holds the leverage to K. In the same
way, charging a leg 1 / (2K)² of the target's variance per unit squared holds its size to K.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints, dense, pick
from backtest.pricing.least_squares import by_name
from backtest.pricing.least_squares.by_name import RIDGE, ROUNDING, Layout

_MOST_LEVERAGE = 5.0
_HARMLESS_LEG = 2.0  # per unit hedged
_DAMPINGS = (1 / (2 * _MOST_LEVERAGE) ** 2, 0.1)


class Limits(NamedTuple):
    """The largest legs allowed, per unit hedged.

    A remote tranche barely moves, so it would take any amount of it to match a near one.
    """

    any_leg: float = math.inf
    tranche_leg: float = 20.0


class SingleNameGains(NamedTuple):
    layout: Layout
    gains: Array  # (rows, states), placed by the layout
    columns: Ints  # among all the instruments


class PortfolioGains(NamedTuple):
    gains: Array  # (shocks, broad instruments, states)
    tradable: Bools  # (targets, broad instruments, states)
    is_tranche: Bools  # (broad instruments,)
    columns: Ints  # among all the instruments


class Solution(NamedTuple):
    position: Array  # (targets, instruments, states)
    damped: Bools  # (targets, states)


@dataclass(frozen=True, eq=False)
class HedgeProblem:
    """What some targets, and the instruments that may hedge them, gain on each shock."""

    targets: Array  # (shocks, targets, states)
    narrow: SingleNameGains | None
    broad: PortfolioGains | None

    def solve(self, chosen: Ints, weight: Array, limits: Limits) -> Solution:
        """Minimise Σ weight × (target's gain − position's gain)² over the `chosen` shocks.

        `weight` is (chosen shocks, states).
        """
        position, variance = self._attempt(chosen, weight, 0.0, math.inf)
        damped = np.zeros(position.shape[::2], dtype=bool)
        if self.broad is None and position.shape[1] == 1:
            return Solution(position, damped)
        too_large = damped.copy()
        if max(position.max(), -position.min()) > _HARMLESS_LEG:
            too_large = by_name.is_levered(
                chosen, weight, self.targets, position, variance, _MOST_LEVERAGE, _HARMLESS_LEG
            )
        for damping in _DAMPINGS:
            too_large |= self._breaks(limits, position)
            states = np.flatnonzero(too_large.any(axis=0))
            if not len(states):
                break
            again, _ = self._at(states)._attempt(
                chosen, pick(weight, states), damping, limits.tranche_leg
            )
            position[..., states] = np.where(
                too_large[:, None, states], again, position[..., states]
            )
            damped |= too_large
            too_large[:] = False
        return Solution(position, damped)

    def residual_variance(self, rate: Array, side: Ints, position: Array) -> Array:
        """Return Σ rate × (target's gain − position's gain)²: (2, targets, states).

        Each shock is summed on its `side`, 0 or 1.
        """
        left = self.targets
        if self.broad is not None:
            held = position[:, self.broad.columns] * self.broad.tradable
            left = left - np.einsum("kbs,tbs->kts", self.broad.gains, held)
        if self.narrow is None:
            return np.einsum("kd,ks,kts->dts", np.eye(2)[side], rate, left**2)
        layout, gains, narrow_columns = self.narrow
        held = position if self.broad is None else position[:, narrow_columns]
        return by_name.residual_variance(layout, rate, side, dense(left), gains, dense(held))

    def _breaks(self, limits: Limits, position: Array) -> Bools:
        largest = np.full(position.shape[1], limits.any_leg)
        if self.broad is not None:
            largest[self.broad.columns[self.broad.is_tranche]] = min(limits)
        if np.isinf(largest).all():
            return np.zeros(position.shape[::2], dtype=bool)
        return np.asarray((np.abs(position) > largest[:, None]).any(axis=1))

    def _at(self, states: Ints) -> "HedgeProblem":
        narrow = self.narrow
        if narrow is not None:
            narrow = narrow._replace(gains=pick(narrow.gains, states))
        broad = self.broad
        if broad is not None:
            broad = broad._replace(
                gains=pick(broad.gains, states), tradable=pick(broad.tradable, states)
            )
        return replace(self, targets=pick(self.targets, states), narrow=narrow, broad=broad)

    def _attempt(
        self, chosen: Ints, weight: Array, damping: float, tranche_leg: float
    ) -> tuple[Array, Array]:
        """Return the position, and each instrument's variance: (instruments, states)."""
        narrow = self.narrow
        broad = self.broad
        if broad is None:
            assert narrow is not None
            return by_name.solve(narrow.layout, chosen, weight, self.targets, narrow.gains, damping)

        _, count, states = self.targets.shape
        instruments = len(broad.columns) + (0 if narrow is None else len(narrow.columns))
        position = np.empty((count, instruments, states))
        variance = np.empty((instruments, states))
        left = dense(np.concatenate([self.targets, broad.gains], axis=1))
        if narrow is not None:
            first, variance[narrow.columns] = by_name.solve(
                narrow.layout, chosen, weight, left, narrow.gains, damping
            )
            left = left - by_name.hedge_gains(narrow.layout, narrow.gains, first)

        gains = broad.gains[chosen]
        targets = self.targets[chosen]
        own = variance[broad.columns] = np.einsum("ks,kbs,kbs->bs", weight, gains, gains)
        alone = np.einsum("ks,kts,kts->ts", weight, targets, targets)
        ridge = np.maximum(RIDGE * own.max(axis=0), ROUNDING * weight.max(axis=0, initial=0.0))
        for_size = broad.is_tranche[:, None] * alone[:, None] / (2 * tranche_leg) ** 2
        penalty = np.maximum(ridge, 1e-100) + damping * own + for_size
        moments = np.einsum("ks,kbs,kcs->sbc", weight, gains, left[chosen])
        held = _solve_broad(moments[..., count:], moments[..., :count], penalty, broad.tradable)
        position[:, broad.columns] = held
        if narrow is not None:
            offset = np.einsum("tbs,bns->tns", held, first[count:])
            position[:, narrow.columns] = first[:count] - offset
        return position, variance


def _solve_broad(matrix: Array, sides: Array, penalty: Array, tradable: Bools) -> Array:
    """Solve (`matrix` + `penalty`) h = `sides`, leaving out what cannot be traded.

    `matrix` is (states, broad, broad) and `sides` (states, broad, targets). The other two, and h,
    are (targets, broad, states).
    """
    usable = tradable.transpose(0, 2, 1)
    system = matrix * (usable[..., :, None] & usable[..., None, :])
    diagonal = np.arange(matrix.shape[1])
    system[..., diagonal, diagonal] += penalty.transpose(0, 2, 1)
    wanted = sides.transpose(2, 0, 1) * usable
    return dense(np.linalg.solve(system, wanted[..., None])[..., 0].transpose(0, 2, 1))


def hedge_broadly(
    targets: Array, gains: Array, tradable: Bools, is_tranche: Bools, limits: Limits
) -> Solution:
    """Hedge equally weighted shocks with portfolio instruments, shaped as `PortfolioGains`."""
    shocks, count, states = gains.shape
    problem = HedgeProblem(
        targets, None, PortfolioGains(gains, tradable, is_tranche, np.arange(count))
    )
    return problem.solve(np.arange(shocks), np.ones((shocks, states)), limits)

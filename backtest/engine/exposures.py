"""A model's shocks as one strategy sees them, and the hedges that follow from them."""

from dataclasses import dataclass

import numpy as np

from backtest.arrays import Array, Bools, Ints, dense, pick
from backtest.compiled import kernel
from backtest.engine import least_squares
from backtest.models.states import Kind, Shocks

_LEAST_WEIGHT = 1e-5  # of the largest, so that a shock is cancelled however unlikely it is


@kernel
def _floored(rate: Array, chosen: Ints) -> Array:
    """The rates of the `chosen` shocks as weights; equal ones where none can happen."""
    weight, largest = np.empty((len(chosen), rate.shape[1])), np.zeros(rate.shape[1])
    for shock in chosen:
        for state in range(len(largest)):
            largest[state] = max(largest[state], rate[shock, state])
    for place, shock in enumerate(chosen):
        for state in range(len(largest)):
            least = _LEAST_WEIGHT * largest[state] if largest[state] > 0 else 1.0
            weight[place, state] = max(rate[shock, state], least)
    return weight


@dataclass(frozen=True)
class Exposures:
    """What can happen next, and what it would do to the tranches and to the strategy's CDS."""

    _shocks: Shocks
    _layout: least_squares.Layout
    _sold: Array  # (tranches, 1, 1)
    _max_position: float
    _damped: list[Bools]  # receives where each answer was damped: (tranches, states)
    _states: Ints | None = None

    def cancel(self, *kinds: Kind) -> Array:
        """The position that cancels the shocks of these kinds.

        Where none does, the rate-weighted least-squares one; where several do, the smallest.
        """
        chosen = np.flatnonzero((self._shocks.pattern.kinds[:, None] == kinds).any(axis=1))
        return self._solve(chosen, _floored(self._shocks.rate, chosen))

    def least_variance(self) -> Array:
        """The position that leaves the least variance per unit of time."""
        return self._solve(np.arange(len(self._shocks.rate)), self._shocks.rate)

    def _solve(self, chosen: Ints, weight: Array) -> Array:
        shocks = self._shocks
        position, damped = least_squares.guarded(
            self._layout, chosen, weight, shocks.tranche, shocks.cds, self._max_position
        )
        if damped.any():
            self._damped.append(pick(damped, self._states))
        if (self._sold < 0).any():
            position *= self._sold
        return pick(position, self._states)

    def _variance(self, position: Array) -> Array:
        """The variance per year that `position` leaves."""
        shocks, rate = self._shocks, self._shocks.rate
        if (self._sold < 0).any():
            position = position * self._sold
        return least_squares.residual_variance(
            self._layout, rate, shocks.tranche, shocks.cds, dense(position)
        )

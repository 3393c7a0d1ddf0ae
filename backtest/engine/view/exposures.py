"""A model's shocks as one strategy sees them, and the hedges that follow from them."""

import numpy as np

from backtest.arrays import Array, Bools, Ints, dense, read_only
from backtest.compiled import kernel
from backtest.engine.view.query import Query
from backtest.models.shocks import Kind, Shocks

_LEAST_WEIGHT = 1e-5  # of the largest, so that a shock is cancelled however unlikely it is


class Exposures:
    """What can happen next, and what it would gain a buyer of protection. Arrays are read-only.

    Shocks are independent. A diffusion is a shock whose rate is its variance rate, and whose gains
    are per unit moved.
    """

    def __init__(self, query: Query, shocks: Shocks) -> None:
        self._query = query
        self._shocks = shocks

    @property
    def kinds(self) -> Ints:
        """The `Kind` of each shock: (shocks,)."""
        return read_only(self._shocks.pattern.kinds)

    @property
    def rates(self) -> Array:
        """How often each shock comes, per year: (shocks, states)."""
        return self._query.show(self._shocks.rate)

    @property
    def tranche_gains(self) -> Array:
        """Return the gain on each tranche, payments included: (shocks, tranches, states)."""
        return self._query.show(self._shocks.tranche[:, self._query.mandate.tranche_rows])

    @property
    def instrument_gains(self) -> Array:
        """Return the gain on each instrument, zero if it is gone: (shocks, instruments, states)."""
        rows = list(self._query.mandate.instrument_rows)
        return self._query.show(self._shocks.gains(rows) * self._query.snapshot.is_live[rows])

    def cancel(self, *kinds: Kind) -> Array:
        """The position (tranches, instruments, states) that cancels the shocks of these kinds.

        Where none does, the rate-weighted least-squares one; where several do, the smallest.
        """
        chosen = np.flatnonzero((self._shocks.pattern.kinds[:, None] == kinds).any(axis=1))
        return self._solve(chosen, _floored(self._shocks.rate, self._sizes(), chosen))

    def _sizes(self) -> Array:
        """Return the sum of each shock's squared gains on the instruments: (shocks, states)."""
        shocks = self._shocks
        pattern = shocks.pattern
        tranches = shocks.tranche.shape[1]
        rows = np.array(self._query.mandate.instrument_rows, dtype=np.int64)
        is_held = np.zeros(len(self._query.mandate.contracts), dtype=bool)
        is_held[rows] = True
        entries = is_held[tranches + pattern.cds]
        sizes = dense(np.square(shocks.tranche[:, rows[rows < tranches]]).sum(axis=1))
        _add_squares(sizes, dense(shocks.cds), pattern.shocks[entries], pattern.rows[entries])
        return sizes

    def least_variance(self) -> Array:
        """The position (tranches, instruments, states) that leaves least variance per year."""
        return self._solve(np.arange(len(self._shocks.rate)), self._shocks.rate)

    def _solve(self, chosen: Ints, weight: Array) -> Array:
        query = self._query
        mandate = query.mandate
        gains = self._shocks.tranche[:, mandate.tranche_rows]
        if mandate.may_use is None:
            problem = self._shocks.problem(
                mandate.contracts,
                dense(gains),
                mandate.instrument_rows,
                lambda: mandate.tradable(query.snapshot),
            )
            position, damped = problem.solve(chosen, weight, mandate.limits)
        else:
            position, damped = self._solve_by_portfolio(gains, chosen, weight)
        query.note_fallback(damped)
        if (mandate.sold < 0).any():
            position *= mandate.sold
        return query.states.take(position)

    def _solve_by_portfolio(self, gains: Array, chosen: Ints, weight: Array) -> tuple[Array, Bools]:
        """Each portfolio's tranches are hedged with its own names."""
        mandate = self._query.mandate
        tradable = mandate.tradable(self._query.snapshot)
        position = np.zeros(tradable.shape)
        damped = np.zeros(tradable.shape[::2], dtype=bool)
        for tranches, hedges in mandate.groups:
            block = np.ix_(tranches, hedges)
            rows = tuple(mandate.instrument_rows[hedge_index] for hedge_index in hedges)
            targets = dense(gains[:, tranches])
            problem = self._shocks.problem(mandate.contracts, targets, rows, tradable[block].copy)
            position[block], damped[tranches] = problem.solve(chosen, weight, mandate.limits)
        return position, damped


@kernel
def _add_squares(sizes: Array, gains: Array, shocks: Ints, rows: Ints) -> None:
    for entry in range(len(shocks)):
        into = sizes[shocks[entry]]
        gain = gains[rows[entry]]
        for state in range(len(into)):
            into[state] += gain[state] ** 2


@kernel
def _floored(rate: Array, sizes: Array, chosen: Ints) -> Array:
    """Return the rates of the `chosen` shocks as weights; equal ones where none can happen.

    An unlikely shock's weight is raised, but never so far that its variance, weight × size, counts
    beside the largest. Rates alone cannot be compared: a diffusion's depends on its unit.
    """
    states = rate.shape[1]
    largest = np.zeros(states)
    variance = np.zeros(states)
    for shock in chosen:
        for state in range(states):
            largest[state] = max(largest[state], rate[shock, state])
            variance[state] = max(variance[state], rate[shock, state] * sizes[shock, state])
    weight = np.empty((len(chosen), states))
    for row, shock in enumerate(chosen):
        for state in range(states):
            least = _LEAST_WEIGHT * largest[state] if largest[state] > 0 else 1.0
            if 0 < _LEAST_WEIGHT * variance[state] < least * sizes[shock, state]:
                least = _LEAST_WEIGHT * variance[state] / sizes[shock, state]
            weight[row, state] = max(rate[shock, state], least)
    return weight

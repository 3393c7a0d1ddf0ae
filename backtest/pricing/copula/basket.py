"""Tranche prices and all their single-name risks under the one-factor Gaussian copula."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from backtest.arrays import Array, Bools, dense, quotient
from backtest.compiled import across_cores
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions
from backtest.pricing.copula import base_tranche, factor
from backtest.pricing.copula.base_tranche import LOST, RECOVERED, Inputs
from backtest.pricing.curves import TODAY, Curves
from backtest.pricing.legs import Legs, TimeGrid, time_grid
from backtest.pricing.recursion import lattice_unit

_LEAST_PROBABILITY = 1e-10  # keeps thresholds finite, and deltas defined for a riskless name
_STEPS_OF_RECOVERY = 4


@dataclass(frozen=True, eq=False)
class Copula:
    """What the model fixes besides correlation.

    Name i loads `loading[i]` × √correlation on the factor. With a `recovery_floor`, recoveries
    fall towards it as the factor worsens.
    """

    loading: Array | None = None
    recovery_floor: float | None = None


@dataclass(frozen=True)
class Correlations:
    """The correlation at each end of each tranche, (tranches, states).

    Where `fitted` is false, no correlation met the quote and the nearest miss stands in.
    """

    attach: Array
    detach: Array
    fitted: Bools

    @classmethod
    def flat(cls, correlation: float | Array, tranches: int, states: int = 1) -> "Correlations":
        values = dense(np.asarray(correlation, dtype=float), (tranches, states))
        return cls(values, values, np.ones(values.shape, dtype=bool))


@dataclass(frozen=True)
class Risks:
    """Risks of the protection buyer's value, per unit of tranche notional.

    The `rows` are the names, or one row for any one name of a pool of equal names.
    """

    legs: Legs
    hazard: Array  # (tranches, rows, pieces, states): derivative in each piece of each curve
    jump: Array  # (tranches, rows, states): the gain, payment included, if the name defaults now
    recovery: Array | None  # (tranches, rows, states): derivative in recovery, hazard held


class Standing(Protocol):
    """When a batch of states is, and what has been lost by then."""

    @property
    def time(self) -> Array: ...
    @property
    def alive(self) -> Bools: ...
    @property
    def loss(self) -> Array: ...
    @property
    def recovered(self) -> Array: ...


@lru_cache(maxsize=64)
def _units(pool: Pool, floor: float | None) -> Array:
    if floor is not None:
        return np.full(2, pool.weights.mean() * (1 - floor) / _STEPS_OF_RECOVERY)
    return np.array([lattice_unit(pool.losses), lattice_unit(pool.weights * pool.recoveries)])


@dataclass(frozen=True, eq=False)
class Basket:
    """A pool in a batch of market states, for tranches of one maturity.

    Strikes stay where the contract puts them; past losses and recoveries use up their room.
    """

    conventions: Conventions
    pool: Pool
    curves: Curves
    maturity: float
    now: Array
    alive: Bools  # (names, states)
    loss: Array
    recovered: Array
    copula: Copula

    @classmethod
    def today(
        cls,
        conventions: Conventions,
        pool: Pool,
        curves: Curves,
        maturity: float,
        copula: Copula | None = None,
    ) -> "Basket":
        credit = CreditStates.intact(pool)
        past = (credit.alive, credit.loss, credit.recovered)
        return cls(conventions, pool, curves, maturity, TODAY, *past, copula or Copula())

    @classmethod
    def at(
        cls,
        conventions: Conventions,
        pool: Pool,
        curves: Curves,
        maturity: float,
        states: Standing,
        copula: Copula,
    ) -> "Basket":
        past = (states.alive, states.loss, states.recovered)
        return cls(conventions, pool, curves, maturity, states.time, *past, copula)

    @property
    def states(self) -> int:
        return len(self.loss)

    @cached_property
    def grid(self) -> TimeGrid:
        return time_grid(self.conventions, self.maturity, self.now)

    @cached_property
    def inputs(self) -> Inputs:
        pool, floor, loading = self.pool, self.copula.recovery_floor, self.copula.loading
        equal = len(self.curves.hazard) == 1 and pool.is_uniform
        equal = equal and floor is None and loading is None
        shape = (len(self.grid.times), 1 if equal else pool.size, self.states)
        probability = -np.expm1(-self.curves.cumulative(self.now, self.grid.times))
        probability = dense(np.broadcast_to(probability, shape).transpose(2, 0, 1))
        bounded = np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        p = ndtri(bounded)
        q = p if floor is None else ndtri(bounded * (1 - pool.recoveries) / (1 - floor))
        return Inputs(
            probability=probability,
            threshold=np.stack([p, q], axis=2),
            alive=np.array(self.alive.T, order="C"),
            past=np.stack([self.loss, self.recovered], axis=1),
            weights=pool.weights,
            recoveries=pool.recoveries,
            loading=np.ones(pool.size) if loading is None else loading,
            units=_units(pool, floor),
            floor=np.nan if floor is None else float(floor),
            equal=equal,
        )

    def weights(self, tranche: Tranche) -> Array:
        """(states, 2, nodes): the time weights of the protection leg and of the annuity."""
        both = np.stack([self.grid.settlement(tranche.funded), self.grid.annuity])
        return dense(both.transpose(2, 0, 1), (self.states, *both.shape[:2]))

    def index_elasticity(self, rows: int) -> Array:
        """∂ log(index spread) / ∂ hazard, to first order: (rows, pieces, states)."""
        spans = self.curves.time_in_pieces(self.now, self.grid.times[-1:])[:, 0]
        weights = self.pool.losses[:, None, None] * spans
        total = (weights * self.curves.hazard * self.alive[:, None]).sum(axis=(0, 1))
        return quotient(weights[:rows], total)

    def legs(self, tranches: Sequence[Tranche], correlations: Correlations) -> Legs:
        return self._value(tranches, correlations, kinds=0)[0]

    def risks(
        self, tranches: Sequence[Tranche], correlations: Correlations, recovery: bool = False
    ) -> Risks:
        """Every name's risks from one adjoint sweep, with the correlations held fixed.

        Recovery risk needs a curve for each name, even where they are all the same.
        """
        assert not (recovery and self.inputs.equal)
        legs, found = self._value(tranches, correlations, kinds=3 if recovery else 2)
        by_hazard = found[:, :, factor.PROBABILITY] * (1 - self.inputs.probability)
        spans = self.curves.time_in_pieces(self.now, self.grid.times)
        spans = np.broadcast_to(spans, (*spans.shape[:2], self.states))
        totals = found.sum(axis=3).transpose(2, 0, 3, 1)
        return Risks(
            legs=legs,
            hazard=np.einsum("tskr,pks->trps", by_hazard, spans),
            jump=totals[factor.JUMP],
            recovery=totals[factor.RECOVERY] if recovery else None,
        )

    def _value(
        self, tranches: Sequence[Tranche], correlations: Correlations, kinds: int
    ) -> tuple[Legs, Array]:
        """The legs, and each node's part of the risks: (tranches, states, kinds, nodes, rows)."""
        states, nodes, rows = self.inputs.probability.shape

        @lru_cache(maxsize=2)  # a tranche's attachment is usually the last one's detachment
        def base(strike: float, correlation: bytes) -> tuple[Array, Array]:
            out, risks = np.zeros((states, 2, nodes)), np.zeros((states, 2, kinds, nodes, rows))
            if strike > 0:
                rho = np.frombuffer(correlation).copy()
                arguments = (self.inputs, float(strike), rho, out, risks)
                across_cores(base_tranche.profiles, states, *arguments)
            return out, risks

        legs = Legs(np.empty((len(tranches), states)), np.empty((len(tranches), states)))
        found = np.empty((len(tranches), states, kinds, nodes, rows))
        for row, tranche in enumerate(tranches):
            lower = base(tranche.attach, correlations.attach[row].tobytes())
            upper = base(tranche.detach, correlations.detach[row].tobytes())
            expected, risks = upper[0] - lower[0], upper[1] - lower[1]
            live = tranche.outstanding(self.loss, self.recovered) > 0
            weights = self.weights(tranche) * (live / tranche.width)[:, None, None]
            protection, annuity = weights[:, 0], weights[:, 1]
            left = tranche.width * (1 - tranche.loss(self.loss))[:, None] - expected.sum(axis=1)
            legs.protection[row] = (protection * expected[:, LOST]).sum(axis=1)
            legs.annuity[row] = (annuity * left).sum(axis=1)
            premium = tranche.coupon * annuity[:, None, :, None]
            found[row] = (protection[:, None, :, None] + premium) * risks[:, LOST]
            found[row] += premium * risks[:, RECOVERED]
        return legs, found

    def expected_loss(self, strike: float, correlation: float) -> float:
        """E[min(further loss by maturity, strike)] in the first state, undiscounted."""
        _, nodes, rows = self.inputs.probability.shape
        out, risks = np.zeros((1, 2, nodes)), np.zeros((1, 2, 0, nodes, rows))
        rho = np.array([correlation], dtype=float)
        base_tranche.profiles(0, 1, self.inputs, float(strike), rho, out, risks)
        return float(out[0, LOST, -1])

    def distribution(self, correlation: float) -> tuple[Array, Array]:
        """The further losses possible by maturity in the first state, and their probabilities."""
        inputs, shape = self.inputs, (2, self.pool.size)
        each = inputs._replace(equal=False)
        base = base_tranche.base_tranche(each, 0, 1.0)
        thresholds = dense(np.broadcast_to(inputs.threshold[0, -1], shape)[:, base.live])
        loading = inputs.loading[base.live] * np.sqrt(correlation)
        probability = factor.distribution(thresholds, loading, base.lost.amounts)
        return np.arange(len(probability), dtype=float) * base.lost.unit, probability

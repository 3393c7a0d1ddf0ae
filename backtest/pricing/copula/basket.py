"""Tranche prices and all their single-name risks under the one-factor Gaussian copula."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from backtest.arrays import Array, Bools, column, dense, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions
from backtest.pricing.copula import base_tranche, factor
from backtest.pricing.copula.amounts import LOST, amounts_of
from backtest.pricing.copula.base_tranche import DEFERRED, WRITTEN_DOWN, Inputs, Slopes
from backtest.pricing.copula.binomial import table_store
from backtest.pricing.copula.conditional import RiskWorkspace, Workspace, workspaces
from backtest.pricing.copula.members import Members, members_of, to_all_names
from backtest.pricing.curves import TODAY, Curves
from backtest.pricing.legs import Legs, TimeGrid, time_grid
from backtest.pricing.vectors import LANES
from backtest.runtime.parallel import across_cores

_LEAST_PROBABILITY = 1e-10  # keeps thresholds finite, and deltas defined for a riskless name
_WORK_PER_THREAD = 2500  # names × nodes
_ENDS = [0, -1]  # of a time grid


@dataclass(frozen=True, eq=False)
class Copula:
    """What the model fixes besides correlation.

    Name i loads `loading[i]` × √correlation on the factor. With a `recovery_floor`, recoveries
    fall towards it as the factor worsens. The `mapping` gives bespoke strikes their correlations,
    and the `extrapolation` says how base correlation goes on below the first quoted strike.
    """

    loading: Array | None = None
    recovery_floor: float | None = None
    mapping: str = "tlp"
    extrapolation: str = "flat"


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

    def by_name(self, alive: Bools) -> "Risks":
        """Return the risks with a row for each name, which is zero for a dead one.

        `alive` is (names, states).
        """
        recovery = None if self.recovery is None else self.recovery * alive
        return Risks(self.legs, self.hazard * alive[:, None], self.jump * alive, recovery)


class PoolStates(Protocol):
    """A batch of states gives its time, and what has been lost by then."""

    @property
    def time(self) -> Array: ...
    @property
    def alive(self) -> Bools: ...
    @property
    def loss(self) -> Array: ...
    @property
    def recovered(self) -> Array: ...
    def borne_by(self, maturity: float) -> "PoolStates": ...


def _left(tranches: Sequence[Tranche], loss: Array, recovered: Array) -> tuple[Array, Array]:
    """Return each tranche's share that is not lost, and that is outstanding: (tranches, states)."""
    return (
        np.array([1 - tranche.loss(loss) for tranche in tranches]),
        np.array([tranche.outstanding(loss, recovered) for tranche in tranches]),
    )


@lru_cache(maxsize=256)
def _left_in_one_state(
    tranches: tuple[Tranche, ...], loss: float, recovered: float
) -> tuple[Array, Array]:
    """Return the same, which on a history changes only with a default."""
    return _left(tranches, np.array([loss]), np.array([recovered]))


@dataclass(frozen=True, eq=False)
class Basket:
    """A pool in a batch of market states, for tranches of one maturity.

    Strikes stay where the contract puts them; past losses and recoveries use up their room. The
    kernels see the pool's members alone, so names that other portfolios hold cost nothing.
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
        states: PoolStates,
        copula: Copula,
    ) -> "Basket":
        states = states.borne_by(maturity)
        past = (states.alive, states.loss, states.recovered)
        return cls(conventions, pool, curves, maturity, states.time, *past, copula)

    @property
    def states(self) -> int:
        return len(self.loss)

    @cached_property
    def grid(self) -> TimeGrid:
        return time_grid(self.conventions, self.maturity, self.now)

    @cached_property
    def _members(self) -> Members:
        return members_of(self.pool, self.curves, self.alive, self.copula.loading)

    @cached_property
    def has_equal_names(self) -> bool:
        is_plain = self.copula.recovery_floor is None and self.copula.loading is None
        return is_plain and len(self._members.curves.hazard) == 1 and self.pool.alone.is_uniform

    @cached_property
    def inputs(self) -> Inputs:
        pool = self.pool.alone
        curves, alive, loading = self._members
        grid = self.grid
        floor = self.copula.recovery_floor
        copies = alive.sum(axis=0, keepdims=True) if self.has_equal_names else alive
        shape = (self.states, len(grid.times), len(copies))
        hazard = curves.cumulative(self.now, grid.times).transpose(2, 0, 1)
        probability = dense(-np.expm1(-hazard), shape)
        bounded = np.minimum(np.maximum(probability, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY)
        threshold = np.empty((self.states, 2, *shape[1:]))
        threshold[:] = ndtri(bounded)[:, None]
        if floor is not None:
            threshold[:, 1] = ndtri(bounded * (1 - pool.recoveries) / (1 - floor))
        weights = np.array([grid.protection, grid.deferred, grid.annuity]).T
        amounts, units = amounts_of(pool, floor)
        return Inputs(
            probability=probability,
            threshold=threshold,
            copies=dense(copies.T),
            past=dense(np.array([self.loss, self.recovered]).T),
            weights=dense(weights, (*shape[:2], 3)),
            amounts=amounts,
            units=units,
            loading=loading,
        )

    def workspace(
        self, strikes: Array, for_risks: bool = False
    ) -> tuple[tuple[Array, Array] | None, Workspace | None, RiskWorkspace | None]:
        """Return what this thread's kernel needs to value `strikes` (strikes, states or 1)."""
        inputs = self.inputs
        if self.has_equal_names:
            counts = np.empty((2, 2, len(self.grid.times) + LANES))
            return (table_store(self.pool.alone.size), counts), None, None
        # A sum is solved for only where its cap lies below the most that it can come to.
        levels = np.array([strikes, 1 - strikes]) - inputs.past.T[:, None]
        most = inputs.amounts["largest"] @ inputs.copies.T
        caps = levels / inputs.units[:, None, None]
        points = int(caps.max(initial=0.0, where=caps < most[:, None])) + 2
        is_random = self.copula.recovery_floor is not None
        return None, *workspaces(inputs.amounts, points, is_random, for_risks)

    @property
    def valuations_per_thread(self) -> int:
        """Return the fewest valuations that are worth handing to another thread.

        A valuation is of one base tranche in one state.
        """
        _, nodes, rows = self.inputs.probability.shape
        return 200 if self.has_equal_names else math.ceil(_WORK_PER_THREAD / (nodes * rows))

    def leg_weights(self, tranches: Sequence[Tranche]) -> Array:
        """Return what each leg of a base tranche adds to these tranches' upfronts: (tranches,
        legs).
        """
        weights = [[not tranche.funded, tranche.funded, tranche.coupon] for tranche in tranches]
        return np.array(weights, dtype=float) / column(tranche.width for tranche in tranches)

    def riskless_annuity(self, tranches: Sequence[Tranche]) -> tuple[Array, Bools]:
        """Return the tranches' annuities with no more defaults, and which tranches are still live.

        The shape is (tranches, states).
        """
        if self.states == 1:
            left, outstanding = _left_in_one_state(
                tuple(tranches), self.loss.item(), self.recovered.item()
            )
        else:
            left, outstanding = _left(tranches, self.loss, self.recovered)
        return left * self.inputs.weights[:, :, WRITTEN_DOWN].sum(axis=1), outstanding > 0

    def index_elasticity(self, rows: int) -> Array:
        """Return ∂ log(index spread) / ∂ hazard, to first order: (rows, pieces, states)."""
        spans = self.curves.time_in_pieces(self.now, self.grid.times[-1:])[:, 0]
        weights = self.pool.losses[:, None, None] * spans
        total = (weights * self.curves.hazard * self.alive[:, None]).sum(axis=(0, 1))
        return quotient(weights[:rows], total)

    def legs(self, tranches: Sequence[Tranche], correlations: Correlations) -> Legs:
        return self._value(tranches, correlations, effects=0)[0]

    def risks(
        self, tranches: Sequence[Tranche], correlations: Correlations, recovery: bool = False
    ) -> Risks:
        """Return every name's risks from one adjoint sweep, with the correlations held fixed.

        Recovery risk needs a curve for each name, even where they are all the same.
        """
        assert not (recovery and self.has_equal_names)
        legs, effects = self._value(tranches, correlations, effects=3 if recovery else 2)
        pieces = self.curves.hazard.shape[1]
        return Risks(
            legs=legs,
            hazard=effects[:, :, :pieces],
            jump=effects[:, :, pieces],
            recovery=effects[:, :, -1] if recovery else None,
        )

    def _value(
        self, tranches: Sequence[Tranche], correlations: Correlations, effects: int
    ) -> tuple[Legs, Array]:
        """Return the legs, and the risks (tranches, rows, risks, states) as in `Slopes`."""
        # A tranche's attachment is usually another's detachment, and is valued once.
        row_of_base: dict[tuple[float, bytes], int] = {}
        lower = []
        upper = []
        for tranche, attach, detach in zip(
            tranches, correlations.attach, correlations.detach, strict=False
        ):
            lower.append(
                row_of_base.setdefault((tranche.attach, attach.tobytes()), len(row_of_base))
            )
            upper.append(
                row_of_base.setdefault((tranche.detach, detach.tobytes()), len(row_of_base))
            )
        strikes = column(strike for strike, _ in row_of_base)
        at_strikes = np.array([np.frombuffer(end) for _, end in row_of_base])
        bases, base_risks = self._bases(strikes, at_strikes, effects)

        riskless, live = self.riskless_annuity(tranches)
        weights = self.leg_weights(tranches)[:, None] * live[:, :, None]
        slices = bases[upper] - bases[lower]
        protection = (weights * slices)[:, :, :WRITTEN_DOWN].sum(axis=2)
        written_down = slices[:, :, WRITTEN_DOWN] / column(tranche.width for tranche in tranches)
        legs = Legs(protection, (riskless - written_down) * live)
        if not effects:
            return legs, base_risks
        risks = (weights[..., None, None] * (base_risks[upper] - base_risks[lower])).sum(axis=2)
        return legs, dense(risks.transpose(0, 3, 2, 1))

    @cached_property
    def _at_maturity(self) -> Inputs:
        """Return the inputs with two nodes, now and the maturity.

        The only leg is the undiscounted loss at maturity.
        """
        inputs = self.inputs
        weights = np.zeros((self.states, 2, 3))
        weights[:, 1, DEFERRED] = 1.0
        return inputs._replace(
            probability=dense(inputs.probability[:, _ENDS]),
            threshold=dense(inputs.threshold[:, :, _ENDS]),
            weights=weights,
        )

    def _bases(
        self, strikes: Array, correlations: Array, effects: int, at_maturity: bool = False
    ) -> tuple[Array, Array]:
        """Return base tranches' legs (strikes, states, legs), and their risks as in `Slopes`.

        The `strikes` and the `correlations` are (strikes, states or 1).
        """
        inputs = self._at_maturity if at_maturity else self.inputs
        states, nodes, rows = inputs.probability.shape
        pieces = self.curves.hazard.shape[1]
        legs = np.empty((len(strikes), states, 3))
        ends = (dense(strikes, legs.shape[:2]), dense(correlations, legs.shape[:2]))
        risks = np.zeros((*legs.shape, pieces + effects - 1 if effects else 0, rows))
        if effects:
            times = self.grid.times[_ENDS] if at_maturity else self.grid.times
            spans = dense(self.curves.time_in_pieces(self.now, times).T, (states, nodes, pieces))

        def fill(first: int, stride: int) -> None:
            slopes = Slopes(spans, np.empty((effects, rows)), risks) if effects else None
            work = self.workspace(strikes, effects > 0)
            base_tranche.fill_all(first, stride, inputs, *work, *ends, legs, slopes)

        per_thread = self.valuations_per_thread * (len(self.grid.times) // nodes)
        across_cores(fill, len(strikes) * states, per_thread)
        return legs, to_all_names(risks, self.pool, self.alive) if effects else risks

    def base_losses(self, strikes: Array, correlations: Array) -> Array:
        """Return what the tranche from zero to each strike is still expected to lose, undiscounted.

        It is a share of the pool. All three are (strikes, states).
        """
        return self._bases(strikes, correlations, 0, at_maturity=True)[0][:, :, DEFERRED]

    def base_loss_risks(self, strikes: Array, correlations: Array, recovery: bool) -> Array:
        """Return their risks, as `Slopes` lists them: (strikes, rows, risks, states)."""
        _, risks = self._bases(strikes, correlations, 3 if recovery else 2, at_maturity=True)
        return risks[:, :, DEFERRED].transpose(0, 3, 2, 1)

    def expected_loss(self, strike: ArrayLike, correlation: ArrayLike) -> Array:
        """Return `base_losses` in the first state, in the shape of `strike`."""
        strikes = np.array(strike, dtype=float)
        correlations = np.reshape(correlation, (-1, 1)).astype(float)
        return self.base_losses(strikes.reshape(-1, 1), correlations)[:, 0].reshape(strikes.shape)

    def distribution(self, correlation: float) -> tuple[Array, Array]:
        """Return the further losses possible by maturity in the first state, and their chances."""
        inputs = self.inputs
        alive = dense(self._members.alive[:, 0])
        amounts = inputs.amounts[LOST]
        points = int(alive @ (amounts["low"] + amounts["width"] - 1)) + 1
        work, _ = workspaces(inputs.amounts, points, self.copula.recovery_floor is not None, False)
        thresholds = dense(inputs.threshold[0, :, -1], (2, len(alive)))
        probability = np.zeros(points)
        factor.distribution(
            thresholds, inputs.loading, alive, amounts, float(correlation), work, probability
        )
        return np.arange(points, dtype=float) * inputs.units[LOST], probability

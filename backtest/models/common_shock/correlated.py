"""Common shocks whose names' factors are correlated.

Correlation ρ changes no single name's value, but it does change a tranche's. Let V be a leg's value
under independent factors, which is known exactly. Under correlated ones V drifts, at

    ½ ρ Σ over i ≠ j of sᵢ sⱼ ∂²V/∂xᵢ∂xⱼ,    where sᵢ is the volatility of the factor xᵢ,

and the true value is V plus the expected discounted drift until maturity (Feynman and Kac). A pilot
of paths gives that drift along each, and a regression on the state gives its expectation. The drift
holds none of the noise of the defaults themselves, so a small pilot is enough.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.models.capabilities import TrueShocks
from backtest.models.common_shock.intensities import Factors, Intensities
from backtest.models.common_shock.tranches import value_tranches
from backtest.models.common_shock.world import CommonShockWorld
from backtest.models.paths import Block, Paths, Sampling
from backtest.models.states import States, Valuation
from backtest.pricing.estimates import Estimate
from backtest.pricing.legs import Legs
from backtest.runtime.parallel import SolvedOnce, map_across_cores

# Prices and marks are part of the model, and must not move with a run's seed.
_PRICING_SEED = 0
_PILOT_SEED = 2**64  # above any seed of a run

_STEPS = 32  # from the start to maturity, at each of which the pilot is valued
_BUMP = 0.03  # the square root of the years of diffusion that stand for its derivative
_POWERS = [powers for powers in itertools.product(range(4), repeat=4) if sum(powers) <= 3]
_RIDGE = 1e-6


class Corrections(NamedTuple):
    """What correlation adds to the two legs of some tranches of one maturity."""

    times: Array  # (steps + 1,)
    coefficients: Array  # of the features: (steps + 1, 2, tranches, features)

    def at(self, time: Array, features: Array) -> Array:
        """Return the corrections to both legs, linear in time: (2, tranches, states).

        `features` is (tranches, features, states).
        """
        fractional_row = np.interp(time, self.times, np.arange(len(self.times)))
        earlier = np.minimum(fractional_row.astype(np.int64), len(self.times) - 2)
        share = (fractional_row - earlier)[:, None, None, None]
        by_state = (1 - share) * self.coefficients[earlier] + share * self.coefficients[earlier + 1]
        return (by_state.transpose(1, 2, 3, 0) * features).sum(axis=2)


class CorrelatedShockWorld(CommonShockWorld):
    """Its shocks, and so its hedge ratios, are those of independent factors."""

    lacks = (TrueShocks,)

    def __init__(
        self, conventions: Conventions, pool: Pool, intensities: Intensities, factors: Factors
    ) -> None:
        super().__init__(conventions, pool, intensities, factors)
        self._factors = factors
        self._independent = CommonShockWorld(conventions, pool, intensities, factors)
        self._estimates: dict[tuple[Tranche, ...], Estimate] = {}
        self._corrections = SolvedOnce[tuple[Tranche, ...], Corrections]()

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        independent = self._independent.value(contracts, states, shocks)
        protection = independent.legs.protection.copy()
        annuity = independent.legs.annuity.copy()
        for rows in contracts.tranches_by_maturity.values():
            tranches = _bare([contracts.tranches[row] for row in rows])
            features = self._features(tranches, states, protection[rows])
            added = self._fitted(tranches).at(states.time, features)
            # Far from the pilot's states a regression could overshoot, and give a leg below zero.
            protection[rows] = np.maximum(protection[rows] + added[0], 0.0)
            annuity[rows] = np.maximum(annuity[rows] + added[1], annuity[rows] / 2)
        return Valuation(Legs(protection, annuity), independent.shocks)

    def _features(self, tranches: Sequence[Tranche], states: States, protection: Array) -> Array:
        """Return powers of four numbers between zero and one: (tranches, features, states).

        They say how much of a tranche is expected to be lost, how the pool's expected loss compares
        with the room left below its detachment, how much of that room has gone, and how evenly
        the risk is spread among the names.
        """
        maturity = np.array([tranches[0].maturity])
        span = self._factors.read(maturity)[0] - self._factors.read(states.time)[0]
        fixed, per_factor = self._factors.process.exponents(np.maximum(span, 0.0))
        chances = -np.expm1(-fixed - per_factor * states.factor) * states.alive
        to_come = np.einsum("n,ns->s", self.pool.losses, chances)
        evenness = quotient(chances.mean(axis=0) ** 2, (chances**2).mean(axis=0))
        features = []
        for tranche, own_protection in zip(tranches, protection, strict=True):
            outstanding = tranche.outstanding(states.loss, states.recovered)
            room = np.maximum(tranche.detach - states.loss, 0.0)
            expected = np.cbrt(quotient(own_protection, outstanding).clip(0.0, 1.0))
            pressure = quotient(to_come, to_come + room)
            used = 1 - room / tranche.detach
            at_risk = outstanding * np.sqrt(pressure)
            by_power = np.stack([expected, pressure, used, evenness]) ** np.arange(4)[:, None, None]
            features.append(at_risk * by_power[_POWERS, np.arange(4)].prod(axis=1))
        return np.array(features)

    def _fitted(self, tranches: tuple[Tranche, ...]) -> Corrections:
        return self._corrections.get(tranches, lambda: self._fit(tranches))

    def _fit(self, tranches: tuple[Tranche, ...]) -> Corrections:
        maturity = tranches[0].maturity
        times = np.linspace(0.0, maturity, _STEPS + 1)
        paths = self._pilot(times)
        discount = self.conventions.curve.discount(times)
        to_come = np.zeros((2, len(tranches), len(paths)))
        later_drift = np.zeros_like(to_come)
        coefficients = np.zeros((len(times), 2, len(tranches), len(_POWERS)))
        for step in reversed(range(_STEPS)):
            time = times[step : step + 1]
            states = States(time, paths.factor[step], paths.credit, paths.pattern_at(time.item()))
            protection, drift = self._drift(tranches, states, np.random.default_rng(step))
            drift *= discount[step]
            to_come += (drift + later_drift) / 2 * (maturity / _STEPS)
            later_drift = drift
            for row, features in enumerate(self._features(tranches, states, protection)):
                coefficients[step, :, row] = _regressed(to_come[:, row] / discount[step], features)
        return Corrections(times, coefficients)

    def _pilot(self, times: Array) -> Paths:
        count = min(max(200_000 // self.pool.size, 2000), 10_000)
        blocks = math.ceil(count / self.block)
        draws = [
            self.draw(Block(Sampling(_PILOT_SEED), number, self.block, times[-1]), times)
            for number in range(blocks)
        ]
        return Paths.join(draws, times, np.arange(blocks * self.block), self.pool, False)

    def _drift(
        self, tranches: tuple[Tranche, ...], states: States, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return the independent protection legs, and both legs' drift: (2, tranches, states).

        Moving all factors together gives the sum over all i and j. Moving them with random signs
        gives, on average, the sum over i = j alone.
        """
        process = self._factors.process
        pace = self._factors.read(states.time)[1]
        together = _BUMP * process.volatility * np.sqrt(states.factor * pace)
        apart = together * rng.choice([-1.0, 1.0], together.shape)
        bumps = (together, -together, apart, -apart)

        def bumped(bump_index: int) -> Array:
            moved = replace(states, factor=states.factor + bumps[bump_index])
            legs = self._independent.value(Contracts(tranches), moved).legs
            return np.stack([legs.protection, legs.annuity])

        up, down, scattered, mirrored = map_across_cores(bumped, range(len(bumps)))
        curvature = (up + down - scattered - mirrored) / _BUMP**2
        return (scattered[0] + mirrored[0]) / 2, process.correlation / 2 * curvature

    def opening_legs(self, tranches: Sequence[Tranche]) -> Legs:
        return self.opening_estimate(tranches).legs

    def opening_estimate(self, tranches: Sequence[Tranche]) -> Estimate:
        """Return today's legs, by Monte Carlo.

        Given the factors' paths the recursion is exact. The same normals left uncorrelated are the
        control variate, whose mean is known.
        """
        bare = _bare(tranches)
        if bare not in self._estimates:
            rng = np.random.default_rng(_PRICING_SEED)
            batches = min(max(4000 // self.pool.size, 8), 200)
            gaps = np.concatenate([self._gaps(bare, rng) for _ in range(batches)], axis=-1)
            known = self._independent.opening_legs(bare)
            self._estimates[bare] = Estimate.of(gaps + np.stack([known.protection, known.annuity]))
        return self._estimates[bare]

    def _gaps(self, tranches: Sequence[Tranche], rng: np.random.Generator) -> Array:
        """Return the legs on correlated paths less those on independent: (2, tranches, paths)."""
        process = self._factors.process
        states = self._pricing_states
        gaps = np.zeros((2, len(tranches), len(states)))
        for maturity, rows in Contracts(tuple(tranches)).tranches_by_maturity.items():
            outlook = self.outlook(maturity, self.today())
            nodes = np.linspace(0.0, maturity, 3 * len(outlook.grid.times) - 2)
            clock = self._factors.read(nodes)[0].T
            normals = rng.standard_normal((len(nodes) - 1, self.pool.size, len(states)))
            chosen = [tranches[row] for row in rows]
            for sign, moves in ((1, process.correlate(normals)), (-1, normals)):
                survival = np.exp(-process.evolve(moves, clock).integral[::3])
                given = outlook._replace(survival=survival)
                legs, _ = value_tranches(self.pool, self.terms, chosen, states, given, False)
                gaps[:, rows] += sign * np.stack([legs.protection, legs.annuity])
        return gaps

    @cached_property
    def _pricing_states(self) -> States:
        return self.today().at(np.zeros(250, np.int64))


def _bare(tranches: Sequence[Tranche]) -> tuple[Tranche, ...]:
    """Return the tranches with only the terms that their legs depend on."""
    return tuple(
        Tranche(tranche.attach, tranche.detach, tranche.maturity, funded=tranche.funded)
        for tranche in tranches
    )


def _regressed(targets: Array, features: Array) -> Array:
    """Regress `targets` (2, paths) on `features` (features, paths), with a ridge.

    Return the coefficients: (2, features).
    """
    moments = np.einsum("fp,gp->fg", features, features)
    ridge = (_RIDGE * moments[0, 0] + 1e-300) * np.eye(len(features))
    return np.linalg.solve(moments + ridge, np.einsum("fp,lp->fl", features, targets)).T

"""Common shocks whose names' factors are correlated.

Correlation ρ changes no single name's value, but it does change a tranche's. Let V be a leg's value
under independent factors, which is known exactly. Under correlated ones V drifts, at

    ½ ρ Σ over i ≠ j of sᵢ sⱼ ∂²V/∂xᵢ∂xⱼ,    where sᵢ is the volatility of the factor xᵢ,

and the true value is V plus the expected discounted drift until maturity (Feynman and Kac). A pilot
of paths gives that drift along each, and a regression on the state gives its expectation. The drift
holds none of the noise of the defaults themselves, so a small pilot is enough.

The shocks are those of these marks: each gain includes the change in the regressed part.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.arrays import Array, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.models.common_shock.corrections import POWERS, Corrections, PoolSummary
from backtest.models.common_shock.covariance import correlate, shared_shocks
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
_NUDGE = 1e-7  # the move of a factor that stands for a derivative of the correction
_RIDGE = 1e-6
_TABLES_BY_SHOCK = 24  # arrays of shape (shocks, states) that the corrections' gains hold at once


class CorrelatedShockWorld(CommonShockWorld):
    """Its marks and shocks are those of independent factors, corrected for the correlation."""

    def __init__(
        self, conventions: Conventions, pool: Pool, intensities: Intensities, factors: Factors
    ) -> None:
        super().__init__(conventions, pool, intensities, factors)
        self._factors = factors
        self._independent = CommonShockWorld(conventions, pool, intensities, factors)
        self._estimates: dict[tuple[Tranche, ...], Estimate] = {}
        self._corrections = SolvedOnce[tuple[Tranche, ...], Corrections]()

    def working_bytes(self, states: int, years: float) -> int:
        size = self.pool.size
        by_shock = _TABLES_BY_SHOCK * (2 * size + len(self.intensities.groups))
        shared = 2 * size * shared_shocks(size, self._factors.process.correlation)
        return super().working_bytes(states, years) + 8 * states * (by_shock + shared)

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        independent = self._independent.value(contracts, states, shocks)
        protection = independent.legs.protection.copy()
        annuity = independent.legs.annuity.copy()
        listed = independent.shocks
        for maturity, rows in contracts.tranches_by_maturity.items():
            tranches = [contracts.tranches[row] for row in rows]
            if listed is not None:
                legs = Legs(protection[rows], annuity[rows])
                gains = listed.tranche[:, rows]
                listed.tranche[:, rows] = gains + self._added_gains(tranches, states, legs, gains)
            corrections = self._fitted(_bare(tranches))
            pool = self._summary(maturity, states)
            for column, row in enumerate(rows):
                legs = Legs(protection[[row]], annuity[[row]])
                added = corrections.added(column, states.time, pool, legs)
                protection[row] += added.protection[0]
                annuity[row] += added.annuity[0]
        if listed is not None:
            listed = correlate(listed, self.pool.size, self._factors.process.correlation)
        return Valuation(Legs(protection, annuity), listed)

    def _added_gains(
        self, tranches: Sequence[Tranche], states: States, legs: Legs, gains: Array
    ) -> Array:
        """Return the corrections' gains, from the independent `legs` and their `gains`.

        Both sets of gains are (shocks, tranches, states). The same tranches without coupons tell
        the protection leg's part of a gain from the annuity's.
        """
        bare = Contracts(_bare(tranches))
        without_coupons = self._independent.value(bare, states, shocks=True).shocks
        assert without_coupons is not None
        corrections = self._fitted(bare.tranches)
        before = self._summary(tranches[0].maturity, states)
        after = self._after_shocks(before, tranches[0].maturity, states)
        size = np.ones((len(gains), 1))
        size[-self.pool.size :] = _NUDGE
        today = self.conventions.curve.discount(states.time)
        delay = bare.settlement(self.conventions, states.time) / today
        added = np.empty_like(gains)
        for row, tranche in enumerate(tranches):
            on_protection = size * without_coupons.tranche[:, row]
            on_premium = on_protection - size * gains[:, row]
            paid = delay[row] * (tranche.loss(after.loss) - tranche.loss(before.loss))
            now = Legs(legs.protection[[row]], legs.annuity[[row]])
            then = Legs(
                now.protection + on_protection - paid,
                now.annuity + quotient(on_premium, np.array(tranche.coupon)),
            )
            old = corrections.added(row, states.time, before, now).upfront(tranche.coupon)
            new = corrections.added(row, states.time, after, then).upfront(tranche.coupon)
            added[:, row] = (new - old) / size
        return added

    def _chances(self, maturity: float, states: States) -> tuple[Array, Array]:
        """Return each live name's chance of its own shock by `maturity`, and its slope.

        The slope is in the name's factor. Both are (names, states).
        """
        span = self._factors.read(np.array([maturity]))[0] - self._factors.read(states.time)[0]
        fixed, per_factor = self._factors.process.exponents(np.maximum(span, 0.0))
        chances = -np.expm1(-fixed - per_factor * states.factor)
        return chances * states.alive, per_factor * (1 - chances) * states.alive

    def _summary(self, maturity: float, states: States) -> PoolSummary:
        chances = self._chances(maturity, states)[0]
        return PoolSummary(
            loss=states.loss[None],
            recovered=states.recovered[None],
            loss_to_come=np.einsum("n,ns->s", self.pool.losses, chances)[None],
            mean_chance=chances.mean(axis=0, keepdims=True),
            mean_square_chance=(chances**2).mean(axis=0, keepdims=True),
        )

    def _after_shocks(self, before: PoolSummary, maturity: float, states: States) -> PoolSummary:
        """Return the pool after each name's default, each group's, and a nudge to each factor."""
        pool = self.pool
        chances, slopes = self._chances(maturity, states)
        nudges = _NUDGE * slopes
        unmoved = np.zeros_like(nudges)

        def change(on_default: Array, on_nudge: Array) -> Array:
            of_groups = np.einsum("gn,ns->gs", self.intensities.members, on_default)
            return np.concatenate([on_default, of_groups, on_nudge])

        losses = pool.losses[:, None]
        lost = change(losses * states.alive, unmoved)
        if (shortfalls := self.intensities.shortfalls) is not None:
            extra = np.einsum("gn,n,ns->gs", shortfalls.extra, pool.weights, states.alive)
            lost[pool.size : -pool.size] += extra
        changes = PoolSummary(
            loss=lost,
            recovered=change(pool.weights[:, None] * states.alive, unmoved) - lost,
            loss_to_come=change(-losses * chances, losses * nudges),
            mean_chance=change(-chances, nudges) / pool.size,
            mean_square_chance=change(-(chances**2), 2 * chances * nudges) / pool.size,
        )
        return PoolSummary(*map(np.add, before, changes))

    def _fitted(self, tranches: tuple[Tranche, ...]) -> Corrections:
        return self._corrections.get(tranches, lambda: self._fit(tranches))

    def _fit(self, tranches: tuple[Tranche, ...]) -> Corrections:
        maturity = tranches[0].maturity
        times = np.linspace(0.0, maturity, _STEPS + 1)
        paths = self._pilot(times)
        discount = self.conventions.curve.discount(times)
        to_come = np.zeros((2, len(tranches), len(paths)))
        later_drift = np.zeros_like(to_come)
        coefficients = np.zeros((len(times), 2, len(tranches), len(POWERS)))
        for step in reversed(range(_STEPS)):
            time = times[step : step + 1]
            states = States(time, paths.factor[step], paths.credit, paths.pattern_at(time.item()))
            protection, drift = self._drift(tranches, states, np.random.default_rng(step))
            drift *= discount[step]
            to_come += (drift + later_drift) / 2 * (maturity / _STEPS)
            later_drift = drift
            pool = self._summary(maturity, states)
            for row, tranche in enumerate(tranches):
                features = pool.features(tranche, protection[[row]])
                # At the start all paths share one state, which gives a level but no slopes.
                slopes = coefficients[1, :, row] * (step == 0)
                targets = to_come[:, row] / discount[step] - np.einsum(
                    "lf,fp->lp", slopes, features
                )
                free = len(features) if step else 1
                coefficients[step, :, row] = slopes
                coefficients[step, :, row, :free] += _regressed(targets, features[:free])
        return Corrections(tranches, times, coefficients)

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

"""The common-shock model of Bielecki, Cousin, Crépey and Herbertsson, as a world.

A name defaults at the first of its own shock and the shocks of the groups that it belongs to. The
factor is each name's square-root process; without spread risk, one multiple of all intensities,
which only a script moves.
"""

from collections.abc import Sequence

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.models.common_shock.intensities import Intensities, OwnFactors
from backtest.models.common_shock.terms import terms_of
from backtest.models.common_shock.tranches import Outlook, value_tranches
from backtest.models.paths import Block, Draw, constant_factor
from backtest.models.shocks import Shocks
from backtest.models.single_names import NameValues
from backtest.models.square_root import brownian_steps
from backtest.models.states import States, Valuation
from backtest.models.world import World
from backtest.pricing.curves import TODAY, Curves
from backtest.pricing.estimates import Estimate, deaths
from backtest.pricing.legs import Legs, integrate, time_grid

_BOOSTS = (1.0, 3.0, 10.0)
_PRICING_SEED = 0  # the entry price is part of the model, and must not move with a run's seed


class CommonShockWorld(World):
    def __init__(
        self,
        conventions: Conventions,
        pool: Pool,
        intensities: Intensities,
        factors: OwnFactors | None = None,
    ) -> None:
        start = np.ones((1, 1)) if factors is None else factors.process.start
        super().__init__(conventions, pool, start)
        self.intensities, self.factors = intensities, factors
        self.terms = terms_of(intensities.groups, pool.size)
        self.chunk = self.block * min(max(1250 // pool.size, 1), 100)
        self._estimates: dict[tuple[Tranche, ...], Estimate] = {}

    @property
    def is_correlated(self) -> bool:
        """If so, marks and ratios are approximate: they take the factors as independent."""
        return self.factors is not None and self.factors.process.correlation != 0

    def draw(self, block: Block, dates: Array) -> Draw:
        shared, premium = self.intensities.shared, block.sampling.risk_premium
        own = block.stream(0).standard_exponential((block.size, self.pool.size)).T * premium
        clocks = block.stream(4).standard_exponential((len(shared.hazard), block.size))
        clocks *= premium / block.boosts(_BOOSTS)
        fired, room = (
            shared.time_to_reach(clocks),
            shared.cumulative(TODAY, TODAY[None] + block.horizon),
        )
        exposure = np.minimum(clocks, room[0]).sum(axis=0) / premium
        weight = block.weights(_BOOSTS, (clocks < room[0]).sum(axis=0), exposure)
        if self.factors is None:
            times = self.intensities.own.time_to_reach(own)
        else:
            nodes, normals, at_dates = brownian_steps(block, dates, self.pool.size)
            process, clock = self.factors.process, self.factors.read(nodes)[0].T
            paths = process.evolve(process.correlate(normals), clock)
            times = paths.default_times(nodes, own)
        for group, time in zip(self.intensities.groups, fired, strict=True):
            times[list(group)] = np.minimum(times[list(group)], time)
        path, time, name = deaths(times, block.horizon)
        if self.factors is None:
            factor, then = constant_factor(self.start, len(dates), block.size, len(path))
        else:
            factor, then = paths.level[at_dates], paths.between(nodes, path, time, block.stream(3))
        return Draw(factor, path, time, name, then, weight)

    def _multiple(self, states: States) -> Array:
        """Of the deterministic intensities."""
        if self.factors is not None:
            return np.ones(1)
        return states.factor[0] if np.ptp(states.factor) else states.factor[0, :1]

    def _outlook(self, maturity: float, states: States) -> Outlook:
        per_year = 4 if self.factors is None else self.factors.process.nodes_a_year
        grid, multiple = (
            time_grid(self.conventions, maturity, states.time, per_year),
            self._multiple(states),
        )
        now = grid.times[0]
        if self.factors is None:
            hazard = self.intensities.own.cumulative(now, grid.times) * multiple
            duration = (grid.times - now)[:, None].repeat(self.pool.size, axis=1)
        else:
            clock = self.factors.read(grid.times)[0]
            hazard, duration = self.factors.process.exponents(clock - clock[0])
            hazard = hazard + duration * states.factor
        shared = self.intensities.shared.cumulative(now, grid.times) * multiple
        return Outlook(grid, np.exp(-hazard), duration, shared)

    def _name_legs(self, outlook: Outlook, slopes: bool) -> list[Legs]:
        """Each name's CDS, and if asked its derivative in the name's own factor."""
        shared = np.einsum("gn,kgs->kns", self.intensities.members, outlook.group_hazard)
        survival, grid = outlook.survival * np.exp(-shared), outlook.grid
        severity = 1 - self.pool.recoveries[:, None]
        cases = [(1 - survival, survival)]
        if slopes:
            cases.append((rise := survival * outlook.duration, -rise))
        return [
            Legs(severity * integrate(grid.protection, dead), integrate(grid.annuity, alive))
            for dead, alive in cases
        ]

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        ends, size = [tranche.maturity for tranche in contracts.tranches], self.pool.size
        outlooks = {
            end: self._outlook(end, states) for end in {*ends, *contracts.cds_maturities[0]}
        }
        legs = np.empty((2, len(ends), len(states)))
        gains = np.empty(((2 * size + len(self.terms.joined)) * shocks, len(ends), len(states)))
        for end, rows in contracts.tranches_by_maturity.items():
            tranches = [contracts.tranches[row] for row in rows]
            found, gains[:, rows] = value_tranches(
                self.pool, self.terms, tranches, states, outlooks[end], shocks
            )
            legs[:, rows] = found.protection, found.annuity
        by_name = [self._name_legs(outlooks[end], shocks) for end in contracts.cds_maturities[0]]
        names = NameValues(contracts, self.pool, states.alive, [each[0] for each in by_name])
        cds = names.cds_legs()
        if not shocks:
            return Valuation(Legs.stack(Legs(*legs), cds))
        on_cds = names.gains(cds, self.intensities.groups, [each[1] for each in by_name])
        return Valuation(Legs.stack(Legs(*legs), cds), Shocks(self._rates(states), gains, *on_cds))

    def _rates(self, states: States) -> Array:
        """Without spread risk, spread shocks are parallel rises that never happen."""
        multiple, alive = self._multiple(states), states.alive
        if self.factors is None:
            own, variance = self.intensities.own.rate(states.time) * multiple * alive, 0.0 * alive
        else:
            own = self.factors.read(states.time)[1] * states.factor * alive
            variance = self.factors.process.volatility**2 * own
        shared = self.intensities.shared.rate(states.time) * multiple
        return np.concatenate([own, np.broadcast_to(shared, (len(shared), len(states))), variance])

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        if self.factors is not None:
            return super().quoted_curves(states, maturity)
        total = self.intensities.total
        is_equal = self.pool.is_uniform and np.ptp(total.hazard, axis=0).max() < 1e-15
        hazard = total.hazard[:1] if is_equal else total.hazard  # one row is far quicker to price
        return total.with_hazard(hazard * self._multiple(states))

    def opening_legs(self, tranches: Sequence[Tranche]) -> Legs:
        if not self.is_correlated:
            return super().opening_legs(tranches)
        return self.opening_estimate(tranches).legs

    def opening_estimate(self, tranches: Sequence[Tranche]) -> Estimate:
        """Today's legs under correlated factors, by Monte Carlo.

        Given the factors' paths the recursion is exact. The same normals left uncorrelated are the
        control variate, whose mean is the mark.
        """
        key = tuple(Tranche(t.attach, t.detach, t.maturity, funded=t.funded) for t in tranches)
        if key not in self._estimates:
            rng, count = np.random.default_rng(_PRICING_SEED), 250
            batches = min(max(4000 // self.pool.size, 8), 200)
            gaps = np.concatenate([self._gaps(key, rng, count) for _ in range(batches)], axis=-1)
            mark = super().opening_legs(key)
            self._estimates[key] = Estimate.of(gaps + np.stack([mark.protection, mark.annuity]))
        return self._estimates[key]

    def _gaps(self, tranches: Sequence[Tranche], rng: np.random.Generator, count: int) -> Array:
        assert self.factors is not None
        process, today = self.factors.process, self.today()
        states, out = today.at(np.zeros(count, np.int64)), np.zeros((2, len(tranches), count))
        for end, rows in Contracts(tuple(tranches)).tranches_by_maturity.items():
            outlook = self._outlook(end, today)
            nodes = np.linspace(0.0, end, 3 * len(outlook.grid.times) - 2)
            clock = self.factors.read(nodes)[0].T
            normals = rng.standard_normal((len(nodes) - 1, self.pool.size, count))
            for sign, moves in ((1, process.correlate(normals)), (-1, normals)):
                given = outlook._replace(
                    survival=np.exp(-process.evolve(moves, clock).integral[::3])
                )
                chosen = [tranches[row] for row in rows]
                legs, _ = value_tranches(self.pool, self.terms, chosen, states, given, False)
                out[:, rows] += sign * np.stack([legs.protection, legs.annuity])
        return out

    def loss_distribution(self, maturity: float) -> tuple[Array, Array]:
        """Pool losses one average default apart, and their chances by `maturity`, as marked."""
        step = float(self.pool.losses.mean())
        losses = self.pool.past_loss + step * np.arange(self.pool.size + 1, dtype=float)
        thin = [Tranche(low, low + step, maturity, funded=True) for low in losses[:-1].tolist()]
        groups = (Contracts(tuple(thin[start : start + 25])) for start in range(0, len(thin), 25))
        tail = np.concatenate([self.value(b, self.today()).legs.protection[:, 0] for b in groups])
        tail /= self.conventions.curve.discount(maturity)
        # Rounding leaves a few chances of −1e-16.
        return losses, np.maximum(-np.diff(tail, prepend=1.0, append=0.0), 0.0)

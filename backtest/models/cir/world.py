"""Two names with correlated square-root intensities, as a world."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from backtest.arrays import Array, dense
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.models.capabilities import ImportanceSampling, TrueShocks
from backtest.models.cir import recipes
from backtest.models.cir.joint import NO_EXCESS, Excess, JointSurvival
from backtest.models.cir.recipes import BOTH, CERTAIN, DEFERRED, FIRST, SECOND, SHOCKS, Recipe
from backtest.models.cir.sums import Nodes, evaluate, share_motion
from backtest.models.paths import Block, Draw
from backtest.models.shocks import Shocks
from backtest.models.square_root import SquareRoot, brownian_steps
from backtest.models.states import States, Valuation
from backtest.models.steerable import Steerable
from backtest.pricing.estimates import deaths
from backtest.pricing.legs import Legs, time_grid

_BOOSTS = (1.0, 2.0, 4.0)
_LEAST_INTENSITY = 1e-6  # at zero every rate vanishes, and a hedge is the limit from above


class CirWorld(Steerable, TrueShocks, ImportanceSampling):
    block = 500
    chunk = 12_500

    def __init__(
        self, conventions: Conventions, pool: Pool, process: SquareRoot, horizon: float
    ) -> None:
        super().__init__(conventions, pool, process.start)
        self.process = process
        independent = process.correlation * process.volatility.prod() == 0
        self.joint = None if independent else JointSurvival.solve(process, horizon)
        self._tables: dict[tuple[float, float], Excess] = {}
        self._shared_nodes: dict[tuple[float, float], Nodes] = {}

    def draw(self, block: Block, dates: Array) -> Draw:
        nodes, normals, at_dates = brownian_steps(block, dates, 2)
        paths = self.process.evolve(self.process.correlate(normals), np.tile(nodes[:, None], 2))
        clocks = block.stream(0).standard_exponential((block.size, 2)).T / block.boosts(_BOOSTS)
        threshold = clocks * block.sampling.risk_premium
        times = paths.default_times(nodes, threshold)
        exposure = np.minimum(threshold, paths.integral[-1]).sum(axis=0)
        arrivals = np.isfinite(times).sum(axis=0)
        weight = block.weights(_BOOSTS, arrivals, exposure / block.sampling.risk_premium)
        path, time, name = deaths(times, block.horizon)
        then = paths.between(nodes, path, time, block.stream(3))
        return Draw(paths.level[at_dates], path, time, name, then, weight)

    def _nodes(self, maturity: float, time: Array) -> Nodes:
        key = (maturity, float(time[0]))
        if len(time) == 1 and key in self._shared_nodes:
            return self._shared_nodes[key]
        grid = time_grid(self.conventions, maturity, time, self.process.nodes_per_year)
        spans = grid.times - grid.times[0]
        immediate = np.zeros_like(spans)
        immediate[0] = time < maturity
        weights = np.stack([grid.protection, grid.annuity, grid.deferred, immediate])
        nodes = Nodes(spans, weights, *self.process.exponents(spans[:, None]))
        if len(time) == 1:
            self._shared_nodes[key] = nodes
        return nodes

    def _excess(self, maturity: float, time: float) -> Excess:
        assert self.joint is not None
        if (excess := self._tables.get((maturity, time))) is None:
            nodes = self._nodes(maturity, np.array([time]))
            excess = self.joint.summed(nodes.spans[:, 0], nodes.weights[: DEFERRED + 1, :, 0])
            if len(self._tables) < 300:  # 90 MB; later dates are rebuilt by each chunk
                self._tables[maturity, time] = excess
        return excess

    def _evaluate(self, by_maturity: dict[float, Recipe], states: States, out: Array) -> None:
        alive, intensity = states.alive, dense(states.factor)
        pattern, one_time = alive[0] + 2 * alive[1].astype(np.int64), len(states.time) == 1
        for maturity, recipe in by_maturity.items():
            is_joint = self.joint is not None and BOTH in recipe.sums[:, 1].tolist()
            excess = NO_EXCESS
            if is_joint and one_time:
                excess = self._excess(maturity, float(states.time[0]))
            evaluate(recipe, self._nodes(maturity, states.time), excess, intensity, pattern, out)
            if is_joint and not one_time:  # each time has an excess of its own
                for state in np.flatnonzero(pattern == 3):
                    one = out[:, [state]].copy()
                    self._evaluate({maturity: recipe}, states.at(np.array([state])), one)
                    out[:, state] = one[:, 0]

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        plan, count, process = (
            recipes.plan(contracts, self.pool, shocks),
            len(contracts),
            self.process,
        )
        out = np.empty((plan.rows, len(states)))
        self._evaluate(plan.recipes, states, out)
        if (extra := states.credit.extra_loss) is not None:
            # A hedger assumes a recovery, but a name that has defaulted paid its own.
            for pattern in np.unique(states.pattern[states.defaults == 1]):
                chosen = np.flatnonzero(states.pattern == pattern)
                pool = _recovering(self.pool, tuple(self.pool.recoveries - extra[:, pattern]))
                again = np.empty((plan.rows, len(chosen)))
                self._evaluate(
                    recipes.plan(contracts, pool, shocks).recipes, states.at(chosen), again
                )
                out[:, chosen] = again
        legs = Legs(out[:count], out[count : 2 * count])
        if plan.pattern is None:
            return Valuation(legs)

        # Two correlated motions are each name's own and one that they share.
        rate, shared = np.empty((len(SHOCKS), len(states))), abs(process.correlation)
        intensity = np.maximum(states.factor, _LEAST_INTENSITY, out=rate[:2])
        intensity *= states.alive
        np.multiply((1 - shared) * process.volatility**2, intensity, out=rate[2:4])
        rate[4], sign = shared, np.array([[1.0], [np.sign(process.correlation)]])
        share_motion(out, plan.shared, sign * process.volatility * np.sqrt(intensity))
        tranches, cds = np.split(out[2 * count :], [len(SHOCKS) * len(contracts.tranches)])
        tranches = tranches.reshape(len(SHOCKS), -1, len(states))
        return Valuation(legs, Shocks(rate, tranches, cds, plan.pattern))

    def default_correlation(self, maturity: float) -> float:
        """Return the correlation of the two names' indicators of default by `maturity`."""
        sums = {who: recipes.survival(who, DEFERRED) for who in (FIRST, SECOND, BOTH, CERTAIN)}
        self._evaluate({maturity: Recipe.of(sums)}, self.today(), out := np.empty((len(sums), 1)))
        return float(indicator_correlation(*out[:CERTAIN, 0] / out[CERTAIN, 0]))


@lru_cache(maxsize=16)
def _recovering(pool: Pool, recoveries: tuple[float, ...]) -> Pool:
    """Return one object for the same `recoveries`, so that its plans are kept."""
    return replace(pool, recoveries=np.array(recoveries))


def indicator_correlation(first: Array, second: Array, both: Array) -> Array:
    """Return the correlation of two events' indicators, from the chance of each and of both."""
    return (both - first * second) / np.sqrt(first * (1 - first) * second * (1 - second))

"""Two names with correlated square-root intensities, as a world.

With two names, any contract's expected loss and notional are linear in three probabilities: that
the first survives, that the second does, and that both do. So are its legs and their slopes.
"""

from functools import lru_cache

import numpy as np

from backtest.arrays import Array, Ints, dense, pick
from backtest.compiled import contracted, kernel
from backtest.contracts.instruments import Book, Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions
from backtest.models.cir.joint import JointSurvival
from backtest.models.cir.sums import BOTH, FIRST, SECOND, Nodes, survival_sums
from backtest.models.paths import Block, Draw
from backtest.models.single_names import NameValues
from backtest.models.square_root import SquareRoot, brownian_steps
from backtest.models.states import Shocks, States, Valuation
from backtest.models.world import World
from backtest.pricing.estimates import deaths
from backtest.pricing.legs import Legs, time_grid

_BOOSTS = (1.0, 2.0, 4.0)
_LEAST_INTENSITY = 1e-6  # at zero every rate vanishes, and a hedge is the limit from above
PROTECTION, ANNUITY, DEFERRED = range(3)


def _settled(tranche: Tranche) -> int:
    """The weight of its protection leg."""
    return DEFERRED if tranche.funded else PROTECTION


@lru_cache(maxsize=64)
def _coefficients(book: Book, pool: Pool) -> tuple[Array, Array]:
    """Each tranche's further loss and notional in terms of 1, FIRST, SECOND and BOTH.

    The shape is (4 terms, 2 legs, tranches, 4 patterns), a pattern being alive₁ + 2 alive₂. The
    second result is each tranche's loss so far in each pattern.
    """
    alive = np.array([[0, 1, 0, 1], [0, 0, 1, 1]], dtype=bool)
    loss, left = Book(book.tranches).exposure(CreditStates(pool, alive))
    none, first, second, both = np.stack([loss, left]).transpose(2, 0, 1)[..., None]
    terms = np.stack(
        [
            none - np.stack([loss, 0 * loss]),
            (first - none) * alive[0],
            (second - none) * alive[1],
            (both - first - second + none) * alive.all(axis=0),
        ]
    )
    return dense(terms), loss


@kernel
def _chosen(values: tuple[float, float, float, float], pattern: int) -> float:
    """`values[pattern]`, in a form that vectorises."""
    low, high = values[1] if pattern & 1 else values[0], values[3] if pattern & 1 else values[2]
    return high if pattern & 2 else low


@contracted
def _tranche_legs(
    terms: Array, pattern: Ints, sums: Array, sure: Array, row: int, out: Array, place: int
) -> None:
    """Fill one tranche's `place` in `out`. `sure` is the sum of each weight, and `row` the weight
    of its protection leg."""
    for leg, weight in enumerate((row, ANNUITY)):
        own, certain = terms[:, leg, place], sure[weight]
        one = (own[0, 0], own[0, 1], own[0, 2], own[0, 3])
        first, second = (0.0, own[1, 1], 0.0, own[1, 3]), (0.0, 0.0, own[2, 2], own[2, 3])
        both = (0.0, 0.0, 0.0, own[3, 3])
        for layer in range(len(out)):
            into = out[layer, leg, place]
            for state, at in enumerate(pattern):
                into[state] = (
                    _chosen(first, at) * sums[layer, FIRST, weight, state]
                    + _chosen(second, at) * sums[layer, SECOND, weight, state]
                    + _chosen(both, at) * sums[layer, BOTH, weight, state]
                )
        into, shared, usual = out[0, leg, place], len(certain) == 1, certain[0]
        for state in range(len(pattern)):
            into[state] += _chosen(one, pattern[state]) * (usual if shared else certain[state])


class CirWorld(World):
    block = 500
    chunk = 25_000

    def __init__(
        self, conventions: Conventions, pool: Pool, process: SquareRoot, horizon: float
    ) -> None:
        super().__init__(conventions, pool, process.start)
        self.process = process
        independent = process.correlation * process.volatility.prod() == 0
        self.joint = None if independent else JointSurvival.solve(process, horizon)
        self._tables: dict[tuple[float, float], Array] = {}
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
        grid = time_grid(self.conventions, maturity, time, self.process.nodes_a_year)
        spans = grid.times - grid.times[0]
        weights = np.stack([grid.protection, grid.annuity, grid.deferred])
        nodes = Nodes(spans, weights, *self.process.exponents(spans[:, None]))
        if len(time) == 1:
            self._shared_nodes[key] = nodes
        return nodes

    def _excess(self, maturity: float, time: float) -> Array:
        assert self.joint is not None
        if (table := self._tables.get((maturity, time))) is None:
            nodes = self._nodes(maturity, np.array([time]))
            table = self.joint.table(nodes.spans[:, 0], nodes.weights[:, :, 0])
            if len(self._tables) < 300:  # 90 MB; later dates are rebuilt by each chunk
                self._tables[maturity, time] = table
        return table

    def _sums(
        self, maturity: float, states: States, joint: set[int], slopes: bool
    ) -> tuple[Array, Array]:
        """`survival_sums` with the names' correlation put in, and the sum of each weight.

        Joint survival is summed with the `joint` weights alone.
        """
        nodes, factor = self._nodes(maturity, states.time), dense(states.factor)
        sums = survival_sums(nodes, factor, bool(joint), slopes)
        if joint and self.joint is not None:
            both, rows = np.flatnonzero(states.defaults == 0), np.array(sorted(joint))
            for time in states.time if len(states.time) == 1 else np.unique(states.time[both]):
                chosen = both if len(states.time) == 1 else both[states.time[both] == time]
                self.joint.add_to(sums, self._excess(maturity, float(time)), factor, rows, chosen)
        return sums, nodes.weights.sum(axis=1)

    def value(self, book: Book, states: States, shocks: bool = False) -> Valuation:
        joint: dict[float, set[int]] = {maturity: set() for maturity in book.cds_maturities[0]}
        for tranche in book.tranches:
            joint.setdefault(tranche.maturity, set()).update((_settled(tranche), ANNUITY))
        sums = {end: self._sums(end, states, rows, shocks) for end, rows in joint.items()}
        severity, name_legs, name_slopes = 1 - self.pool.recoveries[:, None], [], []
        for each, sure in (sums[maturity] for maturity in book.cds_maturities[0]):
            own = each[0, :2]
            name_legs.append(
                Legs(severity * (sure[PROTECTION] - own[:, PROTECTION]), own[:, ANNUITY])
            )
            if shocks:
                own = each[(1, 2), (FIRST, SECOND)]
                name_slopes.append(Legs(-severity * own[:, PROTECTION], own[:, ANNUITY]))
        names = NameValues(book, self.pool, states.alive, name_legs)
        pattern = states.alive[0] + 2 * states.alive[1].astype(np.int64)
        tranches, cds = self._tranches(book, sums, pattern, 3 if shocks else 1), names.cds_legs()
        legs = Legs.stack(Legs(*tranches[0]), cds)
        if not shocks:
            return Valuation(legs)

        count, process = len(book.tranches), self.process
        coupons, loss = book.coupons[:count], _coefficients(book, self.pool)[1]
        value = tranches[:, 0] - coupons * tranches[:, 1]
        delay = book.settlement(self.conventions, states.time)[:count]
        delay /= self.conventions.curve.discount(states.time)
        gains = np.empty((5, count, len(states)))
        for name in range(2):
            left = pattern & (2 - name)
            after = Legs(*self._tranches(book, sums, left, 1)[0]).upfront(coupons)
            gains[name] = (pick(loss, left) - pick(loss, pattern)) * delay + after - value[0]
        # Two correlated motions are each name's own and one that they share.
        intensity = np.maximum(states.factor, _LEAST_INTENSITY) * states.alive
        shared, sign = abs(process.correlation), np.array([[1.0], [np.sign(process.correlation)]])
        common = sign * process.volatility * np.sqrt(intensity)
        gains[2:4], gains[4] = value[1:], value[1] * common[0] + value[2] * common[1]
        variance = (1 - shared) * process.volatility**2 * intensity
        rate = np.concatenate([intensity, variance, np.full((1, len(states)), shared)])
        return Valuation(legs, Shocks(rate, gains, *names.gains(cds, (), name_slopes, common)))

    def _tranches(
        self, book: Book, sums: dict[float, tuple[Array, Array]], pattern: Ints, layers: int
    ) -> Array:
        """(layers, 2 legs, tranches, states)."""
        out = np.empty((layers, 2, len(book.tranches), len(pattern)))
        terms = _coefficients(book, self.pool)[0]
        for place, tranche in enumerate(book.tranches):
            each, sure = sums[tranche.maturity]
            _tranche_legs(terms, pattern, each, sure, _settled(tranche), out, place)
        return out

    def default_correlation(self, maturity: float) -> float:
        """The correlation of the two names' indicators of default by `maturity`."""
        sums, sure = self._sums(maturity, self.today(), joint={DEFERRED}, slopes=False)
        return float(indicator_correlation(*sums[0, :, DEFERRED, 0] / sure[DEFERRED, 0]))


def indicator_correlation(first: Array, second: Array, both: Array) -> Array:
    """From the probabilities that each of two events happens, and that both do."""
    return (both - first * second) / np.sqrt(first * (1 - first) * second * (1 - second))

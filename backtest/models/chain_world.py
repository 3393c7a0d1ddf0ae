"""A chain on the default count as a world: values from tables, and three shocks at most."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from backtest.arrays import AnyArray, Array, Ints
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import Conventions
from backtest.models.capabilities import FiniteChain, ImportanceSampling, TrueShocks
from backtest.models.chain import simulation
from backtest.models.chain.backward import Chain, Factor, ValueTable, expectation, look_up, solve
from backtest.models.exact.tabulated import ChainStates, Covariances, Layers, Tabulated
from backtest.models.paths import Block, Draw, Paths, Sampling
from backtest.models.shocks import Kind, Pattern, Shocks
from backtest.models.states import States, Valuation
from backtest.models.steerable import Steerable
from backtest.pricing.legs import Legs
from backtest.runtime.parallel import SolvedOnce

_PILOT_PATHS = 2000
_PILOT_DATES = 20
_PILOT_SEED = 2**63  # which no scenario can have


@lru_cache(maxsize=64)
def _pattern(shocks: int, cds: int) -> Pattern:
    entries = [
        (shock, contract, shock * cds + contract)
        for shock in range(shocks)
        for contract in range(cds)
    ]
    return Pattern.of(list(Kind)[:shocks], entries)


def factor_moves(factor: Factor, level: Ints) -> list[tuple[Ints, Array]]:
    """Return the level reached and the rate of each spread shock.

    The first is up (or down, from the top level), and the second is down.
    """
    top = len(factor.levels) - 1
    if top == 0:
        return []
    inside = (level > 0) & (level < top)
    first = np.where(level < top, 1, -1)
    back = factor.lean * (level - factor.start)
    return [
        (level + first, factor.jump_rate * (1 - first * back)),
        (level - inside, factor.jump_rate * (1 + back) * inside),
    ]


class ChainWorld(Steerable, FiniteChain, TrueShocks, ImportanceSampling):
    exchangeable = True
    block = 1000
    chunk = 125_000

    def __init__(self, conventions: Conventions, pool: Pool, chain: Chain) -> None:
        super().__init__(conventions, pool, np.array([[chain.factor.start]], dtype=np.int16))
        self.chain = chain
        self._tables = SolvedOnce[Tranche, ValueTable]()
        self._payments = SolvedOnce[Contracts, Array]()
        self._tabulated = SolvedOnce[Layers, Tabulated]()
        self._covariances = Covariances()

    def draw(self, block: Block, dates: Array) -> Draw:
        return simulation.draw(self.chain, self.pool.size, block, dates)

    def working_bytes(self, states: int, years: float) -> int:
        """Return the most bytes that a block's arrays take.

        Values are looked up, and a block's events are few beside those of its paths.
        """
        return 64 * self.block * self.pool.size

    def kept_bytes(self, contracts: int, years: float) -> int:
        """Return the most bytes that the tables of so many `contracts` take.

        Each has two legs at each state and time step, and one more is being solved.
        """
        states = (self.pool.size + 1) * len(self.chain.factor.levels)
        return 16 * states * int(56 * years + 170) * (contracts + 1)

    def _table(self, layer: Tranche) -> ValueTable:
        contracts = Contracts((layer,))
        return self._tables.get(
            layer, lambda: solve(self.chain, self.conventions, self.pool, contracts, keep=True)
        )

    def _legs(self, contracts: Contracts, time: Array, defaults: Ints, level: Ints) -> Legs:
        values = np.empty((2, len(contracts), len(defaults)))
        for row, layer in enumerate(_layers(contracts)):
            values[:, row] = look_up(self._table(layer), layer.maturity - time, defaults, level)
        return Legs(*values / self.conventions.curve.discount(time))

    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        time, defaults, level = states.time, states.defaults, states.factor[0].astype(np.int64)
        if not shocks:
            return Valuation(self._legs(contracts, time, defaults, level))
        chain = self.chain
        size = self.pool.size
        own_rate = chain.base_rates[level] + chain.scales[level] * chain.local(
            defaults / size, time
        )
        rate = [(size - defaults) * own_rate]
        next_states = [(defaults, level), (np.minimum(defaults + 1, size), level)]
        for moved, jump_rate in factor_moves(chain.factor, level):
            next_states.append((defaults, moved))
            rate.append(jump_rate)
        times = time if len(time) == 1 else np.tile(time, len(next_states))
        legs = self._legs(contracts, times, *np.concatenate(next_states, axis=1))
        value = (
            legs.upfront(contracts.coupons)
            .reshape(len(contracts), -1, len(level))
            .transpose(1, 0, 2)
        )
        gains = value[1:] - value[0]
        delay = contracts.settlement(self.conventions, time) / self.conventions.curve.discount(time)
        gains[0] += self._next_payment(contracts)[:, defaults] * delay
        count = len(contracts.tranches)
        return Valuation(
            Legs(legs.protection[:, : len(level)], legs.annuity[:, : len(level)]),
            Shocks(
                rate=np.array(rate, dtype=float),
                tranche=np.ascontiguousarray(gains[:, :count]),
                cds=np.ascontiguousarray(gains[:, count:]).reshape(-1, len(level)),
                pattern=_pattern(len(gains), len(contracts.cds)),
            ),
        )

    def chains(self, states: States) -> list[ChainStates]:
        level = states.factor[0].astype(np.int64)
        return [ChainStates(self.tabulated, False, np.arange(len(states)), states.defaults, level)]

    def tabulated(self, layers: Layers) -> Tabulated:
        """Return the chain with the values of these `layers` in every state.

        The same `layers` give the same object, so that what is solved on it can be kept.
        """
        return self._tabulated.get(layers, lambda: self._tabulate(layers))

    def _tabulate(self, layers: Layers) -> Tabulated:
        contracts = Contracts(layers)
        return Tabulated(
            chain=self.chain,
            conventions=self.conventions,
            layers=layers,
            shares_dead=np.linspace(0.0, 1.0, self.pool.size + 1),
            payment=np.ascontiguousarray(self._next_payment(contracts).T),
            tables=[self._table(layer) for layer in _layers(contracts)],
            ends=[layer.maturity for layer in layers],
            covariances=self._covariances,
        )

    def _next_payment(self, contracts: Contracts) -> Array:
        def payments() -> Array:
            loss, _ = contracts.exposure(CreditStates.by_count(self.pool))
            return np.diff(loss, append=loss[:, -1:])

        return self._payments.get(contracts, payments)

    def opening_legs(self, tranches: Sequence[Tranche]) -> Legs:
        """Return today's legs without keeping a table, which is all that a calibration needs."""
        out = np.empty((2, len(tranches), 1))
        for rows in Contracts(tuple(tranches)).tranches_by_maturity.values():
            contracts = Contracts(tuple(tranches[row] for row in rows))
            table = solve(self.chain, self.conventions, self.pool, contracts, keep=False)
            out[:, rows, 0] = table.values[0, 0, self.chain.factor.start].reshape(2, -1)
        return Legs(*out)

    def spread_volatility(self, maturity: float, horizon: float) -> float:
        """Return the yearly relative volatility of the index spread to `maturity`.

        Only the factor's moves count. It is the root of the mean variance rate up to the `horizon`,
        over a pilot of paths.
        """
        dates = np.linspace(0.0, horizon, _PILOT_DATES + 1)
        block = Block(Sampling(_PILOT_SEED), 0, _PILOT_PATHS, horizon)
        paths = Paths.join([self.draw(block, dates)], dates, np.arange(block.size), self.pool, True)
        rates = []
        for time, factor in zip(dates[:-1], paths.factor, strict=False):
            states = States(np.array([time]), factor, paths.credit, paths.pattern_at(time))
            states = states.at(np.flatnonzero(states.defaults < self.pool.size))
            spread = self.index_spread(states, maturity)
            variance = np.zeros(len(states))
            for moved, rate in factor_moves(self.chain.factor, states.factor[0].astype(np.int64)):
                after = self.index_spread(replace(states, factor=moved[None]), maturity)
                variance += rate * np.log(after / spread) ** 2
            rates.append(variance)
        return float(np.sqrt(np.concatenate(rates).mean()))

    def loss_distribution(self, maturity: float) -> tuple[Array, Array]:
        """Return the pool's loss at each number of defaults, and its chance at `maturity`."""
        counts = self.pool.size + 1
        chances = np.empty(counts)
        for some in np.array_split(np.arange(counts), -(-counts // 128)):
            payoff = (np.arange(counts)[:, None] == some).astype(float)

            def once(remaining: Array, legs: int = len(some)) -> Array:
                return np.ones((*remaining.shape, legs))

            table = expectation(self.chain, payoff, once, maturity, 1.0, keep=False)
            chances[some] = table.values[0, 0, self.chain.factor.start]
        # The scheme leaves a few chances of −1e-12.
        return CreditStates.by_count(self.pool).loss, np.maximum(chances, 0.0)

    def factor_levels(self, maturity: float) -> AnyArray:
        return np.arange(len(self.chain.factor.levels), dtype=np.int16)


@lru_cache(maxsize=256)
def _layers(contracts: Contracts) -> list[Tranche]:
    """Return each contract as a bare slice of the pool; the index is the slice from 0 to 100%."""
    tranches = [
        Tranche(t.attach, t.detach, t.maturity, funded=t.funded) for t in contracts.tranches
    ]
    return tranches + [Tranche(0.0, 1.0, cds.maturity) for cds in contracts.cds]

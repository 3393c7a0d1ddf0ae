"""Upper bounds on the memory that a run takes, so that one which would not fit is refused.

`tests/workflows/test_memory.py` holds them against measured peaks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.accounting.hedge_error import Item
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts
from backtest.engine.plan.passes import Pass
from backtest.engine.plan.study import Study
from backtest.models.capabilities import FiniteChain
from backtest.models.exact.interval import FINE
from backtest.models.exact.tabulated import MOST_KEPT_BYTES, as_layer

BATCH_BYTES = 128 * 2**20  # of factor paths
_MOST_BOOST = 4  # of the defaults on a path, on average, by importance sampling
_GRID_POINTS = 4 * 96  # of a cost-optimal policy, in each state
_STEPS_NEAR_MATURITY = 30


@dataclass(frozen=True, eq=False)
class MemoryNeeds:
    study: Study
    passes: Sequence[Pass]
    paths: int  # of one chunk

    @cached_property
    def _contracts(self) -> list[Contracts]:
        return [period.contracts for one in self.passes for period in one.periods.values()]

    @cached_property
    def _most_contracts(self) -> int:
        return max(map(len, self._contracts))

    def chunk(self, copies: int) -> int:
        """Return the bytes that a chunk needs with so many `copies` of the accounts in memory."""
        study, world = self.study, self.study.world
        instruments = sum(len(hedger.references) + len(hedger.tranches) for hedger in study.hedgers)
        numbers_per_book = copies * len(Item) * len(study.hedgers) + 6 * instruments
        accounts = 8 * self.paths * len(study.books) * numbers_per_book
        dates = max(52 * int(study.horizon), *(len(one.clock.dates) for one in self.passes))
        factors = 6 * world.start.nbytes * world.block * dates
        states = max(self.paths, world.block)
        working = world.working_bytes(states, study.horizon)
        return accounts + max(factors, 2 * BATCH_BYTES) + working + self._patterns(states)

    def _patterns(self, paths: int) -> int:
        """Return the bytes that the patterns of defaults need.

        Where it matters who defaults, each default has a column for all names and contracts.
        """
        study, world = self.study, self.study.world
        if world.exchangeable:
            return 0
        spreads = world.name_spreads(world.today(), study.horizon)[:, 0]
        hazards = (
            spreads / np.maximum(1 - world.pool.recoveries, 1e-3) / study.sampling.risk_premium
        )
        defaults = -np.expm1(-_MOST_BOOST * hazards * study.horizon).sum()
        return int(paths * (1 + defaults) * (6 * world.pool.size + 12 * self._most_contracts))

    @property
    def kept(self) -> int:
        """Return the bytes that the world keeps for all chunks."""
        study = self.study
        if not study.world.can(FiniteChain):
            return study.world.kept_bytes(self._most_contracts, study.horizon)
        layers = [as_layer(one) for contracts in self._contracts for one in contracts.all]
        slices = {(layer.attach, layer.detach, layer.maturity, layer.funded) for layer in layers}
        # The index's spread and any slices between the tranches are valued too.
        years = max(layer.maturity for layer in layers)
        return study.world.kept_bytes(len(slices) + 2, years)

    def solving(self, for_errors: bool, threads: int) -> int:
        """Return the bytes needed to solve in the world's own chain.

        That covers exact errors, their frontier and the best hedges.
        """
        study = self.study
        chain = study.world.can(FiniteChain)
        looks_ahead = any(hedger.strategy.needs_chain for hedger in study.hedgers)
        if chain is None or not (for_errors or looks_ahead):
            return 0
        layers = self._most_contracts
        longest = max(
            np.diff(one.clock.dates[[*np.flatnonzero(one.clock.rebalance), -1]]).max()
            for one in self.passes
        )
        stages = 2 * (math.ceil(longest / FINE) + _STEPS_NEAR_MATURITY)
        dates = max(len(one.clock.dates) for one in self.passes)
        on_default = any(hedger.on_default for hedger in study.hedgers)
        numbers = stages * (layers + 2 + 3 * on_default * layers**2) + 8 * layers**2
        numbers += 6 * layers * len(study.books) * len(study.hedgers)
        at_once = 1
        if looks_ahead or study.costs.index:  # each policy keeps its bands, and its planner more
            at_once = threads
            steps = dates + on_default * 2 * (24 * math.ceil(study.horizon) + dates)
            policies = len(study.tranches) * sum(h.strategy.needs_chain for h in study.hedgers)
            numbers += 2 * steps * policies + 3 * _GRID_POINTS + 10 * steps
        states = math.prod(chain.tabulated(()).shape)
        return 8 * states * numbers * at_once + MOST_KEPT_BYTES

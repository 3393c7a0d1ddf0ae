"""Contracts marked in a batch of states, for booking and trading."""

from typing import NamedTuple

from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, column
from backtest.caching import cached_property
from backtest.engine.plan.study import Costs
from backtest.engine.view.snapshot import Snapshot
from backtest.models.capabilities import Recorded
from backtest.models.states import States


class Prices(NamedTuple):
    """What trading a unit of each contract means in each state: (contracts, states)."""

    notional: Array  # zero once it has matured or is wiped out
    cost: Array


class Marks:
    """Each distinct state is valued once. `state_of` has the one that each given state became."""

    def __init__(self, ledger: Ledger, costs: Costs, states: States) -> None:
        self.ledger = ledger
        self.states, self.state_of = states.distinct()
        self.snapshot = Snapshot(ledger.world, ledger.contracts, self.states)
        self.worth = ledger.worth(self.states, self.snapshot.legs)
        self._costs = costs

    @cached_property
    def notional(self) -> Array:
        """Return each contract's outstanding notional, zero once matured: (contracts, states)."""
        return self.ledger.outstanding(self.states.pattern) * self.snapshot.is_running

    @cached_property
    def prices(self) -> Prices:
        """A trade costs the half spread times the risky annuity."""
        half_spreads = list(map(self._costs.of, self.ledger.contracts.all))
        fixed = column(0.0 if isinstance(half, str) else half for half in half_spreads)
        cost = fixed * self.ledger.discount(self.states.time) * self.snapshot.legs.annuity
        for row, half_spread in enumerate(half_spreads):
            if isinstance(half_spread, str):
                cost[row] = self.cost_of(row)
        return Prices(self.notional, cost)

    def cost_of(self, row: int) -> Array:
        """Return the discounted cost of trading a unit of one contract: (states,)."""
        contract = self.ledger.contracts.all[row]
        annuity: Array = self.snapshot.legs.annuity[row]
        discount = self.ledger.discount(self.states.time)
        half_spread = self._costs.of(contract)
        if isinstance(half_spread, str):
            recorded: Recorded = self.ledger.world.must(Recorded)
            return discount * recorded.quoted_cost(contract, self.states, annuity)
        return half_spread * discount * annuity

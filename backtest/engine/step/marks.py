"""Contracts marked in a batch of states, for booking and trading."""

from functools import cached_property
from typing import NamedTuple

from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, column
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
    def prices(self) -> Prices:
        """A trade costs the half spread times the risky annuity."""
        notional = self.ledger.outstanding(self.states.pattern)
        notional *= self.snapshot.is_running
        contracts = self.ledger.contracts.all
        half_spreads = list(map(self._costs.of, contracts))
        annuity = self.snapshot.legs.annuity
        discount = self.ledger.discount(self.states.time)
        fixed = column(
            0.0 if isinstance(half_spread, str) else half_spread for half_spread in half_spreads
        )
        cost = fixed * discount * annuity
        for row, half_spread in enumerate(half_spreads):
            if isinstance(half_spread, str):
                record = self.ledger.world.must(Recorded)
                cost[row] = discount * record.quoted_cost(contracts[row], self.states, annuity[row])
        return Prices(notional, cost)

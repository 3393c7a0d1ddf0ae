"""A book marked in a batch of states, for booking and trading."""

from functools import cached_property

import numpy as np

from backtest.accounting.ledger import Ledger
from backtest.arrays import Array, Ints, column, pick
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.seat import Prices
from backtest.engine.snapshot import Snapshot
from backtest.engine.study import Costs
from backtest.models.states import States


class Marks:
    """Each distinct state is valued once. `where` is the one that each given state became."""

    def __init__(self, ledger: Ledger, costs: Costs, states: States) -> None:
        self.ledger, self._costs = ledger, costs
        self.states, self._where = states.distinct()
        self.snapshot = Snapshot(ledger.world, ledger.book, self.states)
        self.worth = ledger.worth(self.states, self.snapshot.legs)
        self.merged = self._where is not None
        self.where: Ints = np.arange(len(states)) if self._where is None else self._where

    def spread_out(self, values: Array) -> Array:
        """From the distinct states back to those given."""
        return pick(values, self._where)

    @cached_property
    def prices(self) -> Prices:
        """A trade costs the half spread times the risky annuity."""
        book, states, costs = self.ledger.book, self.states, self._costs
        cds = slice(len(book.tranches), None)
        running = book.maturities[cds] > states.time + SAME_TIME
        notional = self.ledger.outstanding(states.pattern)[cds] * running
        half = column(costs.index if each.reference == "index" else costs.name for each in book.cds)
        cost = half * self.ledger.discount(states.time) * self.snapshot.legs.annuity[cds]
        return Prices(notional, cost)

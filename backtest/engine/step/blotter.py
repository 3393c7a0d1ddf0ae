"""Trades that were really done, replayed on their dates.

Trading at the mark, with the accrued coupon, changes no wealth. So a trade needs no cash flow of
its own: what it was done away from the mark is its cost, which may be negative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.step.marks import Marks
from backtest.models.capabilities import Recorded
from backtest.pricing.upfronts import quoted_upfront, upfront_value


class DailyFills(NamedTuple):
    """One date's trades, summed by contract: (contracts,)."""

    bought: Array
    gross: Array  # the notional traded, both ways
    cost: Array


class Blotter:
    """Of one path. Amounts are per unit of the book."""

    def __init__(self, trades: Sequence[Trade], contracts: Sequence[Cds | Tranche]) -> None:
        self._trades = trades
        self._times = np.array([trade.time for trade in trades])
        self._contracts = tuple(contracts)
        place = {contract: place for place, contract in enumerate(contracts)}
        self._places = np.array([place[trade.contract] for trade in trades], dtype=np.int64)
        self._bought = np.array([trade.bought for trade in trades])

    def _until(self, time: float) -> int:
        return int(np.searchsorted(self._times, time + SAME_TIME))

    def position(self, time: float) -> Array:
        """After that date's trades: (contracts,). A sum that has closed is nothing, to the bit."""
        so_far = slice(self._until(time))
        net, gross = (
            np.bincount(self._places[so_far], sizes, len(self._contracts))
            for sizes in (self._bought[so_far], np.abs(self._bought[so_far]))
        )
        return np.where(np.abs(net) > 1e-13 * gross, net, 0.0)

    def on(self, marks: Marks, rows: Ints) -> DailyFills | None:
        """The trades of the marks' date, if any. `rows` has each contract's row in the marks."""
        time = float(marks.states.time[0])
        todays = range(self._until(time - 2 * SAME_TIME), self._until(time))
        if not todays:
            return None
        done = DailyFills(*np.zeros((3, len(self._contracts))))
        for number in todays:
            trade = self._trades[number]
            place = self._places[number]
            row = int(rows[place])
            done.bought[place] += trade.bought
            if trade.is_opening:
                continue
            done.gross[place] += abs(trade.bought) * marks.notional[row, 0]
            if trade.level is None:
                done.cost[place] += abs(trade.bought) * marks.cost_of(row)[0]
            else:
                done.cost[place] += trade.bought * _overpaid(trade, marks, row)
        return done


def _overpaid(trade: Trade, marks: Marks, row: int) -> float:
    """By a buyer of a unit, above the mark. A level is read as the market's own quotes are."""
    assert trade.level is not None
    contract = trade.contract
    world = marks.ledger.world
    now = marks.states.time
    conventions, pool = world.assumptions(marks.states)
    outstanding = marks.notional[row, 0]
    is_tranche = isinstance(contract, Tranche) and contract.width < 1
    if is_tranche and trade.convention == "spread":
        paid = (trade.level - contract.coupon) * marks.snapshot.legs.annuity[row, 0]
    elif is_tranche and world.must(Recorded).quoted_tranches(marks.states, contract.maturity):
        paid = trade.level * outstanding
    else:
        upfront = np.full((1, 1), trade.level)
        coupon = np.full((1, 1), contract.coupon)
        if trade.convention == "spread":
            severity = np.array([pool.severity])
            if isinstance(contract, Cds) and contract.is_single_name:
                severity = 1 - pool.recoveries[[int(contract.reference)]]
            upfront = quoted_upfront(conventions, contract.maturity, now, upfront, coupon, severity)
        value = upfront_value(conventions, contract.maturity, now, upfront, coupon)
        paid = value.item() * outstanding
    return float((paid - marks.snapshot.upfronts[row, 0]) * marks.ledger.discount(now)[0])

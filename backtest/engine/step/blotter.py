"""Trades that were really done, replayed on their dates.

Trading at the mark, with the accrued coupon, changes no wealth. So a trade needs no cash flow of
its own: what it was done away from the mark is its cost, which may be negative.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.book import Trade
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.step.marks import Marks
from backtest.engine.view.replay import TradeLog
from backtest.models.capabilities import Recorded
from backtest.models.states import States
from backtest.models.world import World
from backtest.pricing.upfronts import quoted_upfront, upfront_value


class DailyFills(NamedTuple):
    """One date's trades are summed by contract, per unit of the book: each is (contracts,)."""

    bought: Array
    gross: Array  # the notional traded, both ways
    cost: Array
    position: Array  # after them
    gains: Array  # from the index's move between the trades' references and the close


def fills_on(log: TradeLog, marks: Marks, rows: Ints) -> DailyFills | None:
    """Price the trades of the marks' date, if any. `rows` has each contract's row in the marks."""
    time = float(marks.states.time[0])
    todays = log.on(time)
    if not todays:
        return None
    bought, gross, cost, gains = np.zeros((4, len(log.contracts)))
    for slot, trade in todays:
        row = int(rows[slot])
        bought[slot] += trade.bought
        if trade.is_opening:
            continue
        gross[slot] += abs(trade.bought) * marks.notional[row, 0]
        if trade.level is None:
            cost[slot] += abs(trade.bought) * marks.cost_of(row)[0]
        else:
            moved = trade.index_move * marks.ledger.discount(marks.states.time)[0]
            gains[slot] += trade.bought * moved
            cost[slot] += trade.bought * (_overpaid(trade, marks, row) + moved)
    return DailyFills(bought, gross, cost, log.position(time), gains)


def _overpaid(trade: Trade, marks: Marks, row: int) -> float:
    """Return what the buyer of a unit paid above the mark, discounted."""
    annuity = marks.snapshot.legs.annuity[row, 0]
    paid = clean_value(trade, marks.ledger.world, marks.states, annuity, marks.notional[row, 0])
    discount = marks.ledger.discount(marks.states.time)[0]
    return float((paid - marks.snapshot.upfronts[row, 0]) * discount)


def clean_value(
    trade: Trade, world: World, today: States, annuity: float, outstanding: float
) -> float:
    """Return what a trade's level comes to, per unit of initial notional and without accrued.

    A level is read as the market's own quotes are. So until a default's auction it is a level
    of the version that still has the name, and the payment that is due is taken out of it.
    """
    assert trade.level is not None
    contract = trade.contract
    now = today.time
    conventions, pool = world.assumptions(today)
    is_tranche = isinstance(contract, Tranche) and contract.width < 1
    if is_tranche and trade.convention == "spread":
        return (trade.level - contract.coupon) * annuity - trade.payment_due
    upfront = np.full((1, 1), trade.level)
    coupon = np.full((1, 1), contract.coupon)
    if trade.convention == "spread":
        severity = np.array([pool.severity])
        if isinstance(contract, Cds) and contract.is_single_name:
            severity = 1 - pool.recoveries[[int(contract.reference)]]
        upfront = quoted_upfront(conventions, contract.maturity, now, upfront, coupon, severity)
    if trade.version_outstanding is not None:
        upfront = (upfront * trade.version_outstanding - trade.payment_due) / outstanding
    if not (is_tranche and world.must(Recorded).quoted_tranches(today, contract.maturity)):
        upfront = upfront_value(conventions, contract.maturity, now, upfront, coupon)
    return float(upfront.item() * outstanding)

"""Trading a position to a target, within any no-trade band, and paying for it."""

from typing import NamedTuple

import numpy as np

from backtest.accounting.hedge_error import Item
from backtest.arrays import Array, ContractIndex, Lookup, MoveIndex, StateIndex
from backtest.compiled import kernel
from backtest.engine.step.marks import Marks, Prices
from backtest.engine.step.rules import after_trade


class Trades(NamedTuple):
    """Who trades on an event. Each lookup has one place per trade, and they are done in turn."""

    event: str
    marks: Marks
    moves: Lookup  # the move that trades
    priced: Lookup  # its state in the marks
    asked: Lookup  # its state in the order


class Fill(NamedTuple):
    """What a trader did on an event."""

    bought: Array  # (books, instruments, trades)
    position: Array  # after it: (books, instruments, states)
    cost: Array | None = None  # shaped as `bought`, if it is not the marks' own
    asked: Lookup | None = None  # each trade's state in `position`; by default its own


def execute(
    held: Array,
    target: Array,
    instruments: ContractIndex,
    band: float,
    trades: Trades,
    entries: Array,
) -> Array:
    """Change `held` (books, instruments, moves), and enter the costs and the turnover.

    `target` is (books, instruments, states). Gives what was bought: (books, instruments, trades).
    """
    lookups = (trades.moves, trades.priced, trades.asked)
    return _execute(
        held,
        target,
        instruments,
        float(band),
        trades.marks.prices,
        trades.moves.places,
        trades.priced.places,
        trades.asked.places,
        all(lookup.is_identity for lookup in lookups),
        entries[Item.COST],
        entries[Item.TURNOVER],
    )


@kernel
def _execute(
    held: Array,
    target: Array,
    instruments: ContractIndex,
    band: float,
    prices: Prices,
    moves: MoveIndex,
    priced: StateIndex,
    asked: StateIndex,
    in_line: bool,
    cost: Array,
    turnover: Array,
) -> Array:
    """Trades `in_line` need no looking up, so their loops vectorise."""
    bought = np.empty((len(held), len(instruments), len(moves)))
    for book in range(len(held)):
        paid = cost[book]
        turned = turnover[book]
        for instrument, row in enumerate(instruments):
            position = held[book, instrument]
            wanted = target[book, instrument]
            sizes = bought[book, instrument]
            notional = prices.notional[row]
            price = prices.cost[row]
            if in_line:
                for move in range(len(sizes)):
                    after = after_trade(wanted[move], position[move], notional[move], band)
                    sizes[move] = after - position[move]
                    position[move] = after
                for move in range(len(sizes)):
                    paid[move] += abs(sizes[move]) * price[move]
                    turned[move] += abs(sizes[move]) * notional[move]
                continue
            for trade in range(len(sizes)):
                mover = np.uint32(moves[trade])
                state = np.uint32(priced[trade])
                goal = wanted[np.uint32(asked[trade])]
                after = after_trade(goal, position[mover], notional[state], band)
                sizes[trade] = after - position[mover]
                position[mover] = after
                paid[mover] += abs(sizes[trade]) * price[state]
                turned[mover] += abs(sizes[trade]) * notional[state]
    return bought

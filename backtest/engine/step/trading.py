"""Trading a position to a target, within any no-trade band, and paying for it."""

from typing import NamedTuple

import numpy as np

from backtest.accounting.hedge_error import Item
from backtest.arrays import Array, Bools, ContractIndex, Lookup, MoveIndex, StateIndex
from backtest.compiled import kernel
from backtest.engine.step.asking import Order
from backtest.engine.step.blotter import DailyFills
from backtest.engine.step.instruments import Instruments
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
    gains: Array | None = None  # (books, instruments), from its trades' references to the close


class Position:
    """One hedger holds this on a batch of paths, and pays here for each change to it."""

    def __init__(self, instruments: Instruments, books: int, cohorts: int) -> None:
        self.instruments = instruments
        self.held = np.zeros((books, len(instruments), cohorts))  # protection bought
        self.fell_back: Bools | None = None  # (books, cohorts), once any fallback has applied

    def carry_into(self, instruments: Instruments) -> None:
        """Keep what is held of each contract that stays. A replacement starts from nothing."""
        before = dict(zip(self.instruments.contracts, self.held.transpose(1, 0, 2), strict=True))
        nothing = np.zeros(self.held.shape[::2])
        carried = [before.get(contract, nothing) for contract in instruments.contracts]
        self.held = np.stack(carried, axis=1)
        self.instruments = instruments

    def regroup(self, cohorts: Lookup) -> None:
        """Give each new cohort the position of the one that it came from."""
        self.held = cohorts.take(self.held)
        if self.fell_back is not None:
            self.fell_back = cohorts.take(self.fell_back)

    def trade_to(self, order: Order, trades: Trades, entries: Array, band: float) -> Fill:
        """Trade to the `order` at the marks' costs, leaving alone any leg within the `band`."""
        self._note_fallbacks(order, trades, entries)
        bought = execute(self.held, order.position, self.instruments.rows, band, trades, entries)
        return Fill(bought, order.position, asked=trades.asked)

    def enter(self, fills: DailyFills, entries: Array) -> Fill:
        """Enter trades that come with their own costs. They are of one book on one path."""
        self.held[0, :, 0] = fills.position
        entries[Item.COST] += fills.cost.sum()
        entries[Item.SPREAD] += fills.gains.sum()
        entries[Item.TURNOVER] += fills.gross.sum()
        bought, cost = (values.reshape(1, -1, 1) for values in (fills.bought, fills.cost))
        return Fill(bought, self.held.copy(), cost, gains=fills.gains[None])

    def _note_fallbacks(self, order: Order, trades: Trades, entries: Array) -> None:
        moves = trades.moves.places
        if order.fallback is not None and order.fallback.any():
            flags = trades.asked.take(order.fallback)
            book, trade = np.nonzero(flags)
            np.add.at(entries[Item.FALLBACKS], (book, moves[trade]), 1.0)
            if self.fell_back is None:
                self.fell_back = np.zeros(self.held.shape[::2], dtype=bool)
            self.fell_back[:, moves] = flags
        elif self.fell_back is not None:
            self.fell_back[:, moves] = False


def execute(
    held: Array,
    target: Array,
    instruments: ContractIndex,
    band: float,
    trades: Trades,
    entries: Array,
) -> Array:
    """Change `held` (books, instruments, moves), and enter the costs and the turnover.

    `target` is (books, instruments, states). Return what was bought: (books, instruments, trades).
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

"""Handing events to the traders, and having them trade on the answers.

A strategy that looks at the market alone is asked once for all distinct states. One that follows
paths gets the events themselves, and its pass then keeps every path as a move of its own.

`entries` is the date's part of the accounts: (items, traders, books, moves).
"""

from collections.abc import Collection, Sequence

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, EventIndex, Lookup, MoveIndex, identity, pick
from backtest.engine.plan.passes import Period
from backtest.engine.step.asking import Order
from backtest.engine.step.marks import Marks
from backtest.engine.step.trace import Trace
from backtest.engine.step.trader import Trader
from backtest.engine.step.trading import Fill, Trades
from backtest.engine.view import events
from backtest.engine.view.strategy import overrides
from backtest.models.paths import Defaults

_EVENT_NAMES: dict[type[events.Event], str] = {
    events.Start: "start",
    events.SpreadMove: "spread move",
    events.Default: "default",
    events.Coupon: "coupon",
    events.Maturity: "maturity",
    events.Rebalance: "rebalance",
}

Targets = dict[Trader, Order]
"""These are the orders of the traders who look at the market alone, in each distinct state."""


class Dispatch:
    def __init__(self, traders: Sequence[Trader], trace: Trace | None) -> None:
        self._traders = traders
        self._trace = trace
        self.followers = [trader for trader in traders if trader.follows_paths]
        self._watching_spreads = [
            follower
            for follower in self.followers
            if overrides(follower.hedger.strategy, "on_spread_move")
        ]
        self.trading_on_default = [
            trader
            for trader in traders
            if trader.hedger.on_default or overrides(trader.hedger.strategy, "on_default")
        ]

    def targets(self, marks: Marks, event: str) -> Targets:
        return {
            trader: trader.target(marks, event)
            for trader in self._traders
            if not trader.follows_paths
        }

    def start(self, marks: Marks, entries: Array) -> Targets:
        return self._to_everyone(events.Start, marks, entries)

    def rebalance(self, marks: Marks, entries: Array) -> Targets:
        return self._to_everyone(events.Rebalance, marks, entries)

    def spread_move(self, marks: Marks, before: AnyArray, now: AnyArray, entries: Array) -> None:
        """`before` and `now` are the factor on the last date and on this: (factors, paths)."""
        for trader in self._watching_spreads:
            moved = Lookup(np.flatnonzero((now != before).any(axis=0)))
            if len(moved):
                trades = _of_paths(events.SpreadMove, marks, moved, moved.then(marks.state_of))
                self._send(trader, events.SpreadMove, trades, trader.maturities, entries)

    def coupon(self, marks: Marks, maturities: Collection[float], entries: Array) -> None:
        for trader in self.followers:
            trades = _of_all_paths(events.Coupon, marks)
            self._send(trader, events.Coupon, trades, maturities, entries)

    def maturity(self, marks: Marks, maturities: Collection[float]) -> None:
        for trader in self.followers:
            trader.answer(events.Maturity, _of_all_paths(events.Maturity, marks), maturities)

    def close(self, marks: Marks, entries: Array) -> None:
        moves = identity(len(marks.state_of))
        trades = Trades("exit", marks, moves, marks.state_of, Lookup(0 * moves.places))
        for trader in self._traders:
            self._log(
                trader,
                trader.trade_at_own_prices(marks, entries[:, trader.index]),
                trades._replace(event="rebalance"),
            )
            if self._trace is not None:
                self._trace.note_last_position(trader, marks)
            if not trader.hedger.exits:
                continue
            last = np.zeros((*trader.held.shape[:2], 1))
            if trader.hedger.replay is not None:  # the desk never did this exit
                last = trader.held.copy()
            self._trade(trader, Order(last), trades, entries)

    def change_period(self, period: Period, marks: Marks, entries: Array) -> None:
        """Close whatever the next period leaves out, at the old contracts' `marks`."""
        moves = identity(len(marks.state_of))
        trades = Trades("exit", marks, moves, marks.state_of, moves)
        for trader, mandates in zip(self._traders, period.mandates, strict=True):
            staying = ~trader.leaving(mandates)
            order = Order(trader.held * staying[:, None])
            flags = None if trader.position.fell_back is None else trader.position.fell_back.copy()
            self._trade(trader, order, trades, entries)
            trader.position.fell_back = flags  # this was no decision of its strategy's
            trader.begin_period(mandates)

    def drop_matured(self, marks: Marks, entries: Array) -> None:
        """Take a matured sleeve's part out of each follower's net position, even if it holds."""
        for trader in self.followers:
            if trader.memory is not None:  # its rules then take this up at the rebalancing
                trader.source.note_book_change()
                continue
            trades = _of_all_paths(events.Maturity, marks)._replace(event="exit")
            self._trade(trader, trader.standing_order(trades.moves), trades, entries)

    def defaults(
        self,
        marks: Marks,
        defaults: Defaults,
        chosen: EventIndex,
        move_of_event: MoveIndex,
        entries: Array,
    ) -> dict[Trader, Array]:
        """Trade on the `chosen` defaults, at which the `marks` are.

        Gives what each trader bought: (books, instruments, all the events).
        """
        lots: dict[Trader, Array] = {}
        if not len(chosen):
            return lots
        alive = marks.states.credit.alive
        for trader in self.trading_on_default:
            bought = lots[trader] = np.zeros((*trader.held.shape[:2], len(defaults)))
            target = None if trader.follows_paths else trader.target(marks, "default")
            if target is not None and trader.memory is None:
                states = Lookup(marks.state_of.places[chosen])
                trades = Trades("default", marks, Lookup(move_of_event[chosen]), states, states)
                bought[..., chosen] = self._trade(trader, target, trades, entries)
                continue
            # A path must hear of its first default before its second.
            path = defaults.path[chosen]
            turn = np.arange(len(path)) - np.searchsorted(path, path)
            for rank in range(turn.max() + 1):
                now = chosen[turn == rank]
                names = pick(alive, defaults.before[now]) & ~pick(alive, defaults.after[now])
                states = Lookup(marks.state_of.places[now])
                trades = _of_paths(events.Default, marks, Lookup(move_of_event[now]), states)
                if target is not None:
                    bought[..., now] = self._trade(
                        trader, target, trades._replace(asked=states), entries
                    )
                    continue
                bought[..., now] = self._send(
                    trader, events.Default, trades, trader.maturities, entries, names
                )
        return lots

    def _to_everyone(self, kind: type[events.Event], marks: Marks, entries: Array) -> Targets:
        for trader in self.followers:
            self._send(trader, kind, _of_all_paths(kind, marks), trader.maturities, entries)
        event = _EVENT_NAMES[kind]
        targets = self.targets(marks, event)
        trades = Trades(event, marks, identity(len(marks.state_of)), marks.state_of, marks.state_of)
        for trader, order in targets.items():
            self._trade(trader, order, trades, entries)
        return targets

    def _send(
        self,
        trader: Trader,
        kind: type[events.Event],
        trades: Trades,
        maturities: Collection[float],
        entries: Array,
        *details: Bools,
    ) -> Array | float:
        order = trader.answer(kind, trades, maturities, *details)
        return self._trade(trader, order, trades, entries)

    def _trade(
        self, trader: Trader, order: Order | None, trades: Trades, entries: Array
    ) -> Array | float:
        """Gives what was bought."""
        fill = trader.trade(order, trades, entries[:, trader.index])
        self._log(trader, fill, trades)
        return 0.0 if fill is None else fill.bought

    def _log(self, trader: Trader, fill: Fill | None, trades: Trades) -> None:
        if self._trace is not None and fill is not None:
            self._trace.log(trader, fill, trades)


def _of_paths(kind: type[events.Event], marks: Marks, paths: Lookup, states: Lookup) -> Trades:
    """A follower's order has a state for each of the paths asked about."""
    return Trades(_EVENT_NAMES[kind], marks, paths, states, identity(len(paths)))


def _of_all_paths(kind: type[events.Event], marks: Marks) -> Trades:
    return _of_paths(kind, marks, identity(len(marks.state_of)), marks.state_of)

"""Handing events to strategies, and trading to their answers.

A strategy that looks at the market alone is asked once for all distinct states. One that follows
paths gets the events themselves, and its desk then keeps every path as a move of its own.
"""

from typing import Any

import numpy as np

from backtest.arrays import Array, Ints, pick
from backtest.engine.events import Coupon, Default, Event, Maturity, Rebalance, SpreadMove, Start
from backtest.engine.market import Market, read_only
from backtest.engine.marks import Marks
from backtest.engine.seat import Order, Seat
from backtest.engine.strategy import overrides
from backtest.engine.study import Study
from backtest.engine.trace import Trace
from backtest.models.paths import Defaults

_NAMES = {
    Start: "start",
    SpreadMove: "spread move",
    Default: "default",
    Coupon: "coupon",
    Maturity: "maturity",
    Rebalance: "rebalance",
}


class Dispatch:
    """Every method adds the costs of its trades to `items`, the date's page of the accounts."""

    def __init__(self, study: Study, seats: list[Seat], paths: int, trace: Trace | None) -> None:
        self._seats, self._trace, self._all = seats, trace, read_only(np.arange(paths))
        self._predicts = trace is None and study.predicts(seats[0].hedger)
        self._followers = {place: seat for place, seat in enumerate(seats) if seat.follows_paths}
        self._gains = {
            place: np.zeros((sum(seat.held.shape[:2]), paths))
            for place, seat in self._followers.items()
        }
        self._on_default = [
            place
            for place, seat in enumerate(seats)
            if seat.hedger.on_default or overrides(seat.strategy, "on_default")
        ]
        self.trades_on_default = bool(self._on_default)

    def note_gains(self, gains: Array) -> None:
        tranches = np.arange(len(self._seats[0].held))
        for place, seat in self._followers.items():
            rows = np.concatenate([tranches, len(tranches) + seat.columns])
            self._gains[place] = self._gains[place] + gains[:, rows].sum(axis=0)
        if self._trace is not None:
            self._trace.note_gains(gains[:, tranches].sum(axis=0))

    def start(self, marks: Marks, items: Array) -> None:
        for place in self._followers:
            self._send(place, Start, marks, marks.where, self._all, items)
        self._to_targets(marks, items, "start", trade=True)

    def spread_move(self, marks: Marks, moved: np.ndarray | None, items: Array) -> None:
        for place, seat in self._followers.items():
            if moved is not None and overrides(seat.strategy, "on_spread_move"):
                paths = np.flatnonzero(moved.any(axis=0))
                self._send(place, SpreadMove, marks, marks.where[paths], paths, items)

    def coupon(self, marks: Marks, items: Array) -> None:
        for place in self._followers:
            self._send(place, Coupon, marks, marks.where, self._all, items)

    def rebalance(self, marks: Marks, items: Array, trade: bool) -> None:
        for place, seat in self._followers.items() if trade else ():
            gains, count = read_only(self._gains[place]), len(seat.held)
            extra = (gains[:count], gains[count:])
            self._send(place, Rebalance, marks, marks.where, self._all, items, *extra)
        if trade or self._predicts:
            self._to_targets(marks, items, "rebalance", trade)

    def close(self, marks: Marks, items: Array) -> None:
        moves = np.arange(len(marks.where))
        for place, seat in enumerate(self._seats):
            if seat.follows_paths:
                self._ask(seat, Maturity, marks, marks.where, self._all)
            flat = Order(np.zeros((*seat.held.shape[:2], 1)))
            self._trade(place, flat, 0 * moves, marks, marks.where, moves, items, "exit")

    def defaults(
        self, marks: Marks, defaults: Defaults, chosen: Ints, moves: Ints, items: Array
    ) -> dict[int, Array]:
        """Trade on the `chosen` events. Gives what each seat bought at each of all the events."""
        lots, states = {}, marks.where[chosen]
        for place in self._on_default if len(chosen) else ():
            seat = self._seats[place]
            lots[place] = bought = np.zeros((*seat.held.shape[:2], len(defaults)))
            if not seat.follows_paths:
                order = self._target(seat, marks, "default")
                bought[..., chosen] = self._trade(
                    place, order, states, marks, states, moves[chosen], items, "default"
                )
                continue
            path, alive = defaults.path[chosen], marks.states.credit.alive
            turn = np.arange(len(path)) - np.searchsorted(path, path)
            for events in (chosen[turn == each] for each in range(turn.max() + 1)):
                names = pick(alive, defaults.before[events]) & ~pick(alive, defaults.after[events])
                bought[..., events] = self._send(
                    place, Default, marks, marks.where[events], moves[events], items, names
                )
        return lots

    def _target(self, seat: Seat, marks: Marks, event: str) -> Order:
        market = Market(marks.snapshot, seat.access)
        order = seat.ask(seat.strategy.target, market, market, event)
        assert order is not None
        return order

    def _to_targets(self, marks: Marks, items: Array, event: str, trade: bool) -> None:
        states, moves = marks.where, np.arange(len(marks.where))
        for place, seat in enumerate(self._seats):
            if seat.follows_paths:
                continue
            order = self._target(seat, marks, event)
            if trade:
                self._trade(
                    place, order, states, marks, states, moves, items, event, not marks.merged
                )
            if self._predicts:
                exposures = Market(marks.snapshot, seat.access)._exposures(marks.snapshot.shocks)
                seat.variance = exposures._variance(order.position)
                seat.variance *= marks.ledger.discount(marks.states.time) ** 2

    def _ask(
        self, seat: Seat, kind: type[Event], marks: Marks, states: Ints, paths: Ints, *extra: Any
    ) -> Order | None:
        market, name = Market(marks.snapshot, seat.access, states), _NAMES[kind]
        event = kind(read_only(paths), market, read_only(pick(seat.held, paths)), *extra)
        return seat.ask(getattr(seat.strategy, "on_" + name.replace(" ", "_")), event, market, name)

    def _send(
        self,
        place: int,
        kind: type[Event],
        marks: Marks,
        states: Ints,
        paths: Ints,
        items: Array,
        *extra: Any,
    ) -> Array | float:
        seat = self._seats[place]
        order = self._ask(seat, kind, marks, states, paths, *extra) if len(paths) else None
        if order is None:
            return 0.0
        asked = np.arange(len(paths))
        return self._trade(place, order, asked, marks, states, paths.copy(), items, _NAMES[kind])

    def _trade(
        self,
        place: int,
        order: Order,
        asked: Ints,
        marks: Marks,
        states: Ints,
        moves: Ints,
        items: Array,
        event: str,
        in_line: bool = False,
    ) -> Array:
        seat = self._seats[place]
        bought = seat.trade(order, asked, marks.prices, states, moves, items[:, place], in_line)
        if self._trace is not None:
            self._trace.log(place, seat, event, marks, states, moves, bought, order, asked)
        return bought

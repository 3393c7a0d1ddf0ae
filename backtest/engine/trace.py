"""The story and the trade log of a few chosen paths."""

from collections import defaultdict

import numpy as np
import polars as pl

from backtest.accounting.accounts import Item, error
from backtest.arrays import AnyArray, Array, Ints
from backtest.engine.desk import Desk
from backtest.engine.marks import Marks
from backtest.engine.seat import Order, Seat

_Columns = defaultdict[str, list[AnyArray]]


def _append(columns: _Columns, shape: tuple[int, ...], **values: AnyArray | float | bytes) -> None:
    for name, value in values.items():
        columns[name].append(np.broadcast_to(value, shape).ravel())


class Trace:
    """Tranches and strategies are numbered by their places in the study."""

    def __init__(self, desk: Desk, numbers: Ints) -> None:
        self._numbers = numbers
        self._tranches, self._hedgers = np.array(desk.tranches), np.array(desk.hedgers)
        self._tranche_gains = np.zeros((len(desk.tranches), len(numbers)))
        self._stories: _Columns = defaultdict(list)
        self._trades: _Columns = defaultdict(list)

    def note_gains(self, gains: Array) -> None:
        self._tranche_gains += gains

    def close_date(self, marks: Marks, seats: list[Seat], totals: Array) -> None:
        snapshot, notional = marks.snapshot, marks.spread_out(marks.prices.notional)
        own = -snapshot.sold[:, 0] * self._tranche_gains
        total, cost = error(totals), totals[Item.COST].copy()
        _append(
            self._stories,
            total.shape,
            path=self._numbers,
            tranche=self._tranches[:, None],
            strategy=self._hedgers[:, None, None],
            time=marks.states.time[0],
            index_spread=marks.spread_out(snapshot.index_spread),
            defaults=marks.states.defaults[marks.where],
            pool_loss=marks.spread_out(marks.states.loss),
            position=np.array([(seat.held * notional[seat.columns]).sum(axis=1) for seat in seats]),
            tranche_gains=own,
            hedge_gains=total + cost - own,
            cost=cost,
            error=total,
        )

    def log(
        self,
        place: int,
        seat: Seat,
        event: str,
        marks: Marks,
        states: Ints,
        paths: Ints,
        bought: Array,
        order: Order,
        asked: Ints,
    ) -> None:
        book, prices = marks.ledger.book, marks.prices
        live = prices.notional[seat.columns][:, states] > 0
        tranche, each, trade = np.nonzero(bought * live)
        column, state, size = seat.columns[each], states[trade], bought[tranche, each, trade]
        _append(
            self._trades,
            size.shape,
            path=self._numbers[paths[trade]],
            tranche=self._tranches[tranche],
            strategy=self._hedgers[place],
            time=np.broadcast_to(marks.states.time, len(marks.states))[state],
            event=np.bytes_(event),
            reference=book.name_of_cds[column],
            maturity=book.maturities[len(book.tranches) + column, 0],
            coupon=book.coupons[len(book.tranches) + column, 0],
            bought=size,
            position=order.position[tranche, each, asked[trade]],
            notional=np.abs(size) * prices.notional[column, state],
            cost=np.abs(size) * prices.cost[column, state],
        )

    def frames(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        stories, trades = (
            pl.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
            for columns in (self._stories, self._trades)
        )
        return stories, trades.with_columns(pl.col("event").cast(pl.String))

"""The story and the trade log of a few chosen paths."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.accounting.hedge_error import Item, error
from backtest.arrays import AnyArray, Array, PathIndex
from backtest.engine.plan.passes import Pass
from backtest.engine.step.by_contract import ByContract, reference_of
from backtest.engine.step.explaining import Explainer
from backtest.engine.step.marks import Marks
from backtest.engine.step.trader import Trader
from backtest.engine.step.trading import Fill, Trades

_Columns = defaultdict[str, list[AnyArray]]


class Logs(NamedTuple):
    """Books, in the column `tranche`, and strategies go by their places in the study."""

    stories: pl.DataFrame
    trades: pl.DataFrame
    explain: pl.DataFrame  # empty unless the world marks by the copula
    by_contract: pl.DataFrame  # empty but for the one path of a history


def _append(columns: _Columns, shape: tuple[int, ...], **values: AnyArray | float) -> None:
    for name, value in values.items():
        filled = np.empty(shape, np.result_type(value))
        filled[...] = value
        columns[name].append(filled.ravel())


def _frame(columns: _Columns) -> pl.DataFrame:
    return pl.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})


class Trace:
    def __init__(self, plan: Pass, numbers: PathIndex, explains: bool, by_contract: bool) -> None:
        self._by_contract = ByContract(plan) if by_contract else None
        self._explainer = Explainer() if explains else None
        self._numbers = numbers
        self._maturity = max(plan.clock.coupon)
        self._books = np.array(plan.books)
        self._hedgers = np.array(plan.hedgers)
        self._book_gains = np.zeros((len(plan.books), len(numbers)))
        self._book_carry = np.zeros_like(self._book_gains)
        self._reference_gains = np.zeros((len(plan.hedgers), *self._book_gains.shape))  # today's
        self._reference_gains_by_date: list[Array] = []
        self._stories: _Columns = defaultdict(list)
        self._trades: _Columns = defaultdict(list)
        self._words: dict[str, int] = {}  # text is logged by its number

    def _number(self, word: str) -> int:
        return self._words.setdefault(word, len(self._words))

    def note_gains(
        self, start: Marks, end: Marks, gains: Array, sold: Array, traders: Sequence[Trader]
    ) -> None:
        """Note a step's `gains` (causes, contracts, paths) on `sold` (books, tranches)."""
        if self._explainer is not None:
            self._explainer.note(start, end, gains, sold, traders)
        if self._by_contract is not None:
            self._by_contract.note_gains(gains.sum(axis=0)[:, 0], sold, traders)
            _, _, carry = gains[:, : sold.shape[1]]
            self._book_carry = self._book_carry - sold @ carry
        on_tranches = gains[:, : sold.shape[1]].sum(axis=0)
        self._book_gains = self._book_gains - np.einsum("bt,tp->bp", sold, on_tranches)

    def note_lots(self, trader: Trader, gains: Array, bought: Array) -> None:
        """What was bought on defaults within a step, as `hedge_error.enter_lots` takes it."""
        if self._by_contract is not None:
            self._by_contract.note_lots(trader, np.einsum("bie,cie->bi", bought, gains))

    def note_book_trades(self, costs: Array, gains: Array) -> None:
        """Record the `costs` and the `gains` of the trades in the pass's one book: (tranches,)."""
        self._book_gains = self._book_gains + gains.sum()
        self._reference_gains += gains.sum()
        if self._by_contract is not None:
            self._by_contract.book_costs += costs
            self._by_contract.book_gains += gains

    def note_last_position(self, trader: Trader, marks: Marks) -> None:
        if self._by_contract is not None:
            self._by_contract.note_last_position(trader, marks)

    def note_last_books(self, sold: Array, marks: Marks) -> None:
        if self._by_contract is not None:
            self._by_contract.note_last_books(sold, marks)

    def close_date(self, marks: Marks, traders: Sequence[Trader], totals: Array) -> None:
        self._reference_gains_by_date.append(self._reference_gains.flatten())
        self._reference_gains[:] = 0.0
        by_path = marks.state_of.take
        notional = by_path(marks.prices.notional)
        total = error(totals)
        cost = totals[Item.COST].copy()
        _append(
            self._stories,
            total.shape,
            path=self._numbers,
            tranche=self._books[:, None],
            strategy=self._hedgers[:, None, None],
            time=marks.states.time[0],
            index_spread=by_path(marks.snapshot.index_spread(self._maturity)),
            defaults=by_path(marks.states.defaults),
            pool_loss=by_path(marks.states.loss),
            position=np.array(
                [(trader.held * notional[trader.rows]).sum(axis=1) for trader in traders]
            ),
            tranche_gains=self._book_gains,
            hedge_gains=total + cost - self._book_gains,
            cost=cost,
            error=total,
        )
        if self._by_contract is not None:
            of_hedge = totals[Item.CARRY] - self._book_carry
            _append(
                self._stories, total.shape, tranche_carry=self._book_carry, hedge_carry=of_hedge
            )

    def log(self, trader: Trader, fill: Fill, trades: Trades) -> None:
        """Log the fill's trades in contracts that are still live, and any that had a cost."""
        marks = trades.marks
        bought = fill.bought
        contracts = marks.ledger.contracts
        is_live = trades.priced.take(marks.prices.notional[trader.rows]) > 0
        book, instrument, trade = np.nonzero(
            (bought * is_live != 0) | (fill.cost is not None and fill.cost != 0)
        )
        size = bought[book, instrument, trade]
        row = trader.rows[instrument]
        state = trades.priced.places[trade]
        cost = np.abs(size) * marks.prices.cost[row, state]
        if fill.cost is not None:
            cost = fill.cost[book, instrument, trade]
        if self._by_contract is not None:
            self._by_contract.note_costs(trader, book, instrument, cost)
            if fill.gains is not None:
                self._by_contract.note_lots(trader, fill.gains)
        if fill.gains is not None:
            self._reference_gains[trader.index] += fill.gains.sum()
        asked = trade if fill.asked is None else fill.asked.places[trade]
        names = marks.ledger.world.pool.names
        references = np.array([self._number(reference_of(c, names)) for c in trader.instruments])
        _append(
            self._trades,
            size.shape,
            path=self._numbers[trades.moves.places[trade]],
            tranche=self._books[book],
            strategy=self._hedgers[trader.index],
            time=np.broadcast_to(marks.states.time, len(marks.states))[state],
            event=self._number(trades.event),
            reference=references[instrument],
            maturity=contracts.maturities[row, 0],
            coupon=contracts.coupons[row, 0],
            bought=size,
            position=fill.position[book, instrument, asked],
            notional=np.abs(size) * marks.prices.notional[row, state],
            cost=cost,
        )

    def explained(self) -> pl.DataFrame:
        """Return the P&L so far by date and driver, or an empty table if it is not explained."""
        if self._explainer is None:
            return pl.DataFrame()
        moved = np.concatenate(self._reference_gains_by_date)
        return self._explainer.table(_frame(self._stories), moved)

    def logs(self) -> Logs:
        stories = _frame(self._stories)
        trades = _frame(self._trades)
        words = pl.Series(list(self._words), dtype=pl.String)
        texts = {name: words.gather(trades[name]) for name in ("event", "reference")}
        by_contract = pl.DataFrame() if self._by_contract is None else self._by_contract.table()
        return Logs(stories, trades.with_columns(**texts), self.explained(), by_contract)

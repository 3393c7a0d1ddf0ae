"""One path's P&L and last positions, contract by contract."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.plan.passes import Pass
from backtest.engine.step.marks import Marks
from backtest.engine.step.trader import Trader

_GAINS, _COST, _POSITION = range(3)


def reference_of(contract: Cds | Tranche, names: Sequence[str]) -> str:
    """What tables call a contract."""
    if isinstance(contract, Tranche):
        return contract.label
    return names[contract.reference] if isinstance(contract.reference, int) else "index"


class ByContract:
    def __init__(self, plan: Pass) -> None:
        self._plan = plan
        self.book_gains = np.zeros(plan.sold.shape)
        self.book_costs = np.zeros(plan.sold.shape)
        self._book_position = np.zeros(plan.sold.shape)
        self._names: Sequence[str] = ()
        self._running: dict[tuple[int, int], tuple[tuple[Cds | Tranche, ...], Array]] = {}

    def _of(self, trader: Trader) -> Array:
        """Return the trader's running totals for the instruments that it now has.

        The shape is (the three figures, books, instruments).
        """
        key = (trader.index, id(trader.instruments))
        if key not in self._running:
            self._running[key] = (trader.instruments, np.zeros((3, *trader.held.shape[:2])))
        return self._running[key][1]

    def note_gains(self, gains: Array, sold: Array, traders: Sequence[Trader]) -> None:
        """A step's: (contracts,)."""
        self.book_gains -= sold * gains[: sold.shape[1]]
        for trader in traders:
            self._of(trader)[_GAINS] += trader.held[..., 0] * gains[trader.rows]

    def note_lots(self, trader: Trader, gains: Array) -> None:
        self._of(trader)[_GAINS] += gains

    def note_costs(self, trader: Trader, book: Ints, instrument: Ints, cost: Array) -> None:
        np.add.at(self._of(trader)[_COST], (book, instrument), cost)

    def note_last_position(self, trader: Trader, marks: Marks) -> None:
        is_live = marks.notional[:, 0] > 0
        self._of(trader)[_POSITION] = trader.held[..., 0] * is_live[trader.rows]

    def note_last_books(self, sold: Array, marks: Marks) -> None:
        is_live = marks.notional[:, 0] > 0
        self._book_position = -sold * is_live[: sold.shape[1]]
        self._names = marks.ledger.world.pool.names

    def table(self) -> pl.DataFrame:
        """Books and strategies go by their places. A contract that was never held has no row."""
        plan = self._plan
        hedges: dict[tuple[int, Cds | Tranche], Array] = {}
        for (hedger_index, _), (instruments, figures) in self._running.items():
            for slot, contract in enumerate(instruments):
                if isinstance(contract, Cds):  # whenever it was entered, it is one contract
                    contract = replace(contract, since=0.0)
                hedges[hedger_index, contract] = (
                    hedges.get((hedger_index, contract), 0.0) + figures[..., slot]
                )
        of_book = np.stack([self.book_gains, self.book_costs, self._book_position])
        entries: list[tuple[int, str, Cds | Tranche, Array]] = [
            (hedger_index, "book", tranche, of_book[..., row])
            for hedger_index in range(len(plan.hedgers))
            for row, tranche in enumerate(plan.periods[0].contracts.tranches)
        ]
        entries += [
            (hedger_index, "hedge", contract, figures)
            for (hedger_index, contract), figures in hedges.items()
        ]
        rows = [
            (
                book,
                plan.hedgers[hedger_index],
                role,
                reference_of(contract, self._names),
                contract.maturity,
                contract.coupon,
                gains - cost,
                cost,
                position + 0.0,
            )
            for hedger_index, role, contract, figures in entries
            for book, (gains, cost, position) in zip(plan.books, figures.T.tolist(), strict=True)
            if gains or cost or position
        ]
        schema = {
            "tranche": pl.Int64,
            "strategy": pl.Int64,
            "role": pl.String,
            "reference": pl.String,
        }
        numbers = dict.fromkeys(("maturity", "coupon", "pnl", "cost", "position"), pl.Float64)
        return pl.DataFrame(rows, schema=[*schema.items(), *numbers.items()], orient="row")

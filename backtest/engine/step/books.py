"""What the books of a pass hold as a walk goes on. The plan has only what they start with."""

from collections.abc import Collection

import numpy as np

from backtest.accounting.hedge_error import Holdings
from backtest.arrays import read_only
from backtest.contracts.schedule import SAME_TIME
from backtest.engine.plan.passes import Pass
from backtest.engine.step.blotter import DailyFills, fills_on
from backtest.engine.step.marks import Marks
from backtest.engine.view.replay import TradeLog


class HeldBooks:
    """`sold` is the protection that each book has sold just now: (books, tranches)."""

    def __init__(self, plan: Pass) -> None:
        self.sold = plan.sold
        self.holdings = Holdings.of(plan.sold)
        tranches = plan.periods[0].contracts.tranches
        self._log = TradeLog(plan.trades, tranches) if plan.trades else None
        self._is_sized_by_trades = plan.is_sized_by_trades
        self._maturities = np.array([tranche.maturity for tranche in tranches])
        self._has_held = plan.sold.any(axis=0)
        self._time = 0.0

    @property
    def size(self) -> float:
        """Return what a limit on positions is a multiple of, per unit of the book.

        A notional that comes from a book's trades depends on later ones, so the gross notional
        that is held now takes its place.
        """
        if not self._is_sized_by_trades:
            return 1.0
        return float(np.abs(self.sold[0, self._maturities > self._time + SAME_TIME]).sum())

    def longest(self, running: Collection[float]) -> float:
        """Return the last of the `running` maturities that has been held so far, or the first."""
        if self._log is None:
            return max(running)
        held = set(self._maturities[self._has_held].tolist())
        return max(held.intersection(running), default=min(running))

    def trade(self, marks: Marks) -> DailyFills | None:
        """Do the date's trades of a book that is made of them, and return any that there were."""
        if self._log is None:
            return None
        self._time = float(marks.states.time[0])
        fills = fills_on(self._log, marks, np.arange(self.sold.shape[1]))
        if fills is not None:
            self.sold = read_only(-fills.position[None])
            self.holdings = Holdings.of(self.sold)
            self._has_held = self._has_held | (self.sold[0] != 0)
        return fills

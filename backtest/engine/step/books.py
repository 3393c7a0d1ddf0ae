"""What the books of a pass hold as a walk goes on. The plan has only what they start with."""

import numpy as np

from backtest.accounting.hedge_error import Holdings
from backtest.arrays import read_only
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

    def trade(self, marks: Marks) -> DailyFills | None:
        """Do the date's trades of a book that is made of them, and return any that there were."""
        if self._log is None:
            return None
        fills = fills_on(self._log, marks, np.arange(self.sold.shape[1]))
        if fills is not None:
            self.sold = read_only(-fills.position[None])
            self.holdings = Holdings.of(self.sold)
        return fills

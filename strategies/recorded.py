"""The hedges that a desk really did."""

import copy
from collections.abc import Sequence
from typing import Self

from backtest.contracts.book import Trade
from backtest.engine.view.replay import Replay


class RecordedTrades(Replay):
    """It holds the sum of its file's trades so far, whatever the market does."""

    _trades: tuple[Trade, ...] = ()

    def of(self, trades: Sequence[Trade]) -> Self:
        recorded = copy.copy(self)
        recorded._trades = tuple(trades)
        return recorded

    @property
    def trades(self) -> tuple[Trade, ...]:
        return self._trades

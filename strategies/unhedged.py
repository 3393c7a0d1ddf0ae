"""Holding the tranche alone: the yardstick for every other strategy."""

from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy


class Unhedged(Strategy):
    never_trades = True

    def target(self, market: Market) -> float:
        return 0.0

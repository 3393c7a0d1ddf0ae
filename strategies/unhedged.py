"""Holding the tranche alone: the yardstick for every other strategy."""

from backtest.engine.market import Market
from backtest.engine.strategy import Strategy


class Unhedged(Strategy):
    def target(self, market: Market) -> float:
        return 0.0

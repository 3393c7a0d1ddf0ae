"""The hedges that a desk really did."""

from backtest.engine.view.strategy import Strategy


class RecordedTrades(Strategy):
    """It decides nothing. The engine does the trades of its file, at their own prices."""

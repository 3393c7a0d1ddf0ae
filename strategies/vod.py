"""The model's value on default (Frey and Backhaus's VOD)."""

from backtest.arrays import Array
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy
from backtest.models.shocks import Kind


class ValueOnDefault(Strategy):
    """VOD = tranche's gain on a default / CDS's gain on it, survivors' revaluation included."""

    needs_shocks = True

    def target(self, market: Market) -> Array:
        return market.shocks.cancel(Kind.DEFAULT)

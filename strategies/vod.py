"""The model's value on default (Frey and Backhaus's VOD)."""

from backtest.arrays import Array
from backtest.engine.market import Market
from backtest.engine.strategy import Strategy
from backtest.models.states import Kind


class ValueOnDefault(Strategy):
    """VOD = tranche's gain on a default / CDS's gain on it, survivors' revaluation included."""

    needs_shocks = True

    def target(self, market: Market) -> Array:
        return market.shocks.cancel(Kind.DEFAULT)

"""The model's spread delta (Frey and Backhaus's Δ⁺)."""

from backtest.arrays import Array
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy
from backtest.models.shocks import Kind


class SpreadDelta(Strategy):
    """Δ = tranche's gain on a spread move / CDS's gain on it. Default risk is left open."""

    needs_shocks = True
    needs_spread_moves = True

    def target(self, market: Market) -> Array:
        return market.shocks.cancel(Kind.SPREAD)

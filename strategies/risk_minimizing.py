"""The risk-minimizing hedge: Frey and Backhaus's θ, and the ζ of Bielecki, Cousin et al."""

from backtest.arrays import Array
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy


class RiskMinimizing(Strategy):
    """θ = argmin Σ rate × (tranche's gain − θ · CDS' gains)², over all shocks."""

    needs_shocks = True

    def target(self, market: Market) -> Array:
        return market.shocks.least_variance()

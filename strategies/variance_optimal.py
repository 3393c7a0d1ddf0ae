"""The hedge that leaves the least variance, given that it is held from one trade to the next."""

from backtest.arrays import Array
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy


class VarianceOptimal(Strategy):
    """The regression of the tranche's gain until the next trade on the instruments' gains.

    Unlike the risk-minimizing hedge, it allows for several shocks before it can trade again.
    """

    needs_chain = True
    is_yardstick = True

    def target(self, market: Market) -> Array:
        return market.ahead.least_variance()

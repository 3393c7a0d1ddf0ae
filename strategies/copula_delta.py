"""The market's delta, from the Gaussian copula."""

from backtest.engine.view.copula import Correlation
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy, Target


class CopulaDelta(Strategy):
    """Δ = (∂tranche/∂hazard) / (∂CDS/∂hazard), at correlations implied anew and then held fixed.

    Where no correlation gives the quote, the one that comes nearest is used, and counted.
    """

    maturities = 1

    def __init__(self, correlation: Correlation = "base") -> None:
        self.correlation = correlation

    def target(self, market: Market) -> Target:
        copula = market.copula(self.correlation)
        return Target(market.sold * copula.delta.ratio, copula.unfitted)

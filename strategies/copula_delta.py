"""The market's delta, from the Gaussian copula."""

from backtest.engine.view.copula_fit import Correlation
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy, Target


class CopulaDelta(Strategy):
    """Δ = (∂tranche/∂hazard) / (∂CDS/∂hazard), at correlations implied anew and then held fixed.

    Where no correlation gives the quote, the one that comes nearest is used, and counted. With a
    `correlation_slope`, they move by that much per unit of the index spread's logarithm. A
    bespoke's correlations come from the index's by the `mapping`, which is the world's by default.
    So is the `extrapolation` of the skew below its first strike.
    """

    maturities = 1

    def __init__(
        self,
        correlation: Correlation = "base",
        correlation_slope: float = 0.0,
        mapping: str | None = None,
        extrapolation: str | None = None,
    ) -> None:
        self.mapping = mapping
        self.extrapolation = extrapolation
        self.correlation = correlation
        self.correlation_slope = correlation_slope

    def target(self, market: Market) -> Target:
        copula = market.copula(self.correlation, self.mapping, self.extrapolation)
        ratio = copula.delta.ratio
        if self.correlation_slope:
            ratio = ratio + self.correlation_slope * copula.ratio_per_slope.sum(axis=0)
        return Target(market.sold * ratio, copula.unfitted)

"""The market's value on default, from the Gaussian copula."""

from backtest.engine.view.copula_fit import Correlation
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Target
from backtest.strategies.copula_delta import CopulaDelta


class CopulaVod(CopulaDelta):
    """VOD = tranche's gain on a default / CDS's gain on it, the survivors' spreads unchanged."""

    def __init__(
        self,
        correlation: Correlation = "base",
        mapping: str | None = None,
        extrapolation: str | None = None,
    ) -> None:
        super().__init__(correlation, mapping=mapping, extrapolation=extrapolation)

    def target(self, market: Market) -> Target:
        copula = market.copula(self.correlation, self.mapping, self.extrapolation)
        return Target(market.sold * copula.jump.ratio, copula.unfitted)

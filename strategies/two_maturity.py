"""Kazemi's hedge with a short and a long CDS on each reference."""

from backtest.arrays import Array
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy
from backtest.models.shocks import Kind


class TwoMaturity(Strategy):
    """Both CDS pay alike on default but differ in duration, so together they meet both risks.

    Kazemi's equations take the CDS to be worth zero. A seasoned one gains its payment less its
    value on default, which is what the shocks hold.
    """

    needs_shocks = True
    maturities = 2

    def target(self, market: Market) -> Array:
        return market.shocks.cancel(Kind.DEFAULT, Kind.SPREAD)

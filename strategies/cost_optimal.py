"""The policy with the least mean cost + risk aversion × variance, for one instrument."""

import numpy as np

from backtest.arrays import Array
from backtest.engine.view.events import Default, Event
from backtest.engine.view.strategy import Strategy, answers_as


class CostOptimal(Strategy):
    """It holds while its position is within a band, and otherwise trades to the nearer edge."""

    needs_chain = True
    maturities = 1
    takes_one_instrument = True
    is_yardstick = True

    def __init__(self, risk_aversion: float) -> None:
        if not risk_aversion > 0:
            raise ValueError("risk_aversion must be above zero")
        self.risk_aversion = float(risk_aversion)

    @property
    def policy_aversion(self) -> float | None:
        """Return the risk aversion, unless a subclass trades otherwise than the policy does."""
        return self.risk_aversion if answers_as(self, CostOptimal) else None

    def on_rebalance(self, event: Event) -> Array:
        low, high = event.market.ahead.band(self.risk_aversion)
        return np.clip(event.held, low, high)

    def on_start(self, event: Event) -> Array:
        return self.on_rebalance(event)

    def on_default(self, event: Default) -> Array | None:
        return self.on_rebalance(event) if self.rebalance_on_default else None

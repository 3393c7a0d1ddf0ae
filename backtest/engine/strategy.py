"""The protocol that every strategy follows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import Bools
from backtest.engine.events import Coupon, Default, Maturity, Rebalance, SpreadMove, Start
from backtest.engine.market import Market


class Target(NamedTuple):
    """A position, and where it comes from a fallback rule: (tranches, states). Runs count those."""

    position: ArrayLike
    fallback: Bools


Answer = ArrayLike | Target | None

_HANDLERS = (
    "on_start",
    "on_spread_move",
    "on_default",
    "on_coupon",
    "on_maturity",
    "on_rebalance",
)


class Strategy:
    """Turns markets, or events, into positions.

    A position is CDS protection bought per unit of tranche notional, of `market.shape`:
    (tranches, instruments, states). Any axis may have length one, and a number stands for all.

    Override `target` alone if the position depends on the market only. Paths in the same state
    then share one call. Override any `on_…` handler to follow each path: every batch of paths
    gets its own deep copy of the strategy, and a handler answers with a position or None to hold.
    """

    needs_shocks = False
    """Whether it reads `market.shocks`, which only worlds with a model of their dynamics offer."""

    maturities: int | None = None
    """How many CDS maturities a reference it works with; None for any number."""

    rebalance_on_default = False
    """Set from the scenario."""

    def target(self, market: Market) -> ArrayLike | Target:
        return np.zeros((1, 1, 1))

    def on_start(self, event: Start) -> Answer:
        return self.target(event.market)

    def on_spread_move(self, event: SpreadMove) -> Answer:
        return None

    def on_default(self, event: Default) -> Answer:
        return self.target(event.market) if self.rebalance_on_default else None

    def on_coupon(self, event: Coupon) -> Answer:
        return None

    def on_maturity(self, event: Maturity) -> Answer:
        return None

    def on_rebalance(self, event: Rebalance) -> Answer:
        return self.target(event.market)


def overrides(strategy: Strategy, handler: str) -> bool:
    return getattr(type(strategy), handler) is not getattr(Strategy, handler)


def follows_paths(strategy: Strategy) -> bool:
    return any(overrides(strategy, handler) for handler in _HANDLERS)

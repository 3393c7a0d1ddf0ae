"""A hedge with no model: the trailing beta of the tranche's P&L to the index's."""

import numpy as np

from backtest.arrays import quotient
from backtest.engine.events import Rebalance, Start
from backtest.engine.strategy import Strategy, Target

_FEWEST = 5


class Regression(Strategy):
    """β = cov(tranche's gain, index's gain) / var(index's gain), over the last `window` periods.

    A period runs from one rebalancing to the next. With single names, the index is those names in
    the pool's proportions. Until five periods have passed, or while the index has not moved, it
    holds nothing, which counts as a fallback.
    """

    maturities = 1

    def __init__(self, window: int = 60) -> None:
        if window < _FEWEST:
            raise ValueError(f"the window needs at least {_FEWEST} periods")
        self.window = window

    def on_start(self, event: Start) -> Target:
        market, (tranches, _, paths) = event.market, event.market.shape
        names = [cds.reference for cds in market.instruments if isinstance(cds.reference, int)]
        self._mix = market.pool.weights[names] if names else np.ones(1)
        self._last = np.zeros((tranches + 1, paths))
        self._gains = np.zeros((self.window, tranches + 1, paths))  # the index comes last
        self._periods = 0
        return Target(0.0, np.ones((tranches, paths), dtype=bool))

    def on_rebalance(self, event: Rebalance) -> Target:
        so_far = np.vstack([event.tranche_gains, np.einsum("i,ip->p", self._mix, event.cds_gains)])
        self._gains[self._periods % self.window] = so_far - self._last
        self._last, self._periods = so_far, self._periods + 1
        gains = self._gains[: self._periods]
        index = gains[:, -1] - gains[:, -1].mean(axis=0)
        moments = np.einsum("wcp,wp->cp", gains, index) / len(gains)
        usable = (moments[-1] > 1e-20) & (self._periods >= _FEWEST)
        beta = quotient(moments[:-1], moments[-1] * usable)
        return Target(event.market.sold * beta[:, None] * self._mix[:, None], ~usable)

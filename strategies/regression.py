"""A hedge with no model: the trailing beta of the tranche's P&L to the index's."""

import numpy as np

from backtest.arrays import quotient
from backtest.engine.view.events import Rebalance, Start
from backtest.engine.view.strategy import Strategy, Target

_FEWEST = 5


class Regression(Strategy):
    """β = cov(tranche's gain, index's gain) / var(index's gain), over the last `window` periods.

    A period runs from one rebalancing to the next. With single names, the index is those names in
    the pool's proportions. Until five periods have passed, or while the index has not moved, it
    holds nothing, which counts as a fallback.

    With several kinds of instrument it is a multiple regression on them all.
    """

    maturities = 1

    def __init__(self, window: int = 60) -> None:
        if window < _FEWEST:
            raise ValueError(f"the window needs at least {_FEWEST} periods")
        self.window = window

    def on_start(self, event: Start) -> Target:
        market = event.market
        tranches, instruments, paths = market.shape
        names = np.array(
            [getattr(instrument, "reference", None) for instrument in market.instruments], object
        )
        is_name = np.array([isinstance(name, int) for name in names])
        # Each row is a portfolio to regress on. The first name's row holds all the names.
        self._portfolios = np.eye(instruments)
        if is_name.any():
            self._portfolios[is_name] = 0.0
            weights = market.pool.weights[names[is_name].astype(int)]
            self._portfolios[is_name.argmax(), is_name] = weights
        self._is_simple = is_name.all() or names.tolist() in (["index"], ["names"])
        if self._is_simple:
            self._portfolios = self._portfolios[:1]
        self._last = np.zeros((tranches + len(self._portfolios), paths))
        self._gains = np.zeros((self.window, *self._last.shape))  # the tranches come first
        self._periods = 0
        return Target(0.0, np.ones((tranches, paths), dtype=bool))

    def on_rebalance(self, event: Rebalance) -> Target:
        market = event.market
        count = len(market.tranches)
        on_portfolios = np.einsum("ri,ip->rp", self._portfolios, event.cds_gains)
        so_far = np.vstack([event.tranche_gains, on_portfolios])
        self._gains[self._periods % self.window] = so_far - self._last
        self._last = so_far
        self._periods += 1

        gains = self._gains[: self._periods]
        hedges = gains[:, count:] - gains[:, count:].mean(axis=0)
        variance = np.einsum("wrp,wrp->p", hedges, hedges) / len(gains)
        usable = (variance > 1e-20) & (self._periods >= _FEWEST)
        if self._is_simple:
            covariance = np.einsum("wtp,wp->tp", gains[:, :count], hedges[:, 0]) / len(gains)
            beta = market.sold * quotient(covariance, variance * usable)[:, None]
        else:
            beta = market.match(gains[:, :count] - gains[:, :count].mean(axis=0), hedges * usable)
        return Target(np.einsum("trp,ri->tip", beta, self._portfolios), ~usable)

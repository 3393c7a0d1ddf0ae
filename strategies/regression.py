"""A hedge with no model: the trailing beta of the tranche's P&L to the index's."""

import numpy as np

from backtest.arrays import Array, quotient
from backtest.engine.view.events import Default, Rebalance, Start
from backtest.engine.view.strategy import Strategy, Target

_FEWEST = 5


class Regression(Strategy):
    """β = cov(tranche's gain, index's gain) / var(index's gain), over the last `window` periods.

    A period runs from one rebalancing to the next. With single names, the index is those names in
    the proportions of the tranche's portfolio. Until five periods have passed, or while the index
    has not moved, it holds nothing, which counts as a fallback. In a book whose other legs are
    hedged, the copula delta then stands in.

    On a history with sparse quotes, a period runs from one real quote of the tranche to the next.

    With several kinds of instrument it is a multiple regression on them all.
    """

    maturities = 1
    looks_back = True
    learns_from_quotes_alone = True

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
        self._portfolios = np.tile(np.eye(instruments), (tranches, 1, 1))
        self._is_simple = is_name.all() or names.tolist() in (["index"], ["names"])
        for row, tranche in enumerate(market.tranches) if is_name.any() else ():
            name_indices = names[is_name].astype(int)
            weights = market.pool.of(tranche.portfolio).weights[name_indices]
            if tranche.portfolio:  # any of the index's names that it may trade keep their own
                weights = np.where(weights > 0, weights, market.pool.weights[name_indices])
            is_usable = market.tradable[row, is_name, 0]
            first = 0 if self._is_simple else np.flatnonzero(is_name)[is_usable.argmax()]
            self._portfolios[row, is_name] = 0.0
            self._portfolios[row, first, is_name] = weights * is_usable
        if self._is_simple:
            self._portfolios = self._portfolios[:, :1]
        self._samples = [_Periods(self.window, quoted) for quoted in market.is_quoted[:, 0]]
        return Target(0.0, np.ones((tranches, paths), dtype=bool))

    def repeat_past(self, paths: int) -> None:
        """Give each of so many `paths` what was learnt on one."""
        for sample in self._samples:
            sample.repeat(paths)

    def on_default(self, event: Default) -> None:
        """Hold, since a default within a period adds nothing to the sample."""

    def on_rebalance(self, event: Rebalance) -> Target:
        market = event.market
        on_portfolios = np.einsum("tri,ip->trp", self._portfolios, event.cds_gains)
        beta = np.zeros(on_portfolios.shape)
        usable = np.zeros(market.shape[::2], dtype=bool)
        is_quoted = market.is_quoted[:, 0]
        for row, sample in enumerate(self._samples):
            if is_quoted[row]:
                sample.add(np.vstack([event.tranche_gains[row], on_portfolios[row]]))
            if len(gains := sample.gains) < _FEWEST:
                continue
            hedges = gains[:, 1:] - gains[:, 1:].mean(axis=0)
            variance = np.einsum("wrp,wrp->p", hedges, hedges) / len(gains)
            usable[row] = variance > 1e-20
            if self._is_simple:
                covariance = np.einsum("wp,wp->p", gains[:, 0], hedges[:, 0]) / len(gains)
                beta[row] = market.sold[row] * quotient(covariance, variance * usable[row])
            else:
                targets = np.zeros((len(gains), *usable.shape))
                targets[:, row] = gains[:, 0] - gains[:, 0].mean(axis=0)
                beta[row] = market.match(targets, hedges * usable[row])[row]
        return Target(np.einsum("trp,tri->tip", beta, self._portfolios), ~usable)


class _Periods:
    """The latest periods' gains on one tranche, and then on each portfolio."""

    def __init__(self, window: int, starts_quoted: bool) -> None:
        self._window = window
        self._last: Array | float | None = 0.0 if starts_quoted else None
        self._gains = np.empty(0)
        self._periods = 0

    @property
    def gains(self) -> Array:
        """Return the gains recorded so far: (periods, 1 + portfolios, paths)."""
        return self._gains[: self._periods]

    def repeat(self, paths: int) -> None:
        self._gains = self._gains.repeat(paths, axis=-1)

    def add(self, so_far: Array) -> None:
        if self._last is not None:
            if not self._periods:
                self._gains = np.zeros((self._window, *so_far.shape))
            self._gains[self._periods % self._window] = so_far - self._last
            self._periods += 1
        self._last = so_far

"""The copula delta, allowing for correlation that has been seen to move with the index."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, Ints, quotient
from backtest.engine.view.copula import CopulaView
from backtest.engine.view.copula_fit import Correlation
from backtest.engine.view.events import Default, Event
from backtest.engine.view.market import Market
from backtest.engine.view.strategy import Strategy, Target

_FEWEST = 5


class _Seen(NamedTuple):
    correlations: Array  # (2, tranches, paths)
    unfitted: Bools  # (tranches, paths)
    log_spread: Array  # (paths,)
    defaults: Ints


class AdjustedDelta(Strategy):
    """Each strike's slope is the regression of its correlation's moves on the log index spread's.

    It looks back over `window` periods, and skips those with a default or with no correlation that
    fits. Until five count, it holds the plain delta, which is a fallback. On a history with sparse
    quotes, a period runs from one real quote of the tranche to the next.
    """

    maturities = 1
    looks_back = True
    learns_from_quotes_alone = True

    def __init__(
        self,
        correlation: Correlation = "base",
        window: int = 60,
        mapping: str | None = None,
        extrapolation: str | None = None,
    ) -> None:
        if not isinstance(correlation, str):
            raise ValueError("a correlation that is given never moves; imply it")
        self.correlation = correlation
        self.window = window
        self.mapping = mapping
        self.extrapolation = extrapolation

    def on_start(self, event: Event) -> Target:
        tranches, _, paths = event.market.shape
        self._of_index = np.zeros((self.window, tranches, paths))  # zero where a period is skipped
        self._of_correlations = np.zeros((self.window, 2, tranches, paths))
        self._last: dict[int, _Seen] = {}  # by tranche, when it was last quoted
        self._periods = [0] * tranches
        return self.on_rebalance(event)

    def on_rebalance(self, event: Event) -> Target:
        market = event.market
        copula = market.copula(self.correlation, self.mapping, self.extrapolation)
        log_spread = np.log(np.maximum(market.index_spread, 1e-12))
        now = _Seen(copula.correlations, copula.unfitted, log_spread, market.defaults)
        is_quoted = market.is_quoted[:, 0]
        for row in np.flatnonzero(is_quoted).tolist():
            if (last := self._last.get(row)) is not None:
                counts = ~(now.unfitted | last.unfitted)[row] & (now.defaults == last.defaults)
                slot = self._periods[row] % self.window
                self._of_index[slot, row] = counts * (now.log_spread - last.log_spread)
                self._of_correlations[slot, :, row] = (now.correlations - last.correlations)[:, row]
                self._periods[row] += 1
            self._last[row] = now

        return self._adjusted(market, copula, slice(None))

    def on_default(self, event: Default) -> Target | None:
        if not self.rebalance_on_default:
            return None
        copula = event.market.copula(self.correlation, self.mapping, self.extrapolation)
        return self._adjusted(event.market, copula, event.paths)

    def repeat_past(self, paths: int) -> None:
        """Give each of so many `paths` what was learnt on one."""
        self._of_index = self._of_index.repeat(paths, axis=-1)
        self._of_correlations = self._of_correlations.repeat(paths, axis=-1)
        for row, seen in self._last.items():
            parts: list[AnyArray] = [np.repeat(part, paths, axis=-1) for part in seen]
            self._last[row] = _Seen(*parts)

    def _adjusted(self, market: Market, copula: CopulaView, paths: Ints | slice) -> Target:
        """Return the delta of the market's `paths`, at the slopes that each has seen so far."""
        of_index = self._of_index[..., paths]
        is_known = (of_index != 0).sum(axis=0) >= _FEWEST
        together = np.einsum("wetp,wtp->etp", self._of_correlations[..., paths], of_index)
        slopes = quotient(together, np.square(of_index).sum(axis=0) * is_known)
        ratio = copula.delta.ratio + np.einsum("etp,etip->tip", slopes, copula.ratio_per_slope)
        return Target(market.sold * ratio, copula.unfitted | ~is_known)

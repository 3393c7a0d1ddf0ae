"""One pool for all the series that a book holds, though they have borne different defaults."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.contracts.instruments import Cds, Tranche
from backtest.models.history.on_date import MarketOnDate
from backtest.models.history.world import HistoryWorld
from backtest.pricing.copula.skew import Skew
from backtest.pricing.legs import Legs


class _Past(NamedTuple):
    """What a series has lost and recovered, as shares of it at its launch."""

    loss: float
    recovered: float

    @property
    def left(self) -> float:
        return 1 - self.loss - self.recovered

    def on_survivors(self, strike: float) -> float:
        """Return a strike as a share of the names that are left."""
        return round(min(max((strike - self.loss) / self.left, 0.0), 1.0), 12)

    def at_launch(self, strike: float) -> float:
        """Return the strike of the series that stands for a share of the names that are left."""
        return strike if strike in (0, 1) else round(self.loss + strike * self.left, 10)


class OnePoolMarket(MarketOnDate):
    """This is the market on a date, with the series of some `maturities` on one pool.

    If they have all borne the same defaults, the pool is seasoned and no contract changes.
    Otherwise the pool is the survivors alone, as if newly launched, and `is_rebased`. Each
    contract's strikes and notional are then moved onto what its own series has left.
    """

    def __init__(self, history: HistoryWorld, maturities: Collection[float]) -> None:
        super().__init__(history)
        pasts = {self._past(maturity) for maturity in maturities}
        pool = self.pool
        self.is_rebased = pasts != {_Past(pool.past_loss, pool.past_recovered)}
        if self.is_rebased:
            weights = pool.weights / pool.weights.sum()
            self.pool = replace(pool, weights=weights, past_loss=0.0, past_recovered=0.0)

    def _past(self, maturity: float) -> _Past:
        """Return the past of the series of a maturity, which is in the history's own time."""
        borne = self.history.today().borne_by(maturity)
        return _Past(borne.loss.item(), borne.recovered.item())

    def left(self, maturity: float) -> float:
        """Return the share that is left of the series of one of the history's maturities."""
        return self._past(maturity).left

    def _moves(self, contract: Cds | Tranche) -> bool:
        is_name = isinstance(contract, Cds) and contract.is_single_name
        return self.is_rebased and not (is_name or contract.portfolio)

    def restated(self, contract: Cds | Tranche) -> Cds | Tranche:
        """Return one of the history's contracts, with any strikes as shares of this pool."""
        restated = super().restated(contract)
        if isinstance(restated, Cds) or not self._moves(contract):
            return restated
        past = self._past(contract.maturity)
        attach, detach = map(past.on_survivors, (restated.attach, restated.detach))
        return replace(restated, attach=attach, detach=detach)

    def units(self, contract: Cds | Tranche) -> float:
        """Return the notional of the restated contract that stands for a unit of the history's."""
        if not self._moves(contract):
            return 1.0
        if isinstance(contract, Cds):
            return self.left(contract.maturity)
        return self._outstanding(contract)

    def _outstanding(self, tranche: Tranche) -> float:
        return float(tranche.outstanding(*np.array(self._past(tranche.maturity))))

    def skew(self, maturity: float) -> Skew:
        """Return the base correlations of this maturity, with strikes as shares of this pool."""
        skew = super().skew(maturity)
        if not self.is_rebased:
            return skew
        past = self._past(self._in_history(maturity))
        points = dict(zip(map(past.on_survivors, skew.strikes), skew.correlations, strict=True))
        points.pop(0.0, None)
        points = points or {1.0: skew.correlations[-1]}
        return Skew(tuple(points), tuple(points.values()))

    def quoted_strikes(self, maturity: float) -> tuple[float, ...]:
        strikes = self.skew(maturity).strikes
        if not self.is_rebased:
            return strikes
        return tuple(map(self._past(self._in_history(maturity)).at_launch, strikes))

    def legs(self, tranches: Sequence[Tranche]) -> Legs:
        """Return the marks of some restated tranches, per unit of their notional: (tranches, 1)."""
        originals = []
        units = []
        for tranche in tranches:
            original = replace(tranche, maturity=self._in_history(tranche.maturity))
            if self._moves(tranche):
                past = self._past(original.maturity)
                attach, detach = map(past.at_launch, (tranche.attach, tranche.detach))
                original = replace(original, attach=attach, detach=detach)
            originals.append(original)
            units.append([self.units(original)])
        legs = self.history.opening_legs(originals)
        return Legs(legs.protection / np.array(units), legs.annuity / np.array(units))

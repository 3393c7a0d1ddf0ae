"""A history's market on one of its dates, as the start of another world."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.arrays import Bools
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.pool import Pool, Portfolio
from backtest.models.history.following import ContractMarks
from backtest.models.history.world import HistoryWorld
from backtest.pricing.copula.skew import Skew
from backtest.pricing.curves import Curves
from backtest.pricing.legs import Legs


class MarketOnDate:
    """This is the market on the `history`'s today, with that date as time zero.

    Every time and maturity that it takes or gives is in years from the date. Its `pool` lists the
    survivors, and has the names that have defaulted as past losses. It shows nothing of any later
    date.
    """

    def __init__(self, history: HistoryWorld, series: Sequence[float] = ()) -> None:
        """Given the maturities of several `series`, each keeps the defaults that it alone bore."""
        today = history.today()
        self.history = history
        self._row = int(today.factor[0, 0])
        self._now = float(today.time[0])
        self._is_alive: Bools = today.alive[:, 0]
        self._alive_in = {maturity: today.borne_by(maturity).alive[:, 0] for maturity in series}
        self._is_replaced = np.any([self._is_alive, *self._alive_in.values()], axis=0)
        self._is_replaced &= ~self._is_alive
        self._is_alive = self._is_alive | self._is_replaced
        self.date = history.conventions.date_of(self._now)
        conventions = history.assumptions(today).conventions
        curve = conventions.curve.seen_from(self._now)
        self.conventions = replace(conventions, curve=curve, origin=self.date)
        self.pool = self._survivors()
        loading = history.copula.loading
        loading = None if loading is None else loading[self._is_alive]
        self.copula = replace(history.copula, loading=loading)
        self.scales_names = history.replay.scales_names
        self.coupons_for = history.coupons_for

    def _survivors(self) -> Pool:
        today = self.history.today()
        pool = self.history.pool

        def seasoned(portfolio: str) -> Portfolio:
            borne = today.of(portfolio)
            weights = pool.of(portfolio).weights
            if portfolio:
                weights = np.where(self._is_replaced, 0.0, weights)
            else:
                borne = replace(borne, credit=replace(borne.credit, alive=self._is_alive[:, None]))
            return Portfolio(weights[self._is_alive], borne.loss.item(), borne.recovered.item())

        recoveries = self.history.realised.recoveries[self._is_alive]
        replaced = {
            self.conventions.time_of(self.history.conventions.date_of(maturity)): {
                name: float(recoveries[name])
                for name in np.flatnonzero(~alive[self._is_alive]).tolist()
            }
            for maturity, alive in self._alive_in.items()
            if not alive[self._is_alive].all()
        }

        return Pool(
            names=tuple(np.array(pool.names, dtype=object)[self._is_alive]),
            recoveries=pool.recoveries[self._is_alive],
            portfolios={name: seasoned(name) for name in pool.portfolios},
            replaced=replaced,
            **vars(seasoned("")),
        )

    def restated(self, contract: Cds | Tranche) -> Cds | Tranche:
        """Return one of the history's contracts, with its maturity and its name counted anew."""
        maturity = self.conventions.time_of(self.history.conventions.date_of(contract.maturity))
        if isinstance(contract, Tranche):
            return replace(contract, maturity=maturity)
        reference = contract.reference
        if isinstance(reference, int):
            reference = int(self._is_alive[:reference].sum())
        return replace(contract, reference=reference, maturity=maturity, since=0.0)

    def _in_history(self, maturity: float) -> float:
        """Return a maturity in the history's own time, exactly as its contracts have it."""
        if self._now == 0:
            return maturity
        return self.history.conventions.time_of(self.conventions.date_of(maturity))

    def _marks(self, maturity: float) -> ContractMarks:
        maturity = self._in_history(maturity)
        return self.history.follower(maturity, min(self.history.launch_time(maturity), self._now))

    def names(self, maturity: float) -> Curves:
        """Return the survivors' curves, as single names are marked. One row may stand for all."""
        curves = self._marks(maturity).names(self._row).seen_from(self._now)
        if len(curves.hazard) == 1:
            return curves
        return curves.with_hazard(curves.hazard[self._is_alive])

    def index(self, maturity: float) -> Curves | None:
        """Return the curve that marks the index of this maturity, or None if none is quoted."""
        index = self._marks(maturity).index(self._row)
        return None if index is None else index.curve.seen_from(self._now)

    def scale(self, maturity: float) -> float:
        """Return what the copula multiplies the names' hazards by, to meet the index."""
        return self._marks(maturity).scale(self._row)

    def skew(self, maturity: float) -> Skew:
        """Return the base correlations that mark the tranches of this maturity."""
        return self._marks(maturity).marked(self._row).marking.skew

    def quoted_strikes(self, maturity: float) -> tuple[float, ...]:
        """Return the strikes of that `skew`, as the history's quotes write them."""
        return self.skew(maturity).strikes

    def legs(self, tranches: Sequence[Tranche]) -> Legs:
        """Return the marks of some tranches, per unit of initial notional: (tranches, 1)."""
        return self.history.opening_legs(
            [replace(tranche, maturity=self._in_history(tranche.maturity)) for tranche in tranches]
        )

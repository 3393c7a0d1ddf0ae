"""The Gaussian copula's view of a market, which marks, hedgers, risks and the explain all ask.

    market = world.copula_market(world.today(), maturity, tranches)
    market.upfronts(tranches)
    market.index_delta(tranches, coupon)
    market.with_hazards_times(1.1).with_correlation_shift(0.01).upfronts(tranches)

A bumped market is a new value, and holds the index's correlations unless it is they that are
bumped. A bespoke's are mapped from them again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from backtest.arrays import Array, Bools, column
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.pool import Pool
from backtest.pricing.copula.basket import Basket, Correlations, PoolStates, Risks
from backtest.pricing.copula.bespoke import Bespoke, paid_on, with_defaults
from backtest.pricing.copula.correlations import CorrelationSource, Shifted, read_correlations
from backtest.pricing.copula.hedges import RiskyTranches, index_ratio
from backtest.pricing.curves import Curves
from backtest.pricing.legs import Legs


class PortfolioStates(PoolStates, Protocol):
    """These states also know what each of the other portfolios has lost."""

    def of(self, portfolio: str) -> PoolStates: ...


@dataclass(frozen=True, eq=False)
class CopulaMarket:
    """It holds the curves, the pool and the skew of one maturity, in a batch of states.

    Each method takes tranches of that maturity and of one portfolio. Its figures are a protection
    buyer's, per unit of initial notional.
    """

    basket: Basket
    states: PortfolioStates
    skew: CorrelationSource
    portfolio: str = ""  # whose basket and skew these are: as a rule, the index's
    _bespokes: dict[str, Bespoke] = field(default_factory=dict, init=False, repr=False)

    def is_mapped(self, tranches: Sequence[Tranche]) -> bool:
        """Return whether the tranches are on another portfolio than the skew's."""
        return tranches[0].portfolio != self.portfolio

    def basket_of(self, portfolio: str) -> Basket:
        """Return a portfolio on the same curves, with its own weights and past losses."""
        if portfolio == self.portfolio:
            return self.basket
        borne = self.states.of(portfolio)
        basket = replace(
            self.basket,
            pool=self.basket.pool.of(portfolio),
            alive=self.states.alive,
            loss=borne.loss,
            recovered=borne.recovered,
        )
        bumped_to_default = basket.alive & ~self.basket.alive
        return with_defaults(basket, bumped_to_default) if bumped_to_default.any() else basket

    def bespoke(self, portfolio: str) -> Bespoke:
        """Return another portfolio beside the index, ready to be mapped."""
        if portfolio not in self._bespokes:
            basket = self.basket_of(portfolio)
            skews = self.skew.as_skews.extrapolated(self.basket.copula.extrapolation)
            self._bespokes[portfolio] = Bespoke(portfolio, basket, self.basket, skews)
        return self._bespokes[portfolio]

    def correlations(self, tranches: Sequence[Tranche]) -> Correlations:
        if self.is_mapped(tranches):
            return self.bespoke(tranches[0].portfolio).correlations(tranches)
        return read_correlations(self.skew, tranches, self.basket.copula.extrapolation)

    def legs(self, tranches: Sequence[Tranche], correlations: Correlations | None = None) -> Legs:
        """Price the tranches, at the market's own correlations unless others are given."""
        portfolio = tranches[0].portfolio
        basket = self.bespoke(portfolio).basket if self.is_mapped(tranches) else self.basket
        return basket.legs(tranches, correlations or self.correlations(tranches))

    def upfronts(
        self, tranches: Sequence[Tranche], correlations: Correlations | None = None
    ) -> Array:
        """Return the tranches' values at their own coupons: (tranches, states)."""
        coupons = column(tranche.coupon for tranche in tranches)
        return self.legs(tranches, correlations).upfront(coupons)

    def risks(self, tranches: Sequence[Tranche], recovery: bool = False) -> Risks:
        """Return every name's risks. A bespoke's jumps hold its correlations; see `jumps`."""
        if self.is_mapped(tranches):
            return self.bespoke(tranches[0].portfolio).risks(tranches, recovery)
        return self.basket.risks(tranches, self.correlations(tranches), recovery)

    def jumps(self, tranches: Sequence[Tranche]) -> Array:
        """Return the gain if each name defaults now: (tranches, names, states).

        A bespoke is mapped again after each default, which takes long.
        """
        if self.is_mapped(tranches):
            return self.bespoke(tranches[0].portfolio).jumps(tranches)
        return self.risks(tranches).by_name(self.basket.alive).jump

    def index_delta(self, tranches: Sequence[Tranche], coupon: float) -> Array:
        """Return the index notional, at this `coupon`, that has each tranche's delta.

        All hazards move in proportion. The result is (tranches, states).
        """
        hedged = RiskyTranches(self.basket, self.risks(tranches), slice(None))
        return index_ratio("delta", hedged, Cds("index", self.basket.maturity, coupon))

    def paid_since(self, before: "CopulaMarket", tranches: Sequence[Tranche]) -> Array:
        """Return what the defaults since the market `before` pay: (tranches, states)."""
        portfolio = tranches[0].portfolio
        return paid_on(before.basket_of(portfolio), self.basket_of(portfolio), tranches)

    def with_curves(self, curves: Curves) -> Self:
        return replace(self, basket=replace(self.basket, curves=curves))

    def with_hazards_times(self, multiple: Array | float) -> Self:
        """Scale the hazards by a `multiple` that broadcasts to (names, pieces, states)."""
        curves = self.basket.curves
        return self.with_curves(curves.with_hazard(curves.hazard * multiple))

    def with_a_curve_for_each_name(self) -> Self:
        """Repeat the one curve of a pool of equal names, so that each can be bumped alone."""
        curves = self.basket.curves
        copies = self.basket.pool.size // len(curves.hazard)
        return self.with_curves(curves.with_hazard(np.repeat(curves.hazard, copies, axis=0)))

    def with_pool(self, pool: Pool) -> Self:
        """Take the recoveries of another `pool` of the same names, and hold the hazards."""
        return replace(self, basket=replace(self.basket, pool=pool))

    def with_defaults(self, dies: Bools) -> Self:
        """Default the live names that `dies` (names, states) marks. See also `paid_since`."""
        return replace(self, basket=with_defaults(self.basket, dies))

    def with_skew(self, skew: CorrelationSource) -> Self:
        return replace(self, skew=skew)

    def with_correlation_shift(self, shift: Array | float) -> Self:
        return self.with_skew(Shifted(self.skew, shift))

    def with_mapping(self, mapping: str) -> Self:
        copula = replace(self.basket.copula, mapping=mapping)
        return replace(self, basket=replace(self.basket, copula=copula))

    def with_extrapolation(self, extrapolation: str) -> Self:
        copula = replace(self.basket.copula, extrapolation=extrapolation)
        return replace(self, basket=replace(self.basket, copula=copula))

    def unmapped(self, portfolio: str, skew: CorrelationSource) -> Self:
        """Return the market of a `portfolio` that has a `skew` of its own."""
        return replace(self, basket=self.basket_of(portfolio), skew=skew, portfolio=portfolio)

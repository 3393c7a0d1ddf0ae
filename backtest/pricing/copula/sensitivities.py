"""Today's sensitivities of tranches under the Gaussian copula, in the terms that a desk quotes.

Every figure is a gain to a buyer of protection on a unit notional, with the index's correlations
held. A bespoke's are mapped from those again under each bump.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.pricing.copula.basket import Basket, Correlations, Risks
from backtest.pricing.copula.market import CopulaMarket
from backtest.pricing.copula.search import HIGHEST
from backtest.pricing.copula.skews import Skews
from backtest.pricing.curves import Curves, bootstrap, pool_legs
from backtest.pricing.legs import Legs

_BUMP = 1e-6  # of a hazard
_INDEX_BUMP = 1e-3  # as a share of every hazard
_CORRELATION_BUMP = 1e-3
_KNOT_BUMP = 1e-5


class NameRisks(NamedTuple):
    """These are the risks to each name. All but the first two arrays are (tranches, names)."""

    spread: Array  # (names,): the par spread to the tranches' maturity
    by_tenor: Array  # (tranches, names, tenors): per unit of spread
    hedge: Array  # the CDS notional with the same delta to all tenors
    jump: Array
    recovery: Array  # per unit of recovery, spreads held


class NameSlopes(NamedTuple):
    """These are the gains by name, before they are put in terms of spreads."""

    hazard: Array  # (tranches, names, pieces): per unit of hazard
    jump: Array  # (tranches, names)
    recovery: Array  # (tranches, names): per unit of recovery, hazards held


class IndexRisks(NamedTuple):
    """These are the risks to the index, which moves by one multiple of all hazards.

    Each array is (tranches,).
    """

    value: Array
    delta: Array  # per unit of index spread
    gamma: Array
    hedge: Array  # the index notional with the same delta
    correlation: Array  # per unit of correlation


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """It bumps today's market for the tranches of one maturity and one portfolio."""

    market: CopulaMarket  # with a curve for each name, and a piece of it for each pillar
    tranches: tuple[Tranche, ...]
    pillars: tuple[float, ...]  # the maturities at which the curves are quoted
    coupons_for: Callable[[Array], Array]  # of the CDS that hedge, from their par spreads

    @property
    def basket(self) -> Basket:
        """Return the index's basket, even if the tranches are on a bespoke."""
        return self.market.basket

    @property
    def labels(self) -> list[str]:
        return [tranche.label for tranche in self.tranches]

    @property
    def is_mapped(self) -> bool:
        return self.market.is_mapped(self.tranches)

    @cached_property
    def correlations(self) -> Correlations:
        return self.market.correlations(self.tranches)

    def _values(self, market: CopulaMarket) -> Array:
        """Return the tranches' upfronts in a bumped market: (tranches,)."""
        return market.upfronts(self.tranches)[:, 0]

    def _value(self) -> Array:
        """Return today's upfronts: (tranches,)."""
        return self._values(self.market)

    def name_legs(self, curves: Curves, maturity: float | None = None) -> Legs:
        """Return each name's CDS legs, to the tranches' maturity unless another is given."""
        basket = self.basket
        severity = 1 - basket.pool.recoveries
        return curves.legs(basket.conventions, maturity or basket.maturity, basket.now, severity)

    def spreads(self, curves: Curves) -> Array:
        """Return par spreads (names, tenors)."""
        return np.hstack([self.name_legs(curves, end).par_spread for end in self.pillars])

    def _shifted(self, hazard: Array) -> Curves:
        return self.basket.curves.with_hazard(self.basket.curves.hazard + hazard)

    @cached_property
    def _hazard_per_spread(self) -> Array:
        """Return the inverse of the bootstrap's Jacobian: (names, pieces, tenors)."""
        slopes = [
            (self.spreads(self._shifted(bump)) - self.spreads(self._shifted(-bump))) / (2 * _BUMP)
            for bump in _BUMP * np.eye(len(self.pillars))[:, :, None]
        ]
        return np.linalg.pinv(np.stack(slopes, axis=2))

    def _risks(self) -> Risks:
        basket = self.basket
        if basket.copula.loading is None:  # one row might otherwise stand for some equal names
            basket = replace(
                basket, copula=replace(basket.copula, loading=np.ones(basket.pool.size))
            )
        risks = replace(self.market, basket=basket).risks(self.tranches, recovery=True)
        return replace(risks, jump=self.market.jumps(self.tranches)) if self.is_mapped else risks

    def _name_slopes(self) -> NameSlopes:
        risks = self._risks()
        assert risks.recovery is not None
        return NameSlopes(risks.hazard[..., 0], risks.jump[..., 0], risks.recovery[..., 0])

    def by_name(self) -> NameRisks:
        basket = self.basket
        risks = self._name_slopes()
        by_tenor = np.einsum("tnp,npk->tnk", risks.hazard, self._hazard_per_spread)

        par = self.name_legs(basket.curves).par_spread
        rise = _BUMP * self._hazard_per_spread.sum(axis=2, keepdims=True)
        up = self.name_legs(self._shifted(rise)).upfront(self.coupons_for(par))[:, 0]
        down = self.name_legs(self._shifted(-rise)).upfront(self.coupons_for(par))[:, 0]

        # With spreads held, a higher recovery means a higher hazard.
        severity = 1 - basket.pool.recoveries[:, None]
        through_hazard = (by_tenor * self.spreads(basket.curves) / severity).sum(axis=2)
        return NameRisks(
            spread=par[:, 0],
            by_tenor=by_tenor,
            hedge=quotient(by_tenor.sum(axis=2), (up - down) / (2 * _BUMP)),
            jump=risks.jump,
            recovery=risks.recovery + through_hazard,
        )

    def by_index(self) -> IndexRisks:
        basket = self.basket
        bump = _INDEX_BUMP * (basket.curves.hazard + 1e-9)
        curves = [self._shifted(-bump), basket.curves, self._shifted(bump)]
        values = np.array([self._values(self.market.with_curves(curve)) for curve in curves])
        weights = basket.pool.weights[:, None] * basket.alive
        index = [pool_legs(self.name_legs(curve), weights) for curve in curves]
        spreads = np.array([each.par_spread.item() for each in index])
        slopes = np.diff(values, axis=0) / np.diff(spreads)[:, None]
        coupon = self.coupons_for(spreads[1:2]).item()
        return IndexRisks(
            value=self._value(),
            delta=(values[2] - values[0]) / (spreads[2] - spreads[0]),
            gamma=2 * (slopes[1] - slopes[0]) / (spreads[2] - spreads[0]),
            hedge=self._index_hedge(coupon),
            correlation=self._by_correlation(),
        )

    def _index_hedge(self, coupon: float) -> Array:
        return self.market.index_delta(self.tranches, coupon)[:, 0]

    def _by_correlation(self) -> Array:
        """Return the values' slopes in correlation, one-sided where it is at its limit."""
        if self.is_mapped:
            ends = self.market.skew.as_skews.correlations[:, None]
        else:  # an extrapolated correlation keeps itself within the limits
            flat = self.market.skew.of_tranches(self.tranches)
            ends = np.stack([flat.attach, flat.detach])
        up = np.minimum(HIGHEST - ends.max(axis=0), _CORRELATION_BUMP)
        down = np.minimum(ends.min(axis=0), _CORRELATION_BUMP)
        high = self._values(self.market.with_correlation_shift(up))
        low = self._values(self.market.with_correlation_shift(-down))
        return quotient(high - low, (up + down)[:, 0])

    def by_strike(self) -> Array:
        """Return a bespoke's gain per unit of the index's correlation at each knot.

        The shape is (tranches, knots).
        """
        skews = self.market.skew.as_skews
        knots = skews.knots[:, 0]
        levels = skews.correlations
        slopes = []
        for bump in _KNOT_BUMP * np.eye(len(knots))[:, :, None]:
            ends = (levels + bump, np.maximum(levels - bump, 0.0))
            moved = (self.market.with_skew(Skews.through(knots, end)) for end in ends)
            up, down = (market.upfronts(self.tranches) for market in moved)
            slopes.append((up - down) / (ends[0] - ends[1]).sum())
        return np.hstack(slopes)

    def stressed(self, pool: Pool, spreads: Array, correlation_shift: float, dies: Bools) -> Array:
        """Return the gain (tranches,) if recoveries become the `pool`'s, and the rest happens too.

        `spreads` is (names, tenors), and `dies` (names,) marks live names.
        """
        before = self.basket
        span = (float(before.now[0]), before.maturity)
        curves = bootstrap(before.conventions, pool, self.pillars, spreads, span=span)
        after = self.market.with_pool(pool).with_curves(curves).with_defaults(dies[:, None])
        after = after.with_correlation_shift(correlation_shift)
        return self._values(after) + self._paid(after, dies) - self._values(self.market)

    def _paid(self, after: CopulaMarket, dies: Bools) -> Array:
        """Return what the names that `dies` marks have paid by the market `after`: (tranches,)."""
        return after.paid_since(self.market, self.tranches)[:, 0]

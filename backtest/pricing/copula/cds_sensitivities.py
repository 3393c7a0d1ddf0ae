"""Today's sensitivities of index and single-name CDS, under the same bumps as the tranches'."""

from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array, Bools, column, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Cds
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.market import CopulaMarket
from backtest.pricing.copula.sensitivities import NameSlopes, Sensitivities

_BUMP = 1e-6  # of a hazard


@dataclass(frozen=True, eq=False)
class CdsSensitivities(Sensitivities):
    """It bumps the market for some CDS of its maturity, which take the place of the tranches.

    A CDS is linear in its names, so nothing here depends on correlation.
    """

    cds: tuple[Cds, ...]
    names: tuple[str, ...]  # what the tables call them
    marks: Array  # (cds,): their upfronts, which a basis may set apart from the market's curves

    @property
    def labels(self) -> list[str]:
        return list(self.names)

    @property
    def is_mapped(self) -> bool:
        return False

    @cached_property
    def _weights(self) -> Array:
        """Return each contract's live notional in each name: (cds, names)."""
        pool = self.basket.pool
        weights = [
            np.arange(pool.size) == cds.reference if cds.is_single_name else pool.weights
            for cds in self.cds
        ]
        return np.array(weights, dtype=float) * self.basket.alive[:, 0]

    def _by_name(self, basket: Basket) -> Array:
        """Return what each name adds to each contract's upfront: (cds, names)."""
        severity = 1 - basket.pool.recoveries
        legs = basket.curves.legs(basket.conventions, basket.maturity, basket.now, severity)
        coupons = column(cds.coupon for cds in self.cds)
        return self._weights * basket.alive.T * (legs.protection.T - coupons * legs.annuity.T)

    def _values(self, market: CopulaMarket) -> Array:
        return self._by_name(market.basket).sum(axis=1)

    def _value(self) -> Array:
        return self.marks

    @cached_property
    def _basis(self) -> Array:
        """Return each name's share of what the marks exceed the curves' values by: (cds, names)."""
        shares = quotient(self._weights, self._weights.sum(axis=1, keepdims=True))
        return shares * (self.marks - self._values(self.market))[:, None]

    def _name_slopes(self) -> NameSlopes:
        basket = self.basket
        by_piece = [
            self._by_name(replace(basket, curves=self._shifted(bump)))
            - self._by_name(replace(basket, curves=self._shifted(-bump)))
            for bump in _BUMP * np.eye(len(self.pillars))[:, :, None]
        ]
        severity = 1 - basket.pool.recoveries
        protection = self.name_legs(basket.curves).protection[:, 0]
        return NameSlopes(
            hazard=np.stack(by_piece, axis=2) / (2 * _BUMP),
            jump=self._weights * severity - self._by_name(basket) - self._basis,
            recovery=-self._weights * protection / severity,
        )

    def _index_hedge(self, coupon: float) -> Array:
        index = replace(self, cds=(Cds("index", self.basket.maturity, coupon),))
        up, down = (self.market.with_hazards_times(1 + bump) for bump in (1e-4, -1e-4))
        own = self._values(up) - self._values(down)
        return quotient(own, index._values(up) - index._values(down))

    def _by_correlation(self) -> Array:
        return np.zeros(len(self.cds))

    def _paid(self, after: CopulaMarket, dies: Bools) -> Array:
        return (self._weights * (1 - after.basket.pool.recoveries) - self._basis) @ dies

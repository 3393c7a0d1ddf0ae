"""How far a chain is from some quotes, in a form that a search converges on quickly.

A senior spread is exponential in the intensities. So the misfit is the logarithm of the ratio of
model to market, in a sum that is positive whatever the model: the tranche's value plus its coupon
on a riskless annuity. It is weighted to be the quote's relative error, where that is small.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Contracts, Tranche
from backtest.contracts.schedule import Conventions
from backtest.market.quote import Quote
from backtest.models.chain.adjoint import ChainPricer, Survivors
from backtest.models.chain.backward import Fineness
from backtest.models.quote_errors import LEAST_UPFRONT
from backtest.models.states import States

NOTHING = 1e-6
"""A protection leg below this share of notional is no scale for a relative error."""


class FitTarget(NamedTuple):
    """A quote, and the amount that a miss in its value is a share of."""

    quote: Quote
    scale: float

    @property
    def tranche(self) -> Tranche:
        """Return the quoted tranche, at the coupon at which it is worth its `upfront`."""
        return replace(self.quote.contract, coupon=self.quote.as_upfront[1])

    @property
    def upfront(self) -> float:
        return self.quote.as_upfront[0]


def todays_prices(
    conventions: Conventions, survivors: Survivors, quotes: Sequence[Quote]
) -> list[FitTarget]:
    """Return the quotes as targets of a fit.

    A spread's scale is its premium leg, on a notional that decays at that spread.
    """
    prices = []
    for quote in quotes:
        _, coupon = quote.as_upfront
        maturity = quote.contract.maturity
        if quote.is_upfront:
            scale = max(abs(quote.level), LEAST_UPFRONT) * quote.outstanding
        else:
            annuity = float(conventions.premium_clock(maturity, maturity))
            scale = -np.expm1(-coupon * annuity) * survivors.exposure(quote.contract)[1][0]
        prices.append(FitTarget(quote, float(scale)))
    return prices


def riskless_annuities(conventions: Conventions, contracts: Contracts, state: States) -> Array:
    """Return each tranche's annuity in one state, were no more names to default: (tranches,)."""
    now = float(state.time[0])
    annuities = []
    for tranche in contracts.tranches:
        so_far, in_all = conventions.premium_clock(tranche.maturity, [now, tranche.maturity])
        annuities.append(tranche.outstanding(state.loss, state.recovered)[0] * (in_all - so_far))
    return np.array(annuities) / conventions.curve.discount(now)


class QuoteErrors:
    """This measures any model's errors against the quotes.

    `riskless_annuities` are those of the quoted tranches: (quotes,).
    """

    def __init__(self, prices: Sequence[FitTarget], riskless_annuities: Array) -> None:
        self.prices = prices
        self._upfronts = np.array([price.upfront for price in prices])
        self._scales = np.array([price.scale for price in prices]) + NOTHING
        self._shift = riskless_annuities * [price.tranche.coupon for price in prices] + NOTHING
        self._market = np.maximum(self._upfronts + self._shift, NOTHING)

    def relative(self, values: Array) -> Array:
        """Return each quote's relative error, from the model's `values` (..., quotes)."""
        return (values - self._upfronts) / self._scales

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """Return the quotes' residuals, and their derivatives in the `values`."""
        model = np.maximum(values + self._shift, NOTHING / 2)
        weight = self._market / self._scales
        return weight * np.log(model / self._market), weight / model


class Misfit(QuoteErrors):
    """This measures a chain's errors, and holds the pricer that values its quotes."""

    def __init__(
        self,
        conventions: Conventions,
        survivors: Survivors,
        prices: Sequence[FitTarget],
        fineness: Fineness,
    ) -> None:
        tranches = [price.tranche for price in prices]
        self.conventions = conventions
        self.survivors = survivors
        self.pricer = ChainPricer(conventions, survivors, tranches, fineness)
        super().__init__(prices, self.pricer.riskless_annuity)

    @property
    def index_hazard(self) -> float:
        """Return a first guess at each name's intensity, from the widest tranche."""
        widest = int(np.argmax([target.tranche.width for target in self.prices]))
        tranche = self.prices[widest].tranche
        survivors = self.survivors
        most = survivors.alive * survivors.loss_per_default / tranche.width
        return max(float(self._market[widest]) / most / (tranche.maturity - survivors.time), 1e-6)

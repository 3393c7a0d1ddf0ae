"""From one date's tranche quotes to base correlations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.market.quote import Quote
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.implied import implied_correlations
from backtest.pricing.copula.skew import Skew


@dataclass(frozen=True)
class Marking:
    """Base correlations at the contracts' own strikes, and what they leave of each quote."""

    skew: Skew
    residuals: dict[tuple[float, float], float]
    unfitted: tuple[str, ...] = ()

    def residual(self, tranches: Sequence[Tranche]) -> Array:
        return np.array([[self.residuals.get((t.attach, t.detach), 0.0)] for t in tranches])


def fit(basket: Basket, quotes: Sequence[Quote], fallback: float | None) -> Marking:
    """Bootstrap the unbroken ladder from zero. Quotes off it are met by their residuals alone."""
    given = {
        quote.contract.detach: quote.level
        for quote in quotes
        if quote.convention == "base_correlation"
    }
    priced = [quote for quote in quotes if quote.convention != "base_correlation"]
    priced.sort(key=lambda quote: quote.strikes)
    tranches = []
    upfronts = np.zeros((len(priced), 1))
    for row, quote in enumerate(priced):
        upfront, coupon = quote.as_upfront
        tranche = replace(quote.contract, maturity=basket.maturity, coupon=coupon)
        upfronts[row] = upfront * tranche.outstanding(basket.loss, basket.recovered)
        tranches.append(tranche)
    ladder, unfitted = unbroken(tranches), []
    if ladder and not given:
        implied = implied_correlations(
            basket, [tranches[r] for r in ladder], upfronts[ladder], False
        )
        for place, row in enumerate(ladder):
            if tranches[row].outstanding(basket.loss, basket.recovered)[0] > 0 or not given:
                given[tranches[row].detach] = float(implied.detach[place, 0])
            unfitted += [] if implied.fitted[place, 0] else [tranches[row].label]
    if not given:
        assert fallback is not None
        given = {1.0: fallback}
    skew = Skew(*zip(*sorted(given.items()), strict=True))
    residuals = {}
    if tranches:
        legs = basket.legs(tranches, skew.at_own_strikes(tranches))
        left = upfronts - legs.upfront(np.array([[tranche.coupon] for tranche in tranches]))
        residuals = {
            quote.strikes: gap for quote, gap in zip(priced, left[:, 0].tolist(), strict=True)
        }
    return Marking(skew, residuals, tuple(unfitted))


def unbroken(tranches: Sequence[Tranche]) -> list[int]:
    """The places of the tranches that stack up from zero, lowest first."""
    rows, reached = [], {0.0}
    for row in sorted(range(len(tranches)), key=lambda row: tranches[row].detach):
        if tranches[row].attach in reached and tranches[row].detach not in reached:
            rows.append(row)
            reached.add(tranches[row].detach)
    return rows

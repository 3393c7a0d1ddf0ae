"""Imply base correlations from one date's tranche quotes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.market.quote import Quote
from backtest.pricing.copula.basket import Basket
from backtest.pricing.copula.correlations import read_correlations
from backtest.pricing.copula.implied import implied_correlations
from backtest.pricing.copula.skew import Skew


@dataclass(frozen=True)
class SkewFit:
    """Base correlations at the contracts' own strikes, and what they leave of each quote."""

    skew: Skew
    residuals: dict[tuple[float, float], float]
    unfitted: tuple[str, ...] = ()

    def residual(self, tranches: Sequence[Tranche]) -> Array:
        return np.array([[self.residuals.get((t.attach, t.detach), 0.0)] for t in tranches])

    def aged(self, life_left: float) -> "SkewFit":
        """What the correlations leave of a quote runs off with the contract's life."""
        residuals = {ends: gap * life_left for ends, gap in self.residuals.items()}
        return replace(self, residuals=residuals)

    def upfronts(self, basket: Basket, tranches: Sequence[Tranche]) -> Array:
        """Return the upfronts at their coupons, per unit of initial notional: (tranches, 1)."""
        correlations = read_correlations(self.skew, tranches, basket.copula.extrapolation)
        legs = basket.legs(tranches, correlations)
        coupons = np.array([[tranche.coupon] for tranche in tranches])
        return legs.upfront(coupons) + self.residual(tranches) * (legs.annuity > 0)


def fit(baskets: Sequence[Basket], quotes: Sequence[Quote], fallback: Skew | None) -> SkewFit:
    """Bootstrap the unbroken ladder from zero. Quotes off it are met by their residuals alone.

    Each quote has the basket that it was struck against.
    """
    given = {
        quote.contract.detach: quote.level
        for quote in quotes
        if quote.convention == "base_correlation"
    }
    priced = sorted(
        (
            _Priced.of(*pair)
            for pair in zip(baskets, quotes, strict=True)
            if pair[1].convention != "base_correlation"
        ),
        key=lambda quote: (quote.tranche.attach, quote.tranche.detach),
    )
    unfitted: list[str] = []
    if not given:
        ladder = [priced[row] for row in unbroken([quote.tranche for quote in priced])]
        given, unfitted = _bootstrapped(ladder)
    skew = Skew(*zip(*sorted(given.items()), strict=True)) if given else fallback
    assert skew is not None
    bare = SkewFit(skew, {})
    residuals = {}
    for basket, alike in groupby(priced, key=lambda quote: quote.basket):
        _, tranches, upfronts = zip(*alike, strict=True)
        gaps = np.array(upfronts) - bare.upfronts(basket, tranches)[:, 0]
        for tranche, gap in zip(tranches, gaps.tolist(), strict=True):
            residuals[tranche.attach, tranche.detach] = gap
    return SkewFit(bare.skew, residuals, tuple(unfitted))


class _Priced(NamedTuple):
    basket: Basket
    tranche: Tranche
    upfront: float  # at the tranche's coupon, per unit of its initial notional

    @classmethod
    def of(cls, basket: Basket, quote: Quote) -> "_Priced":
        upfront, coupon = quote.as_upfront
        tranche = replace(quote.contract, maturity=basket.maturity, coupon=coupon)
        return cls(basket, tranche, upfront * _left(basket, tranche))


def _left(basket: Basket, tranche: Tranche) -> float:
    return tranche.outstanding(basket.loss, basket.recovered).item()


def _bootstrapped(ladder: Sequence[_Priced]) -> tuple[dict[float, float], list[str]]:
    """The correlation at each detachment, and the tranches that none fits."""
    correlations: dict[float, float] = {}
    unfitted = []
    for basket, alike in groupby(ladder, key=lambda quote: quote.basket):
        quotes = list(alike)
        below = []
        if attach := quotes[0].tranche.attach:  # all below it, as one tranche on this basket
            base = Tranche(0.0, attach, basket.maturity)
            known = SkewFit(Skew(*zip(*sorted(correlations.items()), strict=True)), {})
            below = [_Priced(basket, base, known.upfronts(basket, [base]).item())]
        _, tranches, upfronts = zip(*below, *quotes, strict=True)
        implied = implied_correlations(basket, tranches, np.array(upfronts)[:, None], False)
        for row, tranche in list(enumerate(tranches))[len(below) :]:
            if _left(basket, tranche) > 0 or not correlations:
                correlations[tranche.detach] = float(implied.detach[row, 0])
            if not implied.fitted[row, 0]:
                unfitted.append(tranche.label)
    return correlations, unfitted


def unbroken(tranches: Sequence[Tranche]) -> list[int]:
    """The places of the tranches that stack up from zero, lowest first."""
    rows, reached = [], {0.0}
    for row in sorted(range(len(tranches)), key=lambda row: tranches[row].detach):
        if tranches[row].attach in reached and tranches[row].detach not in reached:
            rows.append(row)
            reached.add(tranches[row].detach)
    return rows

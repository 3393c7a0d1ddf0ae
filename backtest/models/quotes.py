"""Quotes to be fitted, and how far a model is from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.pricing.legs import Legs

LEAST_UPFRONT = 0.01  # an upfront near zero is no scale for a relative error


@dataclass(frozen=True)
class TrancheQuote:
    """A tranche's market quote: an upfront at the tranche's coupon, or else a par spread."""

    tranche: Tranche
    level: float
    is_upfront: bool
    outstanding: float = 1.0  # an upfront is quoted per unit of this much of the tranche

    @property
    def as_upfront(self) -> tuple[float, float]:
        """The same quote as (upfront per unit of initial notional, coupon)."""
        if self.is_upfront:
            return self.level * self.outstanding, self.tranche.coupon
        return 0.0, self.level


def model_quotes(targets: Sequence[TrancheQuote], legs: Legs) -> Array:
    """The model's quote for each target, in the target's own terms."""
    coupons = np.array([[target.tranche.coupon] for target in targets])
    upfront = [target.is_upfront for target in targets]
    outstanding = [target.outstanding for target in targets]
    return np.where(upfront, legs.upfront(coupons)[:, 0] / outstanding, legs.par_spread[:, 0])


def relative_errors(targets: Sequence[TrancheQuote], legs: Legs) -> Array:
    levels = np.array([target.level for target in targets])
    least = np.array([LEAST_UPFRONT * target.is_upfront for target in targets])
    return (model_quotes(targets, legs) - levels) / np.maximum(np.abs(levels), least)

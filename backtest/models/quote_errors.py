"""How far a model is from the quotes that it is fitted to."""

from collections.abc import Sequence

import numpy as np

from backtest.arrays import Array
from backtest.market.quote import Quote
from backtest.pricing.legs import Legs

LEAST_UPFRONT = 0.01  # an upfront near zero is no scale for a relative error

# Relative to its level, the index is quoted far more tightly than a tranche's spread, and an
# equity upfront in between.
_INDEX_WEIGHT, _UPFRONT_WEIGHT = 10.0, 5.0


def quote_weights(quotes: Sequence[Quote]) -> Array:
    """Return the weight of each quote's relative error, for a model that cannot meet them all."""
    weights = np.where([quote.is_upfront for quote in quotes], _UPFRONT_WEIGHT, 1.0)
    weights[[quote.contract.width == 1 for quote in quotes]] = _INDEX_WEIGHT
    return weights


def model_quotes(targets: Sequence[Quote], legs: Legs) -> Array:
    """Return the model's quote for each target, in the target's own terms."""
    coupons = np.array([[target.contract.coupon] for target in targets])
    upfront = [target.is_upfront for target in targets]
    outstanding = [target.outstanding for target in targets]
    return np.where(upfront, legs.upfront(coupons)[:, 0] / outstanding, legs.par_spread[:, 0])


def relative_errors(targets: Sequence[Quote], legs: Legs) -> Array:
    levels = np.array([target.level for target in targets])
    least = np.array([LEAST_UPFRONT * target.is_upfront for target in targets])
    return (model_quotes(targets, legs) - levels) / np.maximum(np.abs(levels), least)

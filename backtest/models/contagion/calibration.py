"""Fitting λ₀, λ₁ and λ₂ to the index and the tranches."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from backtest.arrays import Array
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.limits import MOST_CONVEXITY
from backtest.models.contagion.chain import Chain
from backtest.models.contagion.world import ContagionWorld
from backtest.models.quotes import TrancheQuote, relative_errors

# Relative to its level, the index is quoted far more tightly than a tranche's spread, and an
# equity upfront in between.
_INDEX_WEIGHT, _UPFRONT_WEIGHT = 10.0, 5.0


def calibrate(
    conventions: Conventions, pool: Pool, start: Chain, targets: Sequence[TrancheQuote]
) -> Chain:
    """Least squares on relative errors, from `start`. A 0-100% target is the index."""
    tranches = [target.tranche for target in targets]
    weights = np.where([target.is_upfront for target in targets], _UPFRONT_WEIGHT, 1.0)
    weights[[tranche.width == 1 for tranche in tranches]] = _INDEX_WEIGHT

    def chain(logs: Array) -> Chain:
        lambda0, lambda1, lambda2 = np.exp(logs).tolist()
        return replace(start, lambda0=lambda0, lambda1=lambda1, lambda2=lambda2)

    def errors(logs: Array) -> Array:
        legs = ContagionWorld(conventions, pool, chain(logs)).opening_legs(tranches)
        # arcsinh is the error itself near a fit, and tames the senior spreads far from one.
        return weights * np.arcsinh(relative_errors(targets, legs))

    low, high = np.log([1e-6, 1e-6, 1e-2]), np.log([1e6, 1e3, MOST_CONVEXITY])
    given = np.maximum([start.lambda0, start.lambda1, start.lambda2], 1e-300)
    first = np.clip(np.log(given), low + 1, high - 0.1)
    fit = least_squares(errors, first, bounds=(low, high), diff_step=1e-6, ftol=1e-7, xtol=1e-7)
    return chain(fit.x)

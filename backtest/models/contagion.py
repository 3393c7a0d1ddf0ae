"""Fitting λ₀, λ₁, λ₂ and perhaps the threshold to the index and the tranches."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from backtest.arrays import Array
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.inputs.limits import MOST_CONVEXITY
from backtest.market.quote import Quote
from backtest.models.chain.backward import Contagion
from backtest.models.chain_world import ChainWorld
from backtest.models.quote_errors import quote_weights, relative_errors
from backtest.pricing.legs import Legs
from backtest.runtime.parallel import map_across_cores

PARAMETERS = ("lambda0", "lambda1", "lambda2", "threshold_hazard")
LOG_BOUNDS = np.log([[1e-6, 1e-6, 1e-2, 1e-7], [1e6, 1e3, MOST_CONVEXITY, 10.0]])


def weighted_errors(quotes: Sequence[Quote], legs: Legs) -> Array:
    """Return the errors whose squares every fit of this model minimises: (quotes,).

    Today's fit and a hedger's use the same ones. arcsinh is the error itself near a fit, and tames
    the senior spreads far from one.
    """
    return quote_weights(quotes) * np.arcsinh(relative_errors(quotes, legs))


def _side_by_side(function: Callable[[Array], Array], points: Iterable[Array]) -> list[Array]:
    listed = list(points)
    return map_across_cores(lambda point_index: function(listed[point_index]), range(len(listed)))


def calibrate(
    conventions: Conventions,
    pool: Pool,
    start: Contagion,
    targets: Sequence[Quote],
    fit_threshold: bool = False,
) -> Contagion:
    """Least squares on relative errors, from `start`. A 0-100% target is the index."""
    from scipy.optimize import OptimizeResult, least_squares  # slow to import

    tranches = [target.contract for target in targets]

    def chain(logs: Array) -> Contagion:
        return replace(start, **dict(zip(PARAMETERS, np.exp(logs).tolist(), strict=False)))

    def errors(logs: Array) -> Array:
        legs = ChainWorld(conventions, pool, chain(logs)).opening_legs(tranches)
        return weighted_errors(targets, legs)

    def search(first: Sequence[float]) -> OptimizeResult:
        low, high = LOG_BOUNDS[:, : len(first)]
        inside = np.clip(np.log(np.maximum(first, 1e-300)), low + 1, high - 0.1)
        return least_squares(
            errors,
            inside,
            bounds=(low, high),
            diff_step=1e-6,
            ftol=1e-7,
            xtol=1e-7,
            workers=_side_by_side,
        )

    best = search([start.lambda0, start.lambda1, start.lambda2])
    if not fit_threshold:
        return chain(best.x)
    # The misfit has several hollows in the threshold, so it is tried from below and from above.
    fits = [search([*np.exp(best.x), share * start.threshold_hazard]) for share in (0.2, 1.0, 2.0)]
    return chain(min(fits, key=lambda fit: fit.cost).x)

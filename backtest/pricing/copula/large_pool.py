"""Vasicek's limit of infinitely many equal names."""

import numpy as np
from scipy.special import ndtr, ndtri

from backtest.arrays import Array
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Basket
from backtest.pricing.legs import Legs, integrate


def capped_share(probability: Array, cap: float, correlation: float) -> Array:
    """Return E[min(share of names in default, cap)], for each marginal default probability."""
    if cap <= 0 or cap >= 1 or correlation == 0:
        return np.minimum(probability, cap)
    from scipy.stats import multivariate_normal  # slow to import, and needed here alone

    threshold, loading = ndtri(np.clip(probability, 1e-300, 1 - 1e-16)), np.sqrt(correlation)
    critical = (threshold - np.sqrt(1 - correlation) * ndtri(cap)) / loading
    joint = multivariate_normal(cov=[[1, -loading], [-loading, 1]])
    return cap * ndtr(critical) + joint.cdf(np.stack([threshold, -critical], axis=-1))


def large_pool_legs(basket: Basket, tranche: Tranche, attach: float, detach: float) -> Legs:
    """Return today's legs at the given correlations.

    All names take the pool's average probability and recovery.
    """
    pool = basket.pool.alone
    names = np.broadcast_to(basket.inputs.probability[0], (len(basket.grid.times), pool.size))
    most_loss = float(pool.losses.sum())
    most_recovered = float(pool.weights.sum()) - most_loss
    probability = names @ pool.losses / most_loss

    def base(strike: float, correlation: float) -> Array:
        """Return the further loss and the amortisation of the tranche from zero to `strike`."""
        loss_room = max(strike - pool.past_loss, 0.0) / most_loss
        lost = most_loss * capped_share(probability, loss_room, correlation)
        room = (1 - strike - pool.past_recovered) / most_recovered if most_recovered > 1e-12 else 1
        amortised = most_recovered * (probability - capped_share(probability, room, correlation))
        return np.stack([lost, amortised])[:, :, None]

    lost, amortised = (base(tranche.detach, detach) - base(tranche.attach, attach)) / tranche.width
    return Legs(
        integrate(basket.grid.settlement(tranche.funded), lost)[None],
        integrate(basket.grid.annuity, 1 - tranche.loss(basket.loss) - lost - amortised)[None],
    )

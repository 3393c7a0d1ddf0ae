"""Monte Carlo estimates of a contract's legs, with their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import Pool
from backtest.contracts.schedule import Conventions
from backtest.pricing.legs import Legs


@dataclass(frozen=True)
class Estimate:
    """Mean legs (contracts, 1), and the covariance of the two means (contracts, 2, 2)."""

    legs: Legs
    covariance: Array

    @classmethod
    def of(cls, samples: Array) -> Self:
        """Return the estimate from independent samples of shape (2 legs, contracts, samples)."""
        mean, count = samples.mean(axis=2, keepdims=True), samples.shape[2]
        centred = samples - mean
        covariance = np.einsum("acs,bcs->cab", centred, centred) / (count * (count - 1))
        return cls(Legs(mean[0], mean[1]), covariance)

    def upfront_error(self, coupons: Array) -> Array:
        """Return the standard error of each upfront at its coupon; both are (contracts,)."""
        mix = np.stack([np.ones_like(coupons), -coupons], axis=1)
        variance = np.einsum("ca,cab,cb->c", mix, self.covariance, mix)
        return np.sqrt(np.maximum(variance, 0.0))  # rounding can take a zero variance below zero

    @property
    def spread_error(self) -> Array:
        return self.upfront_error(self.legs.par_spread[:, 0]) / self.legs.annuity[:, 0]


def deaths(times: Array, horizon: float) -> tuple[Ints, Array, Ints]:
    """Path, time and name of each death, by path and then time, from times (names, paths)."""
    name, path = np.nonzero(times <= horizon)
    order = np.lexsort((times[name, path], path))
    name, path = name[order], path[order]
    return path, times[name, path], name


def realised_legs(
    conventions: Conventions, pool: Pool, tranches: Sequence[Tranche], times: Array
) -> Array:
    """Return the legs' discounted payments: (2, tranches, paths).

    The default `times` are (names, paths).
    """
    count = times.shape[1]
    path, time, name = deaths(times, max(tranche.maturity for tranche in tranches))
    amounts = np.stack([pool.losses, pool.weights * pool.recoveries])[:, name]
    before = np.cumsum(amounts, axis=1) - amounts
    before -= before[:, np.searchsorted(path, path)]
    past = np.array([[pool.past_loss], [pool.past_recovered]])
    before += past
    after = before + amounts
    out = np.empty((2, len(tranches), count))
    for row, tranche in enumerate(tranches):
        lost = (tranche.loss(after[0]) - tranche.loss(before[0])) * (time <= tranche.maturity)
        paid = conventions.curve.discount(tranche.maturity if tranche.funded else time)
        gone = tranche.outstanding(*before) - tranche.outstanding(*after)
        whole = conventions.premium_clock(tranche.maturity, tranche.maturity)
        unearned = gone * (whole - conventions.premium_clock(tranche.maturity, time))
        out[0, row] = np.bincount(path, lost * paid, count)
        out[1, row] = whole * tranche.outstanding(*past) - np.bincount(path, unearned, count)
    return out

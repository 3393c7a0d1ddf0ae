"""Monte Carlo estimates of a contract's legs, with their standard errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from backtest.arrays import Array
from backtest.pricing.legs import Legs


@dataclass(frozen=True)
class Estimate:
    """Mean legs (contracts, 1), and the covariance of the two means (contracts, 2, 2)."""

    legs: Legs
    covariance: Array

    @classmethod
    def of(cls, samples: Array) -> Self:
        """From independent samples of shape (2 legs, contracts, samples)."""
        mean, count = samples.mean(axis=2, keepdims=True), samples.shape[2]
        centred = samples - mean
        covariance = np.einsum("acs,bcs->cab", centred, centred) / (count * (count - 1))
        return cls(Legs(mean[0], mean[1]), covariance)

    def upfront_error(self, coupons: Array) -> Array:
        """The standard error of each upfront at its coupon; both are (contracts,)."""
        mix = np.stack([np.ones_like(coupons), -coupons], axis=1)
        variance = np.einsum("ca,cab,cb->c", mix, self.covariance, mix)
        return np.sqrt(np.maximum(variance, 0.0))  # rounding can take a zero variance below zero

    @property
    def spread_error(self) -> Array:
        return self.upfront_error(self.legs.par_spread[:, 0]) / self.legs.annuity[:, 0]

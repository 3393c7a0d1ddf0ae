"""A base-correlation curve: interpolation, and the loss distribution that it implies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from backtest.arrays import Array, quotient
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Basket, Correlations

_NOISE = 1e-6  # of a probability


@dataclass(frozen=True)
class Skew:
    """Base correlation by strike: a monotone cubic between quoted strikes, and flat beyond."""

    strikes: tuple[float, ...]
    correlations: tuple[float, ...]

    @cached_property
    def _curve(self) -> PchipInterpolator:
        if len(self.strikes) == 1:
            return PchipInterpolator([0.0, 1.0], self.correlations * 2)
        return PchipInterpolator(self.strikes, self.correlations)

    def at(self, strike: Array | float) -> Array:
        found = self._curve(np.clip(strike, self.strikes[0], self.strikes[-1]))
        return np.maximum(found, 0.0)  # the cubic may round a correlation of zero to −1e-16

    def correlations_for(self, basket: Basket, tranches: Sequence[Tranche]) -> Correlations:
        """Read at each strike's distance above past losses, as a share of the pool that is left."""
        left = 1 - basket.loss - basket.recovered
        ends = np.array([[tranche.attach, tranche.detach] for tranche in tranches]).T
        attach, detach = self.at(quotient(ends[:, :, None] - basket.loss, left))
        return Correlations(attach, detach, np.ones(attach.shape, dtype=bool))


def implied_tail(basket: Basket, skew: Skew) -> tuple[Array, Array]:
    """Strikes one average default apart, and the implied chance that losses pass through each gap.

    That chance is the expected loss of the thin tranche between two strikes. It stops at the
    highest quoted strike, above which the curve is only an extrapolation.
    """
    step = max(float(basket.pool.losses.mean()), 0.002)
    reachable = [strike for strike in skew.strikes if strike < basket.pool.losses.sum()]
    top = reachable[-1] if len(set(skew.correlations)) > 1 and reachable else 0.3
    strikes = np.arange(0.0, max(top, step) + 1e-9, step)
    expected = [basket.expected_loss(strike, float(skew.at(strike))) for strike in strikes]
    return strikes, np.diff(expected) / step


def arbitrage(strikes: Array, tail: Array) -> list[tuple[float, float]]:
    """The slices where a thin tranche has a negative expected loss, or more than the one below."""
    bad = (tail < -_NOISE) | (np.diff(tail, prepend=1.0) > _NOISE)
    edges = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)
    return [(float(strikes[start]), float(strikes[end])) for start, end in edges]

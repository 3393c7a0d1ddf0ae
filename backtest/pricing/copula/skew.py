"""A base-correlation curve: interpolation, and the loss distribution that it implies."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from backtest.arrays import Array, quotient
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.copula.skews import Skews, along_line

_NOISE = 1e-6  # of a probability


@dataclass(frozen=True)
class Skew:
    """Base correlation by strike: a monotone cubic between quoted strikes, and flat beyond."""

    strikes: tuple[float, ...]
    correlations: tuple[float, ...]

    @cached_property
    def _curve(self) -> Callable[[Array], Array]:
        from scipy.interpolate import PchipInterpolator  # slow to import

        return PchipInterpolator(self.strikes, self.correlations)

    @cached_property
    def _quoted(self) -> dict[float, float]:
        """Return the correlation at each quoted strike, and at the two ends of the pool."""
        at_ends = {0.0: self.correlations[0], 1.0: self.correlations[-1]}
        return at_ends | dict(zip(self.strikes, self.correlations, strict=True))

    @cached_property
    def as_skews(self) -> Skews:
        return Skews.through(np.array(self.strikes), np.array(self.correlations)[:, None])

    def at(self, strike: Array | float, extrapolation: str = "flat") -> Array:
        """Return the correlation at each strike, with this `extrapolation` below the first."""
        if len(self.strikes) == 1:
            return np.full(np.shape(strike), self.correlations[0], dtype=float)
        value = self._curve(np.clip(strike, self.strikes[0], self.strikes[-1]))
        value = np.maximum(value, 0.0)  # the cubic may round a correlation of zero to −1e-16
        if extrapolation == "flat":
            return value
        return along_line(value, self.as_skews.offsets_at(np.asarray(strike)[..., None])[..., 0])

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        return self.as_skews.line_offsets(tranches)

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        """Read both ends of the tranches. Quoted strikes, which are the rule, need no curve."""
        ends = [tranche.attach for tranche in tranches] + [tranche.detach for tranche in tranches]
        if all(end in self._quoted for end in ends):
            found = np.array([self._quoted[end] for end in ends], dtype=float)
        else:
            found = self.at(np.array(ends))
        attach, detach = found.reshape(2, -1, 1)
        return Correlations(attach, detach, np.ones(attach.shape, dtype=bool))

    def correlations_for(self, basket: Basket, tranches: Sequence[Tranche]) -> Correlations:
        """Return the correlations at both ends of the `tranches`.

        They are read at each strike's distance above past losses, as a share of the pool that is
        left. The curve's own strikes are those of the pool as it stood at the start.
        """
        pool = basket.pool
        left = (1 - basket.loss - basket.recovered) / (1 - pool.past_loss - pool.past_recovered)
        ends = np.array([[tranche.attach, tranche.detach] for tranche in tranches]).T
        attach, detach = self.at(pool.past_loss + quotient(ends[:, :, None] - basket.loss, left))
        return Correlations(attach, detach, np.ones(attach.shape, dtype=bool))


Slice = tuple[float, float, float]
"""Attachment, detachment and maturity."""


@dataclass(frozen=True)
class Surface:
    """A base-correlation curve per maturity, overruled by a tranche's compound correlation."""

    skews: Mapping[float, Skew]
    compound: Mapping[Slice, float] = field(default_factory=dict)
    is_refitted: bool = False  # on each date, so that it is read at the contracts' own strikes

    def skew(self, maturity: float) -> Skew:
        return self.skews[min(self.skews, key=lambda end: abs(end - maturity))]

    def by_state(self, index: Basket) -> Skews:
        """Return the curve that `correlations` reads, in each state of the `index`."""
        skews = self.skew(index.maturity).as_skews.take(np.zeros(index.states, dtype=np.int64))
        if self.is_refitted:
            return skews
        pool = index.pool
        left = (1 - index.loss - index.recovered) / (1 - pool.past_loss - pool.past_recovered)
        return skews.stretched(pool.past_loss, index.loss, left)

    def correlations(self, basket: Basket, tranches: Sequence[Tranche]) -> Correlations:
        skew = self.skew(basket.maturity)
        found = (
            skew.of_tranches(tranches)
            if self.is_refitted
            else skew.correlations_for(basket, tranches)
        )
        for row, tranche in enumerate(tranches):
            own = self.compound.get((tranche.attach, tranche.detach, tranche.maturity))
            if own is not None:
                found.attach[row] = found.detach[row] = own
        return found


def implied_tail(basket: Basket, skew: Skew) -> tuple[Array, Array]:
    """Return strikes one average default apart, and the implied chance of passing each gap.

    That is the chance that losses pass through it. That chance is the expected loss of the thin
    tranche between two strikes. It stops at the highest quoted strike, above which the curve is
    only an extrapolation.
    """
    step = max(float(basket.pool.alone.losses.mean()), 0.002)
    past = basket.pool.past_loss
    reachable = [strike for strike in skew.strikes if strike < past + basket.pool.losses.sum()]
    top = reachable[-1] if len(set(skew.correlations)) > 1 and reachable else 0.3
    strikes = np.arange(past, max(top, past + step) + 1e-9, step)
    expected = basket.expected_loss(strikes, skew.at(strikes, basket.copula.extrapolation))
    return strikes, np.diff(expected) / step


def arbitrage(strikes: Array, tail: Array) -> list[tuple[float, float]]:
    """Return the slices where a thin tranche's expected loss is an arbitrage.

    It is then negative, or more than that of the one below.
    """
    bad = (tail < -_NOISE) | (np.diff(tail, prepend=1.0) > _NOISE)
    edges = np.flatnonzero(np.diff(bad, prepend=False, append=False)).reshape(-1, 2)
    return [(float(strikes[start]), float(strikes[end])) for start, end in edges]

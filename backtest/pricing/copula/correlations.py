"""The sources from which a copula market reads its tranches' correlations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from backtest.arrays import Array, Bools
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Basket, Correlations
from backtest.pricing.copula.implied import gaps, implied_correlations
from backtest.pricing.copula.skew import Skew, Surface
from backtest.pricing.copula.skews import Skews, along_line

Pricer = Callable[[tuple[Tranche, ...]], Array]
"""It returns the tranches' upfronts at their own coupons: (tranches, states)."""


class CorrelationSource(Protocol):
    """It gives one portfolio's correlations in a batch of states. `Skews` is the plainest."""

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        """Return the correlations at both ends of some tranches on that portfolio.

        The curve is taken as flat below its first strike; see `read_correlations`.
        """

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        """Return what a linear extrapolation adds to those: (2, tranches, states).

        It adds nothing to a compound correlation, which is not read from the curve.
        """

    @property
    def as_skews(self) -> Skews:
        """Return the base correlations at every strike, from which bespokes are mapped."""


def read_correlations(
    source: CorrelationSource, tranches: Sequence[Tranche], extrapolation: str
) -> Correlations:
    """Return the tranches' correlations, with this `extrapolation` below the first strike.

    The line is added last, so that its bounds hold after any shift of the quoted correlations.
    """
    flat = source.of_tranches(tranches)
    if extrapolation == "flat":
        return flat
    at_attach, at_detach = source.line_offsets(tranches)
    attach = along_line(flat.attach, at_attach)
    detach = along_line(flat.detach, at_detach)
    return Correlations(attach, detach, flat.fitted)


@dataclass(frozen=True, eq=False)
class SurfaceReading:
    """It reads a surface after the defaults that the `basket` has had."""

    surface: Surface
    basket: Basket

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        return self.surface.correlations(self.basket, tranches)

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        is_on_curve = [
            [(tranche.attach, tranche.detach, tranche.maturity) not in self.surface.compound]
            for tranche in tranches
        ]
        return self.as_skews.line_offsets(tranches) * np.array(is_on_curve)

    @cached_property
    def as_skews(self) -> Skews:
        return self.surface.by_state(self.basket)


@dataclass(frozen=True, eq=False)
class ImpliedSkew:
    """It solves for the correlations that prices imply, once, when they are first asked for.

    Base correlations need a ladder unbroken from zero, so any gap in the `quoted` tranches is
    priced too.
    """

    basket: Basket
    quoted: tuple[Tranche, ...]
    price: Pricer
    is_compound: bool = False

    @cached_property
    def ladder(self) -> tuple[Tranche, ...]:
        """Return the quoted tranches, then the slices that fill their gaps."""
        if not self.quoted:
            raise ValueError("implying a skew needs the tranches whose prices are to give it")
        return self.quoted if self.is_compound else self.quoted + gaps(self.quoted)

    @cached_property
    def solved(self) -> Correlations:
        """Return the correlations of the whole `ladder`."""
        upfronts = self.price(self.ladder)
        return implied_correlations(self.basket, self.ladder, upfronts, self.is_compound)

    @property
    def fitted(self) -> Bools:
        """Return whether every price of the ladder is met: (states,)."""
        return np.asarray(self.solved.fitted.all(axis=0))

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        """Return the solved correlations of quoted tranches, or else read the curve."""
        row_of = {tranche: row for row, tranche in enumerate(self.ladder)}
        if any(tranche not in row_of for tranche in tranches):
            return self.as_skews.of_tranches(tranches)
        rows = [row_of[tranche] for tranche in tranches]
        solved = self.solved
        return Correlations(solved.attach[rows], solved.detach[rows], solved.fitted[rows])

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        if self.is_compound:
            return np.zeros((2, len(tranches), self.basket.states))
        return self.as_skews.line_offsets(tranches)

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """Return the detachments (knots,), and the first correlation at each (knots, states)."""
        strikes, first = np.unique([tranche.detach for tranche in self.ladder], return_index=True)
        return strikes, self.solved.detach[first]

    @cached_property
    def as_skews(self) -> Skews:
        return Skews.through(*self._knots)

    @property
    def first_skew(self) -> Skew:
        """Return the curve in the first state."""
        strikes, correlations = self._knots
        return Skew(tuple(strikes.tolist()), tuple(correlations[:, 0].tolist()))


@dataclass(frozen=True, eq=False)
class Shifted:
    """It adds a `shift`, which may differ by state, to every correlation of another source."""

    source: CorrelationSource
    shift: Array | float

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        found = self.source.of_tranches(tranches)
        return Correlations(found.attach + self.shift, found.detach + self.shift, found.fitted)

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        return self.source.line_offsets(tranches)

    @cached_property
    def as_skews(self) -> Skews:
        return self.source.as_skews.shifted(self.shift)


@dataclass(frozen=True, eq=False)
class SideBySide:
    """It joins sources of one state each into a batch of states."""

    sources: Sequence[CorrelationSource]
    _read: dict[tuple[Tranche, ...], Correlations] = field(default_factory=dict, init=False)

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        key = tuple(tranches)
        if key not in self._read:
            by_state = [source.of_tranches(tranches) for source in self.sources]
            self._read[key] = Correlations(
                np.hstack([found.attach for found in by_state]),
                np.hstack([found.detach for found in by_state]),
                np.hstack([found.fitted for found in by_state]),
            )
        return self._read[key]

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        return np.concatenate([source.line_offsets(tranches) for source in self.sources], axis=-1)

    @cached_property
    def as_skews(self) -> Skews:
        return Skews.side_by_side([source.as_skews for source in self.sources])

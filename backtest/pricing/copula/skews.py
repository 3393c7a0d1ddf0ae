"""The index's base-correlation curve in each of a batch of states, to be read at any strikes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from backtest.arrays import Array, Ints, quotient
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Correlations
from backtest.pricing.copula.search import HIGHEST

_POWERS = np.arange(3, -1, -1)[:, None, None]
_LEAST_LEFT = 1e-9  # of a pool


def ends_of(tranches: Sequence[Tranche]) -> Array:
    """Return the tranches' attachments and detachments: (2, tranches, 1)."""
    return np.array([[tranche.attach, tranche.detach] for tranche in tranches]).T[:, :, None]


def along_line(flat: Array, offsets: Array) -> Array:
    """Return the `flat` correlations with their `offsets` added, within 0 and the highest."""
    return np.where(offsets == 0, flat, np.clip(flat + offsets, 0.0, HIGHEST))


@dataclass(frozen=True, eq=False)
class Skews:
    """These curves are monotone cubics between the quoted strikes, and flat above them.

    Below them they are flat too, or follow the line through the first two if `is_linear`.
    """

    knots: Array  # (knots, states): the index's own strikes
    cubics: Array  # (4, knots, states): from each knot on, the highest power first
    is_linear: bool = False

    @classmethod
    def through(cls, strikes: Array, correlations: Array) -> Self:
        """Build the curves through rising `strikes` (knots,) and `correlations` (knots, states)."""
        cubics = np.zeros((4, *correlations.shape))
        cubics[3] = correlations
        if len(strikes) > 1:
            from scipy.interpolate import PchipInterpolator  # slow to import

            cubics[:, :-1] = PchipInterpolator(strikes, correlations).c
        return cls(np.broadcast_to(strikes[:, None], correlations.shape), cubics)

    @classmethod
    def flat(cls, correlation: float, states: int) -> Self:
        return cls.through(np.ones(1), np.full((1, states), float(correlation)))

    @classmethod
    def side_by_side(cls, skews: Sequence[Self]) -> Self:
        """Join curves into one batch. One with fewer knots than the others repeats its last."""
        most = max(len(skew.knots) for skew in skews)
        rows = [np.minimum(np.arange(most), len(skew.knots) - 1) for skew in skews]
        pairs = list(zip(skews, rows, strict=True))
        return cls(
            np.concatenate([skew.knots[own] for skew, own in pairs], axis=-1),
            np.concatenate([skew.cubics[:, own] for skew, own in pairs], axis=-1),
        )

    @property
    def correlations(self) -> Array:
        """Return the correlations at the knots: (knots, states)."""
        return self.cubics[3]

    @property
    def as_skews(self) -> Self:
        """Return itself, so that it serves as a `CorrelationSource`."""
        return self

    @property
    def is_flat(self) -> bool:
        return not self.cubics[:3].any()

    def at(self, strikes: Array) -> Array:
        """Return the base correlations at the `strikes`: (strikes, states)."""
        piece = np.maximum((strikes[:, None] >= self.knots).sum(axis=1) - 1, 0)
        state = np.arange(self.knots.shape[1])
        beyond = np.maximum(strikes - self.knots[piece, state], 0.0)
        value = np.zeros(beyond.shape)
        for coefficient in self.cubics[:, piece, state]:
            value = value * beyond + coefficient
        value = np.maximum(value, 0.0)  # a cubic may round a correlation of zero to −1e-16
        return along_line(value, self.offsets_at(strikes)) if self.is_linear else value

    def extrapolated(self, extrapolation: str) -> Self:
        """Return the curves as they go on below the first knot: "flat" or "linear"."""
        return replace(self, is_linear=extrapolation == "linear")

    def offsets_at(self, strikes: Array) -> Array:
        """Return what the line through the first two knots adds to a curve that is flat below them.

        The `strikes` have states as their last axis. A curve with one knot has no such line.
        """
        second = min(1, len(self.knots) - 1)
        rise = self.correlations[second] - self.correlations[0]
        slope = quotient(rise, self.knots[second] - self.knots[0])
        return slope * np.minimum(strikes - self.knots[0], 0.0)

    def line_offsets(self, tranches: Sequence[Tranche]) -> Array:
        """Return the offsets at both ends of the tranches: (2, tranches, states)."""
        return self.offsets_at(ends_of(tranches))

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        """Return the correlations at both ends of some tranches on the index itself."""
        attach, detach = map(self.at, ends_of(tranches))
        return Correlations(attach, detach, np.ones(attach.shape, dtype=bool))

    def take(self, states: Ints) -> Self:
        return replace(self, knots=self.knots[:, states], cubics=self.cubics[:, :, states])

    def shifted(self, shift: Array | float) -> Self:
        """Return the curves with `shift` added to every correlation of each state."""
        return replace(self, cubics=self.cubics + (_POWERS == 0) * shift)

    def stretched(self, origin: float, new_origin: Array, scale: Array) -> Self:
        """Return the curves with their knots moved and scaled.

        Each knot's distance above `origin`, times `scale`, is its distance above `new_origin`.
        """
        scale = np.maximum(scale, _LEAST_LEFT)
        knots = new_origin + (self.knots - origin) * scale
        return replace(self, knots=knots, cubics=self.cubics / scale**_POWERS)

"""The index's base-correlation curve in each of a batch of states, to be read at any strikes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Tranche
from backtest.pricing.copula.basket import Correlations

_POWERS = np.arange(3, -1, -1)[:, None, None]
_LEAST_LEFT = 1e-9  # of a pool


@dataclass(frozen=True, eq=False)
class Skews:
    """Monotone cubics between the quoted strikes, and flat beyond, as in `Skew`."""

    knots: Array  # (knots, states): the index's own strikes
    cubics: Array  # (4, knots, states): from each knot on, the highest power first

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
        return np.maximum(value, 0.0)  # a cubic may round a correlation of zero to −1e-16

    def of_tranches(self, tranches: Sequence[Tranche]) -> Correlations:
        """Return the correlations at both ends of some tranches on the index itself."""
        ends = np.array([[tranche.attach, tranche.detach] for tranche in tranches]).T[:, :, None]
        attach, detach = map(self.at, ends)
        return Correlations(attach, detach, np.ones(attach.shape, dtype=bool))

    def take(self, states: Ints) -> Self:
        return type(self)(self.knots[:, states], self.cubics[:, :, states])

    def shifted(self, shift: Array | float) -> Self:
        """Return the curves with `shift` added to every correlation of each state."""
        return type(self)(self.knots, self.cubics + (_POWERS == 0) * shift)

    def stretched(self, origin: float, new_origin: Array, scale: Array) -> Self:
        """Return the curves with their knots moved and scaled.

        Each knot's distance above `origin`, times `scale`, is its distance above `new_origin`.
        """
        scale = np.maximum(scale, _LEAST_LEFT)
        return type(self)(new_origin + (self.knots - origin) * scale, self.cubics / scale**_POWERS)

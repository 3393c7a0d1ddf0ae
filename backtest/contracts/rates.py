"""Risk-free discounting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import Array
from backtest.caching import cached_property


@dataclass(frozen=True)
class DiscountCurve:
    """Continuously compounded forward rates, each in force from its start to the next."""

    starts: tuple[float, ...]
    forwards: tuple[float, ...]

    @classmethod
    def flat(cls, rate: float) -> Self:
        return cls((0.0,), (rate,))

    @classmethod
    def from_zero_rates(cls, times: Sequence[float], rates: Sequence[float]) -> Self:
        """Return log-linear discount factors through the pillars; the last forward rate runs on."""
        edges = np.array([0.0, *times])
        forwards = np.diff(edges * np.array([0.0, *rates])) / np.diff(edges)
        return cls(tuple(edges[:-1].tolist()), tuple(forwards.tolist()))

    def seen_from(self, now: float) -> "DiscountCurve":
        """Return the same forward rates, with time counted from `now`."""
        later = tuple(start - now for start in self.starts if start > now)
        return DiscountCurve((0.0, *later), self.forwards[len(self.starts) - len(later) - 1 :])

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        starts, forwards = np.array(self.starts), np.array(self.forwards)
        return starts, forwards, np.append(0.0, np.cumsum(np.diff(starts) * forwards[:-1]))

    def forward(self, time: ArrayLike) -> Array:
        starts, forwards, _ = self._pieces
        return forwards[np.searchsorted(starts[1:], np.asarray(time), side="right")]

    def discount(self, time: ArrayLike) -> Array:
        """Return the value at time zero of one unit paid at `time`."""
        starts, forwards, integral = self._pieces
        time = np.asarray(time, dtype=float)
        piece = np.searchsorted(starts[1:], time, side="right") if len(starts) > 1 else 0
        return np.exp(-integral[piece] - forwards[piece] * (time - starts[piece]))

"""Market states, and what a world says about them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, Ints, pick
from backtest.contracts.pool import CreditStates
from backtest.pricing.legs import Legs


def levels(factor: AnyArray) -> AnyArray | None:
    """Whole numbers for a `factor` (..., factors, states) that is discrete or constant."""
    if factor.dtype.kind != "f":
        return factor[..., 0, :]
    if factor.shape[-2] == 1 and np.ptp(factor) == 0:
        return np.zeros(factor[..., 0, :].shape, dtype=np.int16)
    return None


@dataclass(frozen=True, eq=False)
class States:
    """A batch of market states: a time, the world's spread factor, and who has defaulted."""

    time: Array  # (states or 1,)
    factor: AnyArray  # (factors, states); integers where the factor has a few levels
    credit: CreditStates
    pattern: Ints  # (states,): columns of `credit`

    def __len__(self) -> int:
        return len(self.pattern)

    def at(self, states: AnyArray) -> Self:
        time = self.time if len(self.time) == 1 else self.time[states]
        return replace(
            self, time=time, factor=pick(self.factor, states), pattern=self.pattern[states]
        )

    @cached_property
    def alive(self) -> Bools:
        return pick(self.credit.alive, self.pattern)

    @property
    def defaults(self) -> Ints:
        return self.credit.defaults[self.pattern]

    @property
    def loss(self) -> Array:
        return self.credit.loss[self.pattern]

    @property
    def recovered(self) -> Array:
        return self.credit.recovered[self.pattern]

    def distinct(self) -> tuple[Self, Ints | None]:
        """The states without repeats, and where each went (None if they stay as they are)."""
        if len(self.time) > 1 or len(self) < 2 or (level := levels(self.factor)) is None:
            return self, None
        key = self.pattern * (int(level.max()) + 1) + level
        seen = np.full(key.max() + 1, -1)
        seen[key] = np.arange(len(key))
        keys = np.flatnonzero(seen >= 0)
        kept, seen[keys] = seen[keys], np.arange(len(keys))
        return self.at(kept), seen[key]


class Kind(IntEnum):
    """Kinds of shock. A delta answers to a spread move, and need not to the move opposite."""

    DEFAULT = 0
    SPREAD = 1
    OPPOSITE = 2


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which shock moves which CDS, the same in every state. Entries are sorted by shock."""

    kinds: Ints  # (shocks,)
    starts: Ints  # (shocks + 1,): each shock's first entry
    cds: Ints  # (entries,)
    rows: Ints  # (entries,): rows of `Shocks.cds`

    @classmethod
    def of(cls, kinds: list[Kind], entries: list[tuple[int, int, int]]) -> Self:
        """From (shock, cds, row) triples."""
        shock, cds, rows = np.array(sorted(entries), dtype=np.int64).reshape(-1, 3).T.copy()
        starts = np.searchsorted(shock, np.arange(len(kinds) + 1))
        return cls(np.array(kinds, dtype=np.int64), starts, cds, rows)


@dataclass(frozen=True)
class Shocks:
    """What can happen next, as independent shocks, and what each gains a buyer of protection.

    A diffusion is a shock whose rate is its variance rate, and whose gains are per unit moved.
    """

    rate: Array  # (shocks, states)
    tranche: Array  # (shocks, tranches, states)
    cds: Array  # (rows, states), placed by `pattern`
    pattern: Pattern


@dataclass(frozen=True)
class Valuation:
    """The legs of a book's contracts in a batch of states, and its shocks if asked for."""

    legs: Legs
    shocks: Shocks | None = None

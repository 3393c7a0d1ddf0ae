"""The reference pool, and who in it has defaulted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from backtest.arrays import Array, Bools, Ints


@dataclass(frozen=True, eq=False)
class Pool:
    """The names, each with its share of the pool's notional and its recovery rate."""

    names: tuple[str, ...]
    weights: Array
    recoveries: Array

    @classmethod
    def equal(cls, size: int, recovery: float) -> Self:
        names = tuple(str(number) for number in range(1, size + 1))
        return cls(names, np.full(size, 1 / size), np.full(size, recovery))

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def losses(self) -> Array:
        """What each name's default costs the pool."""
        return self.weights * (1 - self.recoveries)

    @cached_property
    def is_uniform(self) -> bool:
        return bool(np.ptp(self.weights) == 0 and np.ptp(self.recoveries) == 0)


@dataclass(frozen=True, eq=False)
class CreditStates:
    """A table of default patterns. `pool` holds the recoveries that are actually realised."""

    pool: Pool
    alive: Bools  # (names, patterns)

    @classmethod
    def intact(cls, pool: Pool) -> Self:
        return cls(pool, np.ones((pool.size, 1), dtype=bool))

    @classmethod
    def by_count(cls, pool: Pool) -> Self:
        """Pattern k has the first k names dead, which is enough where names are exchangeable."""
        return cls(pool, np.arange(pool.size)[:, None] >= np.arange(pool.size + 1))

    @cached_property
    def defaults(self) -> Ints:
        return self.pool.size - self.alive.sum(axis=0)

    @cached_property
    def loss(self) -> Array:
        return self._dead_total(self.pool.losses)

    @cached_property
    def recovered(self) -> Array:
        return self._dead_total(self.pool.weights * self.pool.recoveries)

    def _dead_total(self, amounts: Array) -> Array:
        # Rounded, so that 25 losses of 0.48% wipe out a 12% strike and leave no sliver.
        return np.round(np.where(self.alive, 0.0, amounts[:, None]).sum(axis=0), 13)

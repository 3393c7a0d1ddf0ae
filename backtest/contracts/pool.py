"""Names, the portfolios that are weights on them, and who has defaulted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.caching import cached_property


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Shares of it as it was launched: `weights` is (names,), with zero for a name outside it."""

    weights: Array
    past_loss: float = 0.0
    past_recovered: float = 0.0


@dataclass(frozen=True, eq=False)
class Pool:
    """The `names`, with their `weights` and `recoveries`, each (names,).

    Weights are shares of the pool as it was launched. A seasoned pool lists its survivors alone,
    and the rest of it is `past_loss` and `past_recovered`. Any other `portfolios` are weights on
    the same names, so a name that only they hold has a weight of zero here.

    Series of one index share these names. `spared` flags, by maturity, the names (names,) whose
    defaults the index and tranches of that maturity do not bear: their series has another company
    in that name's stead. A pool that starts after such a default lists that other company, and
    `replaced` gives, by maturity and by its index, the recovery of the name that an older series
    has lost in its place.
    """

    names: tuple[str, ...]
    weights: Array
    recoveries: Array
    past_loss: float = 0.0
    past_recovered: float = 0.0
    portfolios: Mapping[str, Portfolio] = field(default_factory=dict)
    spared: Mapping[float, Bools] = field(default_factory=dict)
    replaced: Mapping[float, Mapping[int, float]] = field(default_factory=dict)

    def of(self, portfolio: str) -> "Pool":
        """Return the same names with the weights of one of the `portfolios`.

        An empty `portfolio` gives the pool itself.
        """
        return self._by_portfolio[portfolio] if portfolio else self

    @cached_property
    def _by_portfolio(self) -> "dict[str, Pool]":
        return {
            name: Pool(self.names, recoveries=self.recoveries, **vars(portfolio))
            for name, portfolio in self.portfolios.items()
        }

    @cached_property
    def members(self) -> Ints:
        """Return the indices of the names that the pool holds."""
        return np.flatnonzero(self.weights)

    @cached_property
    def alone(self) -> "Pool":
        """Return its members, without the names that only other portfolios hold."""
        if len(self.members) == self.size:
            return self
        return Pool(
            names=tuple(self.names[name_index] for name_index in self.members),
            weights=self.weights[self.members],
            recoveries=self.recoveries[self.members],
            past_loss=self.past_loss,
            past_recovered=self.past_recovered,
        )

    @classmethod
    def equal(cls, size: int, recovery: float) -> Self:
        """Return a pool of `size` names that are all alike, called 1, 2, and so on."""
        names = tuple(str(number) for number in range(1, size + 1))
        return cls(names, np.full(size, 1 / size), np.full(size, recovery))

    def recovering(self, recovery: float) -> Self:
        """Return the same pool, with one `recovery` for all its names."""
        return replace(self, recoveries=np.full(self.size, recovery))

    @property
    def size(self) -> int:
        """Return the number of names."""
        return len(self.names)

    @property
    def losses(self) -> Array:
        """Return what each name's default costs the pool: (names,)."""
        return self.weights * (1 - self.recoveries)

    @property
    def severity(self) -> float:
        """Return the mean loss on a default, per unit of notional."""
        return float(self.losses.sum()) / (1 - self.past_loss - self.past_recovered)

    @cached_property
    def is_uniform(self) -> bool:
        """Return whether all names have one weight and one recovery."""
        return bool(np.ptp(self.weights) == 0 and np.ptp(self.recoveries) == 0)

    @property
    def are_all_uniform(self) -> bool:
        """Return whether the pool and all its portfolios are uniform, so none tells names apart."""
        return self.is_uniform and all(self.of(name).is_uniform for name in self.portfolios)


@dataclass(frozen=True, eq=False)
class CreditStates:
    """A table of default patterns. `pool` holds the recoveries that are actually realised."""

    pool: Pool
    alive: Bools  # (names, patterns)
    extra_loss: Array | None = None  # the same shape: by how much a default recovered less

    @classmethod
    def intact(cls, pool: Pool) -> Self:
        return cls(pool, np.ones((pool.size, 1), dtype=bool))

    @classmethod
    def by_count(cls, pool: Pool) -> Self:
        """Pattern k has the first k names dead, which is enough where names are exchangeable."""
        return cls(pool, np.arange(pool.size)[:, None] >= np.arange(pool.size + 1))

    def assuming(self, pool: Pool) -> "CreditStates":
        """Return the same defaults and losses, in a `pool` whose recoveries may be others."""
        gap = pool.recoveries - self.pool.recoveries
        if not gap.any():
            return self
        extra = gap[:, None] * ~self.alive
        if self.extra_loss is not None:
            extra += self.extra_loss
        return CreditStates(pool, self.alive, extra)

    def of(self, portfolio: str) -> "CreditStates":
        """Return the same defaults, as one of the pool's portfolios bears them."""
        return self._by_portfolio[portfolio] if portfolio else self

    @cached_property
    def _by_portfolio(self) -> "dict[str, CreditStates]":
        return {name: replace(self, pool=self.pool.of(name)) for name in self.pool.portfolios}

    def borne_by(self, maturity: float) -> "CreditStates":
        """Return the same defaults, as the index and tranches of one maturity bear them."""
        if recoveries := self.pool.replaced.get(maturity):
            return self._having_lost(recoveries)
        spared = self.pool.spared.get(maturity)
        return self if spared is None else replace(self, alive=self.alive | spared[:, None])

    def _having_lost(self, recoveries: Mapping[int, float]) -> "CreditStates":
        """Return the patterns with some names dead in them all, at these `recoveries`."""
        alive = self.alive.copy()
        alive[list(recoveries)] = False
        realised = self.pool.recoveries.copy()
        realised[list(recoveries)] = list(recoveries.values())
        return replace(self, pool=replace(self.pool, recoveries=realised), alive=alive)

    @cached_property
    def defaults(self) -> Ints:
        return self.pool.size - self.alive.sum(axis=0)

    @cached_property
    def loss(self) -> Array:
        return self._dead_total(self.pool.losses, self.pool.past_loss + self._extra)

    @cached_property
    def recovered(self) -> Array:
        pool = self.pool
        return self._dead_total(pool.weights * pool.recoveries, pool.past_recovered - self._extra)

    @property
    def _extra(self) -> Array | float:
        if self.extra_loss is None:
            return 0.0
        return np.einsum("n,np->p", self.pool.weights, self.extra_loss)

    def _dead_total(self, amounts: Array, past: Array | float) -> Array:
        # Rounded, so that 25 losses of 0.48% wipe out a 12% strike and leave no sliver.
        return np.round(past + np.where(self.alive, 0.0, amounts[:, None]).sum(axis=0), 13)

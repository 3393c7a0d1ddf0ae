"""Market states, and what a world says about them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, Ints, Lookup, identity, pick
from backtest.caching import cached_property
from backtest.contracts.instruments import Tranche
from backtest.contracts.pool import CreditStates
from backtest.models.shocks import Shocks
from backtest.pricing.legs import Legs


def levels(factor: AnyArray) -> AnyArray | None:
    """Return whole numbers for a `factor` (..., factors, states) that is discrete or constant."""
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

    def of(self, portfolio: str) -> Self:
        """Return the same states, with the losses of one of the pool's portfolios."""
        return replace(self, credit=self.credit.of(portfolio)) if portfolio else self

    def borne_by(self, maturity: float) -> Self:
        """Return the same states, with only the defaults that the series of a maturity bears."""
        credit = self.credit.borne_by(maturity)
        return self if credit is self.credit else replace(self, credit=credit)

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

    def outstanding(self, tranche: Tranche) -> Array:
        """Return the share of a tranche that the defaults of its portfolio have left: (states,)."""
        borne = self.of(tranche.portfolio).borne_by(tranche.maturity)
        return tranche.outstanding(borne.loss, borne.recovered)

    def distinct(self) -> tuple[Self, Lookup]:
        """Return the states without repeats, and where each of these went."""
        if len(self.time) > 1 or len(self) < 2 or (level := levels(self.factor)) is None:
            return self, identity(len(self))
        key = self.pattern * (int(level.max()) + 1) + level
        example = np.full(key.max() + 1, -1)
        example[key] = np.arange(len(key))
        keys = np.flatnonzero(example >= 0)
        state_of_key = np.empty_like(example)
        state_of_key[keys] = np.arange(len(keys))
        return self.at(example[keys]), Lookup(state_of_key[key])


@dataclass(frozen=True)
class Valuation:
    """The legs of some contracts in a batch of states, and their shocks if asked for."""

    legs: Legs
    shocks: Shocks | None = None

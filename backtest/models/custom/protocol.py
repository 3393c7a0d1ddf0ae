"""What a world of one's own must say. States are the last axis of every array."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from backtest.arrays import AnyArray, Array, Bools
from backtest.contracts.pool import Pool


class WorldState(NamedTuple):
    """A batch of states. Where names are alike, the first ones stand for those that defaulted."""

    time: Array  # (states,), in years
    factor: AnyArray  # (factors, states)
    alive: Bools  # (names, states)


class WorldPaths(NamedTuple):
    """Some paths. Hedgers who trade on defaults need `factor_at_default`, if the factor moves."""

    factor: ArrayLike  # (dates, factors, paths)
    default_times: ArrayLike  # (names, paths): infinite for a name that survives
    factor_at_default: ArrayLike | None = None  # (factors, names, paths): just after each
    recoveries: ArrayLike | None = None  # (names, paths): each default's own, if not the pool's


class LossLaw(NamedTuple):
    """The cases that may come about from a state, with what each adds to the pool's losses."""

    loss: ArrayLike  # (cases,) or (cases, states), as a share of the pool
    recovered: ArrayLike  # the same shape: the share of the pool that those defaults recover
    probability: ArrayLike  # (times, cases, states)


class Shock(NamedTuple):
    """One thing that can happen next. A diffusion of variance rate v is a small step h at v / h².

    `defaults` is a number of names where they are alike, and otherwise their places in the pool.
    If recovery is random, list a default once for each `recovery`, at its share of the rate.
    """

    rate: ArrayLike  # (states,), per year
    factor: ArrayLike | None = None  # (factors, states) after it, if it moves
    defaults: int | Sequence[int] = ()
    recovery: ArrayLike | None = None  # (states,): of those who default, if not the pool's


class CustomWorld(ABC):
    """A credit model of your own. It draws paths, and gives the law of losses from any state.

    Every price, gain and hedge follows from those. The class is made with `model.options` as its
    keywords, and `pool` is set just afterwards.
    """

    pool: Pool
    """The names, with their weights and recoveries."""

    start: ArrayLike = (0,)
    """Today's factor: whatever moves spreads, one number or several. Whole numbers run faster."""

    names_alike = True
    """Whether only the number of defaults matters. If not, override `survival` too."""

    parameters: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The keywords that may be fitted to quotes, each with its lower and upper bound."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, dates: Array, paths: int) -> WorldPaths:
        """Draw so many `paths`, from `rng` alone.

        Draw default times before anything that depends on the `dates`, so that hedgers who trade
        at different frequencies meet the same defaults.
        """

    @abstractmethod
    def losses(self, state: WorldState, times: Array) -> LossLaw:
        """Return the law of the further losses from each state until each of the `times`.

        `times` is (times, states).
        """

    def survival(self, state: WorldState, times: Array) -> ArrayLike | None:
        """Return each live name's chance to last until the `times`: (times, names, states)."""
        return None

    def shocks(self, state: WorldState) -> Sequence[Shock] | None:
        """Return all that can happen next, in the same order at every call.

        Model hedges need these.
        """
        return None

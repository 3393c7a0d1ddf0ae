"""What some worlds can do beyond drawing and valuing. Ask with `world.can(...)`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, quotient
from backtest.contracts.instruments import Cds, Tranche
from backtest.models.exact.tabulated import ChainStates
from backtest.models.states import States
from backtest.models.world import World
from backtest.pricing.copula.skew import Surface
from backtest.pricing.curves import Curves


class FiniteChain(ABC):
    """It has so few states that variances can be solved for in them all."""

    @abstractmethod
    def chains(self, states: States) -> Sequence[ChainStates]:
        """Where the `states` are in the chain."""


class CopulaInputs(NamedTuple):
    names: Curves  # as single names are marked
    scale: float  # on their hazards, by which they meet the index


class CopulaMarks(ABC):
    """It marks tranches by the Gaussian copula, so that their P&L can be explained."""

    publishes_skews = False
    """Whether a hedger may take its skew as implied by its quotes, which saves solving."""

    @abstractmethod
    def todays_surface(self, maturity: float) -> Surface:
        """The base correlations behind today's marks."""

    @abstractmethod
    def copula_inputs(self, state: States, maturity: float, since: float) -> CopulaInputs:
        """What marks a contract in one state. `since` is when a rolled index was entered."""


class CorrelationShifts(ABC):
    """A script can move its correlation."""

    @abstractmethod
    def with_correlation_shift(self, states: States, shift: float) -> States: ...


class Pillars(NamedTuple):
    """The contracts that curves are fitted to: the tenors that they go by, and their maturities."""

    tenors: tuple[float, ...]
    maturities: tuple[float, ...]


class Recorded(ABC):
    """It replays quotes, which have their own conventions, series, bids and asks."""

    has_index_rolls: bool
    """Whether its index and tranches mature by the calendar of index series."""

    @abstractmethod
    def rolls(self) -> Array:
        """The times at which a new series of the index is first quoted."""

    @abstractmethod
    def quoted_on(self, tranche: Tranche, times: Array) -> Bools:
        """On which of its dates a tranche's mark is evidence, and was not carried: (times,)."""

    @abstractmethod
    def trailing_volatility(self, states: States, maturity: float) -> float | None:
        """The index spread's yearly relative volatility so far; None until it can be told."""

    @abstractmethod
    def todays_pillars(self, maturity: float) -> Pillars:
        """Those of today's `quoted_curves`."""

    @abstractmethod
    def quoted_tranches(self, states: States, maturity: float) -> dict[Tranche, float | None]:
        """The slices that are quoted, whether or not anyone holds them.

        Each has the coupon of its upfront, or None if it is not quoted as one.
        """

    @abstractmethod
    def index_upfront_coupon(self, index: Cds, states: States) -> float | None:
        """The coupon of the index's upfront, or None if it is quoted as a par spread."""

    @abstractmethod
    def rolled_curves(self, cds: Cds, states: States) -> Curves | None:
        """As `quoted_curves`, for an index that was rolled into a later series."""

    @abstractmethod
    def quoted_cost(self, contract: Cds | Tranche, states: States, annuity: Array) -> Array:
        """What trading a unit costs at the quoted bid and ask. It and `annuity` are (states,)."""


class Steerable(World):
    """Its factor can be set to give some spreads, by a script or by a hedger who believes in it."""

    def factor_quotes(self, world: World, states: States, maturity: float) -> Array:
        """The spreads in `world` that reveal this world's factor, one row a factor."""
        if len(self.start) == 1:
            return world.index_spread(states, maturity)[None]
        return world.name_spreads(states, maturity)

    def first_guess(self, states: States, maturity: float, spreads: Array) -> AnyArray:
        """Where `infer` starts. It leaves alone any rows beyond those of the `spreads`."""
        return np.tile(self.start, (1, len(states)))

    def infer(self, states: States, maturity: float, spreads: Array) -> tuple[States, Bools]:
        """`states` with the factor at which this world shows the `factor_quotes` given.

        Also which states it can match; in the others the factor is at its nearest limit.
        """
        factor = self.first_guess(states, maturity, spreads)
        if self.start.dtype.kind != "f":
            return replace(states, factor=factor), np.ones(len(states), dtype=bool)

        def miss(trial: Array) -> Array:
            gaps = self.factor_quotes(self, replace(states, factor=trial), maturity) - spreads
            return np.pad(gaps, ((0, len(trial) - len(gaps)), (0, 0)))

        at_factor = miss(factor)
        slope = (miss(factor + 1e-4) - at_factor) / 1e-4
        for _ in range(30):  # a secant search; spreads are nearly linear in the factor
            step = np.maximum(factor - quotient(at_factor, slope), 0.0) - factor
            if np.abs(step).max() < 1e-12:
                break
            factor = factor + step
            at_last, at_factor = at_factor, miss(factor)
            slope = np.where(np.abs(step) > 1e-9, quotient(at_factor - at_last, step), slope)
        return replace(states, factor=factor), np.abs(at_factor).max(axis=0) < 1e-8

"""These are the things that some worlds can do beyond drawing and valuing.

Ask a world, or a kind of world before any is built, with `can(...)`. Nothing here imports numpy
when it runs, so that a scenario is checked at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from collections.abc import Sequence

    from backtest.arrays import Array, Bools
    from backtest.contracts.instruments import Cds, Tranche
    from backtest.models.exact.tabulated import ChainStates, Layers, Tabulated
    from backtest.models.states import States
    from backtest.pricing.copula.skew import Surface
    from backtest.pricing.curves import Curves


class ListsShocks:
    """It lists what can happen next, as model strategies need."""


class TrueShocks(ListsShocks):
    """The shocks that it lists are those that its paths follow, so they predict an error."""


class ImportanceSampling:
    """It can draw more defaults than are likely, and weigh its paths to make up for it."""


class Loadings:
    """It reads the names' loadings on a copula's factor."""


class Portfolios:
    """It tells its names apart, so several portfolios may share them."""


class Dated:
    """It reads dated files, and starts on one of their dates."""


class FiniteChain(ABC):
    """It has so few states that values are looked up, and variances solved for, in them all."""

    @abstractmethod
    def chains(self, states: States) -> Sequence[ChainStates]:
        """Return where the `states` are in the chain."""

    @abstractmethod
    def tabulated(self, layers: Layers) -> Tabulated:
        """Return the chain with the values of these `layers` in every state."""


class CopulaInputs(NamedTuple):
    names: Curves  # as single names are marked
    scale: float  # on their hazards, by which they meet the index


class CopulaMarks(ABC):
    """It marks tranches by the Gaussian copula, so that their P&L can be explained."""

    publishes_skews = False
    """Whether a hedger may take its skew as implied by its quotes, which saves solving."""

    @abstractmethod
    def todays_surface(self, maturity: float) -> Surface:
        """Return the base correlations behind today's marks."""

    @abstractmethod
    def copula_inputs(self, state: States, maturity: float, since: float) -> CopulaInputs:
        """Return what marks a contract in one state. `since` is when a rolled index was entered."""


class CorrelationShifts(ABC):
    """A script can move its correlation."""

    @abstractmethod
    def with_correlation_shift(self, states: States, shift: float) -> States: ...


class Pillars(NamedTuple):
    """The contracts that curves are fitted to: the tenors that they go by, and their maturities."""

    tenors: tuple[float, ...]
    maturities: tuple[float, ...]


class Recorded(Dated, ABC):
    """It replays quotes, which have their own conventions, series, bids and asks."""

    has_index_rolls: bool
    """Whether its index and tranches mature by the calendar of index series."""

    @abstractmethod
    def states_on(self, time: float) -> States:
        """Return the market on one of its dates."""

    @abstractmethod
    def rolls(self) -> Array:
        """Return the times at which a new series of the index is first quoted."""

    @abstractmethod
    def quoted_on(self, tranche: Tranche, times: Array) -> Bools:
        """Return on which dates a tranche's mark is evidence, and was not carried: (times,)."""

    @abstractmethod
    def trailing_volatility(self, states: States, maturity: float) -> float | None:
        """Return the index spread's yearly relative volatility so far.

        It is None until it can be told.
        """

    @abstractmethod
    def todays_pillars(self, maturity: float) -> Pillars:
        """Return the pillars of today's `quoted_curves`."""

    @abstractmethod
    def quoted_tranches(self, states: States, maturity: float) -> dict[Tranche, float | None]:
        """Return the slices that are quoted, whether or not anyone holds them.

        Each has the coupon of its upfront, or None if it is not quoted as one.
        """

    @abstractmethod
    def index_upfront_coupon(self, index: Cds, states: States) -> float | None:
        """Return the coupon of the index's upfront, or None if it is quoted as a par spread."""

    @abstractmethod
    def rolled_curves(self, cds: Cds, states: States) -> Curves | None:
        """Return curves as `quoted_curves` does, for an index rolled into a later series."""

    @abstractmethod
    def quoted_cost(self, contract: Cds | Tranche, states: States, annuity: Array) -> Array:
        """Return what trading a unit costs at the quoted bid and ask.

        It and `annuity` are (states,).
        """

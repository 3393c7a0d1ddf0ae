"""What every world offers the engine. What only some do is in `capabilities.py`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.market.timeline import Assumptions
from backtest.models.paths import Block, Draw
from backtest.models.states import States, Valuation
from backtest.pricing.copula.basket import Basket, Copula
from backtest.pricing.copula.correlations import CorrelationSource, ImpliedSkew
from backtest.pricing.copula.implied import index_slices
from backtest.pricing.copula.market import CopulaMarket
from backtest.pricing.curves import TODAY, Curves, flat_curves, nearest_curves
from backtest.pricing.legs import Legs

Capability = TypeVar("Capability")
Value = TypeVar("Value")

_ARRAYS_BY_NODE = 10  # of nodes × names × states, that a valuation holds at once


@lru_cache(maxsize=64)
def _quoted(names: int | None, maturity: float) -> Contracts:
    if names is None:
        return Contracts(cds=(Cds("index", maturity),))
    return Contracts(cds=tuple(Cds(name, maturity) for name in range(names)))


class World(ABC):
    """Moves the state, marks every contract, publishes quotes, and may list its shocks."""

    exchangeable = False
    """Whether only the number of defaults matters, and not who defaulted."""

    lacks: tuple[type, ...] = ()
    """These are capabilities that its class inherits, and that this world does not have."""

    block = 100
    """Paths a random stream. Changing it changes every seed's results."""

    chunk = 1000
    """The most paths stepped together: enough to hide Python's overhead, and no more."""

    copula = Copula()
    """The loadings and recovery model that the market's copula uses here."""

    quoted_tenors: tuple[float, ...] = ()
    """These are the maturities at which the scenario quotes spreads, in rising order."""

    def __init__(self, conventions: Conventions, pool: Pool, start: AnyArray) -> None:
        self.conventions = conventions
        self.pool = pool
        self.realised = pool  # the recoveries that defaults actually pay
        self.start = start  # today's factor: (factors, 1)

    @abstractmethod
    def draw(self, block: Block, dates: Array) -> Draw:
        """One block of paths. They must not depend on `dates`, beyond discretisation."""

    @abstractmethod
    def value(self, contracts: Contracts, states: States, shocks: bool = False) -> Valuation:
        """Return each contract's legs in each state. They are zero from its maturity on.

        If `shocks` are asked for, a world that has a model of them lists them too.
        """

    def can(self, capability: type[Capability]) -> Capability | None:
        """Return the world as one of the classes in `capabilities.py`, if it is one."""
        return self if isinstance(self, capability) and capability not in self.lacks else None

    def must(self, capability: type[Capability]) -> Capability:
        """Return the same as `can`, where the scenario's checks have made sure of it."""
        able = self.can(capability)
        assert able is not None
        return able

    def assumptions(self, states: States) -> Assumptions:
        """Return the discount curve and the recoveries that price in these states.

        They are the world's own, unless it replays a market in which they change.
        """
        return Assumptions(self.conventions, self.pool)

    def once(
        self, states: States, maturity: float, key: Hashable, compute: Callable[[], Value]
    ) -> Value:
        """Return what `compute` derives from the marks of one maturity in these `states`.

        A world in which every pass meets the same few states may keep that under the `key`.
        """
        return compute()

    def trading_dates(self, per_year: float, events: Array, end: float) -> tuple[Array, Array]:
        """Return the dates to stop on up to `end`, and the times at which rebalancing is due.

        A simulated world can stop at any time, so it stops at each of the `events` too.
        """
        scheduled = np.arange(math.ceil(end * per_year)) / per_year
        dates = np.unique(np.concatenate([scheduled, events]))
        dates = np.append(dates[dates < end - SAME_TIME], end)
        return dates[np.diff(dates, prepend=-1.0) > SAME_TIME], scheduled

    def working_bytes(self, states: int, years: float) -> int:
        """Return the most bytes of arrays needed to draw a block and to value so many `states`."""
        names = 1 if self.exchangeable else self.pool.size
        return 8 * _ARRAYS_BY_NODE * int(4 * years + 3) * names * states

    def kept_bytes(self, contracts: int, years: float) -> int:
        """Return the most bytes of tables kept for so many `contracts`. All chunks share them."""
        return 0

    def coupons_for(self, par_spreads: Array) -> Array:
        """Return the coupons at which CDS with these spreads trade: par."""
        return par_spreads

    def today(self) -> States:
        return States(TODAY, self.start, CreditStates.intact(self.realised), np.zeros(1, np.int64))

    def opening_legs(self, tranches: Sequence[Tranche]) -> Legs:
        """Return the fair price at entry. It differs from the mark only if that is approximate."""
        return self.value(Contracts(tuple(tranches)), self.today()).legs

    def cds_coupons(self, cds: Sequence[Cds]) -> Array:
        """Return the coupons at which hedges are struck today."""
        legs = self.value(Contracts(cds=tuple(cds)), self.today()).legs
        return self.coupons_for(legs.par_spread[:, 0])

    def index_spread(self, states: States, maturity: float) -> Array:
        return self.value(_quoted(None, maturity), states).legs.par_spread[0]

    def name_spreads(self, states: States, maturity: float) -> Array:
        """Return the names' par spreads (names, states), which are zero for the dead.

        There is one row if names are exchangeable.
        """
        if self.exchangeable:
            return self.index_spread(states, maturity)[None]
        return self.value(_quoted(self.pool.size, maturity), states).legs.par_spread

    def upfronts(self, tranches: Sequence[Tranche], states: States) -> Array:
        """Return the tranches' marks at their own coupons: (tranches, states)."""
        contracts = Contracts(tuple(tranches))
        return self.value(contracts, states).legs.upfront(contracts.coupons)

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        """Return the hazard curves that a desk would strip from the quotes, up to `maturity`.

        They pass through the spread at each of several `quoted_tenors`. With one tenor they are
        flat, and meet the spread to the `maturity` itself.
        """
        severity = 1 - self.pool.recoveries
        if len(self.quoted_tenors) > 1:
            last = np.searchsorted(self.quoted_tenors, maturity - SAME_TIME)
            needed = self.quoted_tenors[: last + 1]
            running = [tenor for tenor in needed if tenor > states.time.min() + SAME_TIME]
            if len(running) > 1:
                return self._term_curves(states, running)
            maturity = running[0] if running else maturity
        spreads = self.name_spreads(states, maturity)
        return flat_curves(self.conventions, maturity, states.time, spreads, severity)

    def _term_curves(self, states: States, tenors: Sequence[float]) -> Curves:
        """Bootstrap each name's curve in each state, from the `tenors` that have yet to mature."""
        spreads = np.stack([self.name_spreads(states, tenor) for tenor in tenors], axis=-1)
        names, count, _ = spreads.shape
        now = np.broadcast_to(states.time, (names, count)).ravel()
        spreads = spreads.reshape(names * count, len(tenors))
        spreads[np.array(tenors) <= now[:, None] + SAME_TIME] = np.nan
        severity = np.repeat(1 - self.pool.recoveries[:names], count)
        curves, _ = nearest_curves(self.conventions, severity, tenors, spreads, now)
        return curves.with_hazard(curves.hazard.reshape(names, count, -1).transpose(0, 2, 1))

    def correlation_source(
        self, states: States, index: Basket, quoted: Sequence[Tranche] = ()
    ) -> CorrelationSource:
        """Return the index's correlations, as the marks of the `quoted` tranches imply them.

        A world that marks by the copula gives those that it marks by, and needs no tranches.
        """
        return ImpliedSkew(index, index_slices(quoted), partial(self.upfronts, states=states))

    def copula_market(
        self, states: States, maturity: float, quoted: Sequence[Tranche] = ()
    ) -> CopulaMarket:
        """Return the copula's view of these states, for tranches of one maturity.

        `quoted` is as in `correlation_source`.
        """
        curves = self.quoted_curves(states, maturity)
        index = Basket.at(*self.assumptions(states), curves, maturity, states, self.copula)
        return CopulaMarket(index, states, self.correlation_source(states, index, quoted))

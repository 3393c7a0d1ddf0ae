"""What every world offers the engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, quotient
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.contracts.pool import CreditStates, Pool
from backtest.contracts.schedule import SAME_TIME, Conventions
from backtest.errors import InputError
from backtest.models.exact.tabulated import Placed
from backtest.models.paths import Block, Draw
from backtest.models.states import States, Valuation
from backtest.pricing.copula.basket import Basket, Copula, Correlations
from backtest.pricing.copula.skew import Surface
from backtest.pricing.curves import TODAY, Curves, flat_curves
from backtest.pricing.legs import Legs


@lru_cache(maxsize=64)
def _quoted(names: int | None, maturity: float) -> Contracts:
    if names is None:
        return Contracts(cds=(Cds("index", maturity),))
    return Contracts(cds=tuple(Cds(name, maturity) for name in range(names)))


class Pillars(NamedTuple):
    """The contracts that curves are fitted to: the tenors that they go by, and their maturities."""

    tenors: tuple[float, ...]
    maturities: tuple[float, ...]


class CopulaInputs(NamedTuple):
    names: Curves  # as single names are marked
    scale: float  # on their hazards, by which they meet the index
    correlations: Callable[[Basket, Sequence[Tranche]], Correlations]


class World(ABC):
    """Moves the state, marks every contract, publishes quotes, and may list its shocks."""

    exchangeable = False
    """Whether only the number of defaults matters, and not who defaulted."""

    has_true_shocks = True
    """Whether any shocks that it lists are those that its paths follow."""

    is_tabulated = False
    """Whether values are looked up, so that a step's time goes on Python and not on kernels."""

    block = 100
    """Paths a random stream. Changing it changes every seed's results."""

    chunk = 1000
    """The most paths stepped together: enough to hide Python's overhead, and no more."""

    copula = Copula()
    """The loadings and recovery model that the market's copula uses here."""

    has_index_rolls = False
    """Whether its index and tranches mature by the calendar of index series."""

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
        """Each contract's legs in each state. They are zero from its maturity on.

        If `shocks` are asked for, a world that has a model of them lists them too.
        """

    def trading_dates(self, per_year: float, events: Array, end: float) -> tuple[Array, Array]:
        """The dates to stop on up to `end`, and the times at which rebalancing is due.

        A simulated world can stop at any time, so it stops at each of the `events` too.
        """
        scheduled = np.arange(math.ceil(end * per_year)) / per_year
        dates = np.unique(np.concatenate([scheduled, events]))
        dates = np.append(dates[dates < end - SAME_TIME], end)
        return dates[np.diff(dates, prepend=-1.0) > SAME_TIME], scheduled

    def todays_surface(self, maturity: float) -> Surface | None:
        """The base correlations behind today's marks, in a world that marks by them."""
        return None

    def todays_pillars(self, maturity: float) -> Pillars | None:
        """Those of today's `quoted_curves`, in a world that has its own quotes."""
        return None

    def chains(self, states: States) -> Sequence[Placed] | None:
        """Where the `states` are in this world's finite chain, if it is one."""
        return None

    def copula_inputs(self, state: States, maturity: float, since: float) -> CopulaInputs | None:
        """What marks a contract in one state, in a world that marks by the copula.

        `since` is when a rolled index was entered.
        """
        return None

    def rolls(self) -> Array:
        """The times at which a new series of the index is first quoted."""
        return np.empty(0)

    def quoted_tranches(self, states: States, maturity: float) -> dict[Tranche, float | None]:
        """The slices that this world has quotes of its own for, whether or not anyone holds them.

        Each has the coupon of its upfront, or None if it is not quoted as one.
        """
        return {}

    def index_upfront_coupon(self, index: Cds, states: States) -> float | None:
        """The coupon of the index's upfront, or None if it is quoted as a par spread."""
        return None

    def rolled_curves(self, cds: Cds, states: States) -> Curves | None:
        """As `quoted_curves`, for an index that was rolled into a later series."""
        return None

    def quoted_cost(self, contract: Cds | Tranche, states: States, annuity: Array) -> Array:
        """What trading a unit costs at the quoted bid and ask. It and `annuity` are (states,)."""
        raise NotImplementedError("only a recorded world has bids and asks")

    def coupons_for(self, par_spreads: Array) -> Array:
        """The coupons at which CDS with these spreads trade: par."""
        return par_spreads

    def today(self) -> States:
        return States(TODAY, self.start, CreditStates.intact(self.realised), np.zeros(1, np.int64))

    def opening_legs(self, tranches: Sequence[Tranche]) -> Legs:
        """The fair price at entry, which differs from the mark only where marks are approximate."""
        return self.value(Contracts(tuple(tranches)), self.today()).legs

    def cds_coupons(self, cds: Sequence[Cds]) -> Array:
        """The coupons at which hedges are struck today."""
        legs = self.value(Contracts(cds=tuple(cds)), self.today()).legs
        return self.coupons_for(legs.par_spread[:, 0])

    def index_spread(self, states: States, maturity: float) -> Array:
        return self.value(_quoted(None, maturity), states).legs.par_spread[0]

    def name_spreads(self, states: States, maturity: float) -> Array:
        """Par spreads (names, states), zero for the dead; one row if names are exchangeable."""
        if self.exchangeable:
            return self.index_spread(states, maturity)[None]
        return self.value(_quoted(self.pool.size, maturity), states).legs.par_spread

    def quoted_curves(self, states: States, maturity: float) -> Curves:
        """The hazard curves that a desk would strip from the quotes: by default, flat ones."""
        spreads = self.name_spreads(states, maturity)
        severity = 1 - self.pool.recoveries
        return flat_curves(self.conventions, maturity, states.time, spreads, severity)

    def factor_quotes(self, world: "World", states: States, maturity: float) -> Array:
        """The spreads in `world` that reveal this world's factor, one row a factor."""
        if len(self.start) == 1:
            return world.index_spread(states, maturity)[None]
        return world.name_spreads(states, maturity)

    def first_guess(self, states: States, maturity: float, spreads: Array) -> AnyArray:
        """Where `infer` starts. It leaves alone any rows beyond those of the `spreads`."""
        return np.tile(self.start, (1, len(states)))

    def with_correlation_shift(self, states: States, shift: float) -> States:
        raise InputError("correlation_shift: only a copula world has a correlation to shift")

    def infer(self, states: States, maturity: float, spreads: Array) -> tuple[States, Bools]:
        """`states` with the factor at which this world shows the `factor_quotes` given.

        Also which states it can match; in the others the factor is at its nearest limit.
        """
        factor = self.first_guess(states, maturity, spreads)
        if self.start.dtype.kind != "f":
            return replace(states, factor=factor), np.ones(len(states), dtype=bool)

        def miss(trial: Array) -> Array:
            found = self.factor_quotes(self, replace(states, factor=trial), maturity) - spreads
            return np.pad(found, ((0, len(trial) - len(found)), (0, 0)))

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

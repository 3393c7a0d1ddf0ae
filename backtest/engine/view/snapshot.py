"""Contracts valued in a batch of states, once for all strategies."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from backtest.arrays import Array, Bools, Ints, pick
from backtest.caching import cached_property
from backtest.contracts.instruments import Contracts
from backtest.contracts.schedule import SAME_TIME
from backtest.models.states import States
from backtest.models.world import World
from backtest.pricing.legs import Legs

Value = TypeVar("Value")


class Snapshot:
    def __init__(self, world: World, contracts: Contracts, states: States) -> None:
        self.world = world
        self.contracts = contracts
        self.states = states
        valuation = world.value(contracts, states, shocks=True)
        self.legs = valuation.legs
        self.shocks = valuation.shocks
        self._known: dict[Hashable, Any] = {}

    def at(self, states: Ints) -> "Snapshot":
        """Some of its states, each as often as it is listed, without valuing them again."""
        some = Snapshot.__new__(Snapshot)
        some.world = self.world
        some.contracts = self.contracts
        some.states = self.states.at(states)
        some.legs = Legs(pick(self.legs.protection, states), pick(self.legs.annuity, states))
        some.shocks = None if self.shocks is None else self.shocks.at(states)
        some._known = {}
        return some

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Whatever is derived from these marks is shared by the strategies that ask for it."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @cached_property
    def upfronts(self) -> Array:
        """Return the upfronts at the contracts' own coupons: (contracts, states)."""
        return self.legs.upfront(self.contracts.coupons)

    @cached_property
    def is_running(self) -> Bools:
        """Return whether each contract has yet to mature: (contracts, states or 1)."""
        return self.contracts.maturities > self.states.time + SAME_TIME

    @cached_property
    def is_live(self) -> Bools:
        """Return whether each contract is running and has notional left: (contracts, states)."""
        return self.is_running & (self.legs.annuity > 0)

    def index_spread(self, maturity: float) -> Array:
        return self.once(
            ("index", maturity), lambda: self.world.index_spread(self.states, maturity)
        )

    def name_spreads(self, maturity: float) -> Array:
        return self.once(
            ("names", maturity),
            lambda: self.world.name_spreads(self.states, maturity) * self.states.alive,
        )

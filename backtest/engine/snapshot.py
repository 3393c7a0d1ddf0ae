"""The marks of a book in a batch of states, computed once for all strategies."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from backtest.arrays import Array, Bools
from backtest.contracts.instruments import Book
from backtest.models.states import Shocks, States
from backtest.models.world import World

Value = TypeVar("Value")


class Snapshot:
    def __init__(self, world: World, book: Book, states: States) -> None:
        self.world, self.book, self.states = world, book, states
        self.maturity = book.tranches[0].maturity
        valuation = world.value(book, states, shocks=world.has_shocks)
        self.legs, self.shocks = valuation.legs, valuation.shocks
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    @cached_property
    def sold(self) -> Array:
        return np.array([tranche.sold for tranche in self.book.tranches]).reshape(-1, 1, 1)

    @cached_property
    def index_spread(self) -> Array:
        return self.world.index_spread(self.states, self.maturity)

    @cached_property
    def name_spreads(self) -> Array:
        return self.world.name_spreads(self.states, self.maturity) * self.states.alive

    def believed(self, model: World) -> tuple[Shocks, Bools]:
        """Another model's shocks at the factor that it infers, and where it meets the quotes."""

        def compute() -> tuple[Shocks, Bools]:
            quotes = model.factor_quotes(self.world, self.states, self.maturity)
            states, matched = model.infer(self.states, self.maturity, quotes)
            shocks = model.value(self.book, states, shocks=True).shocks
            assert shocks is not None
            return shocks, matched

        return self.once(model, compute)

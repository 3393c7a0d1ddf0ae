"""What a strategy may look at."""

from dataclasses import dataclass, field

import numpy as np

from backtest.arrays import AnyArray, Array, Bools, Ints, pick
from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.pool import Pool
from backtest.engine.copula_view import CopulaView, Correlation
from backtest.engine.exposures import Exposures
from backtest.engine.least_squares import layout
from backtest.engine.snapshot import Snapshot
from backtest.errors import StrategyError
from backtest.models.states import Shocks
from backtest.models.world import World


@dataclass(frozen=True)
class Access:
    """One strategy's instruments within a book, and any model of its own."""

    columns: tuple[int, ...]  # places among the book's CDS
    maturities: int
    model: World | None = None
    max_position: float = np.inf


def read_only(values: AnyArray) -> AnyArray:
    view = values.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Market:
    """A batch of market states. States are the last axis of every array, and none can be changed.

    Values are the protection buyer's, per unit of a contract's initial notional.
    """

    _snapshot: Snapshot
    _access: Access
    _states: Ints | None = None
    _damped: list[Bools] = field(default_factory=list)  # see `Exposures`

    def _show(self, values: AnyArray) -> AnyArray:
        return read_only(pick(values, self._states))

    def __len__(self) -> int:
        return len(self._snapshot.states if self._states is None else self._states)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a position: (tranches, instruments, states)."""
        return len(self.tranches), len(self._access.columns), len(self)

    @property
    def pool(self) -> Pool:
        return self._snapshot.world.pool

    @property
    def tranches(self) -> tuple[Tranche, ...]:
        """The tranches to hedge, each on its own. They share one maturity."""
        return self._snapshot.book.tranches

    @property
    def instruments(self) -> tuple[Cds, ...]:
        """The CDS to hedge with, reference by reference."""
        return tuple(self._snapshot.book.cds[column] for column in self._access.columns)

    @property
    def sold(self) -> Array:
        """+1 where the tranche's protection was sold and −1 where bought: (tranches, 1, 1)."""
        return read_only(self._snapshot.sold)

    @property
    def time(self) -> Array:
        """In years: (states,)."""
        states = self._snapshot.states
        return self._show(np.broadcast_to(states.time, len(states)))

    @property
    def alive(self) -> Bools:
        """(names, states)."""
        return self._show(self._snapshot.states.alive)

    @property
    def defaults(self) -> Ints:
        return self._show(self._snapshot.states.defaults)

    @property
    def loss(self) -> Array:
        """The share of the pool lost so far: (states,)."""
        return self._show(self._snapshot.states.loss)

    @property
    def index_spread(self) -> Array:
        """The par spread to the tranches' maturity: (states,)."""
        return self._show(self._snapshot.index_spread)

    @property
    def name_spreads(self) -> Array:
        """Par spreads to the tranches' maturity, zero for the dead: (names, states)."""
        return self._show(self._snapshot.name_spreads)

    @property
    def _values(self) -> Array:
        snapshot = self._snapshot
        return snapshot.once("values", lambda: snapshot.legs.upfront(snapshot.book.coupons))

    @property
    def tranche_values(self) -> Array:
        """Upfronts at the tranches' coupons: (tranches, states)."""
        return self._show(self._values[: len(self.tranches)])

    @property
    def cds_values(self) -> Array:
        """Upfronts at the instruments' coupons: (instruments, states)."""
        return self._show(self._values[len(self.tranches) + np.array(self._access.columns)])

    def copula(self, correlation: Correlation = "base") -> CopulaView:
        """The Gaussian copula at `"base"` or `"compound"` implied correlations, or at a number."""
        if self._access.maturities > 1:
            raise StrategyError("the copula hedges with one maturity a reference")
        return CopulaView.of(self._snapshot, correlation, self.instruments, self._states)

    @property
    def shocks(self) -> Exposures:
        """The model's view of what can happen next. Set `needs_shocks` to use it."""
        snapshot, model = self._snapshot, self._access.model
        return self._exposures(snapshot.shocks if model is None else snapshot.believed(model)[0])

    def _exposures(self, shocks: Shocks | None) -> Exposures:
        if shocks is None:
            raise StrategyError("this world has quotes only, and no model of its shocks")
        shape = layout(shocks.pattern, self._access.columns, self._access.maturities)
        limit = self._access.max_position
        return Exposures(shocks, shape, self._snapshot.sold, limit, self._damped, self._states)

"""What one strategy is asked to hedge, and what it may use."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from backtest.arrays import Array, Bools, Ints, read_only
from backtest.caching import cached_property
from backtest.contracts.instruments import Cds, Contracts, Tranche
from backtest.engine.view.snapshot import Snapshot
from backtest.models.exact.tabulated import ChainStates
from backtest.models.shocks import Shocks
from backtest.pricing.least_squares.hedge import Limits

Purpose = Literal["warm-up", "run", "opening", "pilot", "trace", "exact"]


class ModelView(NamedTuple):
    """The shocks of a hedger's own model. The rest is (states,)."""

    shocks: Shocks
    unfitted: Bools  # where it misses the quotes
    miss: Array | None = None  # by how much, if it was fitted to them just now
    chains: Callable[[], Sequence[ChainStates] | None] = lambda: None


class Belief(Hashable, Protocol):
    """A model of a hedger's own, which sees the world's quotes and nothing else."""

    def read(self, snapshot: Snapshot, mandate: "Mandate") -> ModelView: ...


@dataclass(frozen=True, eq=False)
class Mandate:
    """The tranches of one maturity and the instruments for them, as rows of `contracts`."""

    contracts: Contracts
    tranche_rows: slice
    instrument_rows: tuple[int, ...]
    limits: Limits
    may_offset: bool  # whether a tranche may be hedged with itself, as it may within a book
    may_use: Callable[[Cds | Tranche, Tranche], bool] | None  # None if all suit every tranche
    belief: Belief | None
    dates: Array  # of rebalancing, and the last
    per_year: float  # as it was asked for
    on_default: bool  # whether it also trades at each default
    horizon: float  # when all is closed, if that is known from the start
    half_spreads: tuple[float | str, ...]  # of the instruments, or the word for a quoted one
    purpose: Purpose

    @cached_property
    def tranches(self) -> tuple[Tranche, ...]:
        return self.contracts.tranches[self.tranche_rows]

    @cached_property
    def instruments(self) -> tuple[Cds | Tranche, ...]:
        return tuple(self.contracts.all[row] for row in self.instrument_rows)

    @property
    def maturity(self) -> float:
        return self.tranches[0].maturity

    @cached_property
    def sold(self) -> Array:
        """Return the protection sold on each tranche: (tranches, 1, 1)."""
        return read_only(np.array([tranche.sold for tranche in self.tranches]).reshape(-1, 1, 1))

    @cached_property
    def allowed(self) -> Bools:
        """Which instrument may hedge which tranche: (tranches, instruments, 1)."""
        own_rows = np.arange(len(self.contracts))[self.tranche_rows]
        is_other = self.may_offset | (own_rows[:, None] != self.instrument_rows)
        return (is_other & self._suits)[:, :, None]

    @cached_property
    def _suits(self) -> Bools:
        """Flag the instruments that suit each tranche: (tranches, instruments)."""
        if self.may_use is None:
            return np.ones((len(self.tranches), len(self.instruments)), dtype=bool)
        flags = [[self.may_use(i, tranche) for i in self.instruments] for tranche in self.tranches]
        return np.array(flags, dtype=bool)

    @cached_property
    def groups(self) -> list[tuple[Ints, Ints]]:
        """Return the indices of tranches hedged with the same names, and of their hedges."""
        kinds, kind = np.unique(self._suits, axis=0, return_inverse=True)
        return [
            (np.flatnonzero(kind.ravel() == kind_index), np.flatnonzero(suits))
            for kind_index, suits in enumerate(kinds)
        ]

    @cached_property
    def allows_all(self) -> bool:
        return bool(self.allowed.all())

    def tradable(self, snapshot: Snapshot) -> Bools:
        """Flag the instruments that are allowed and still live: (tranches, instruments, states)."""
        return self.allowed & snapshot.is_live[list(self.instrument_rows)]

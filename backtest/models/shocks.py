"""What can happen next in a world, and the hedging problem that it poses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from backtest.arrays import Array, Bools, Ints, pick
from backtest.contracts.instruments import Cds, Contracts
from backtest.pricing.least_squares.by_name import Layout
from backtest.pricing.least_squares.hedge import HedgeProblem, PortfolioGains, SingleNameGains


class Kind(IntEnum):
    """Kinds of shock. A delta answers to a spread move, and need not to the move opposite."""

    DEFAULT = 0
    SPREAD = 1
    OPPOSITE = 2


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which shock moves which CDS, the same in every state. Entries are sorted by shock."""

    kinds: Ints  # (shocks,)
    shocks: Ints  # (entries,)
    cds: Ints  # (entries,)
    rows: Ints  # (entries,): rows of `Shocks.cds`

    @classmethod
    def of(cls, kinds: list[Kind], entries: list[tuple[int, int, int]]) -> Self:
        """Build the pattern from (shock, cds, row) triples."""
        shock, cds, rows = np.array(sorted(entries), dtype=np.int64).reshape(-1, 3).T.copy()
        return cls(np.array(kinds, dtype=np.int64), shock, cds, rows)


@dataclass(frozen=True)
class Shocks:
    """What can happen next, as independent shocks, and what each gains a buyer of protection.

    A diffusion is a shock whose rate is its variance rate, and whose gains are per unit moved.
    """

    rate: Array  # (shocks, states)
    tranche: Array  # (shocks, tranches, states)
    cds: Array  # (rows, states), placed by `pattern`
    pattern: Pattern

    def at(self, states: Ints) -> "Shocks":
        rate, tranche, cds = (
            pick(values, states) for values in (self.rate, self.tranche, self.cds)
        )
        return Shocks(rate, tranche, cds, self.pattern)

    def gains(self, rows: Sequence[int]) -> Array:
        """Return the gains of the contracts in these `rows`: (shocks, contracts, states)."""
        shocks, tranches, states = self.tranche.shape
        pattern = self.pattern
        gains = np.zeros((shocks, len(rows), states))
        for column, row in enumerate(rows):
            if row < tranches:
                gains[:, column] = self.tranche[:, row]
            else:
                entries = np.flatnonzero(pattern.cds == row - tranches)
                gains[pattern.shocks[entries], column] = self.cds[pattern.rows[entries]]
        return gains

    def problem(
        self,
        contracts: Contracts,
        targets: Array,
        instruments: tuple[int, ...],
        tradable: Callable[[], Bools],
    ) -> HedgeProblem:
        """Hedging `targets` (shocks, targets, states) with the contracts in the rows `instruments`.

        `tradable` gives (targets, instruments, states), and is asked only if it matters.
        """
        layout, narrow, broad = _split(self.pattern, contracts, instruments)
        by_name = None if layout is None else SingleNameGains(layout, self.cds, narrow)
        if not len(broad):
            return HedgeProblem(targets, by_name, None)
        rows = np.array(instruments)[broad]
        is_tranche = rows < len(contracts.tranches)
        others = PortfolioGains(self.gains(rows.tolist()), tradable()[:, broad], is_tranche, broad)
        return HedgeProblem(targets, by_name, others)


class _Sets(NamedTuple):
    layout: Layout | None
    narrow: Ints  # places among the instruments
    broad: Ints


@lru_cache(maxsize=256)
def _split(pattern: Pattern, contracts: Contracts, instruments: tuple[int, ...]) -> _Sets:
    """Single names are narrow. So is the index, where it is the only reference."""
    first_cds = len(contracts.tranches)
    held = [contracts.all[row] for row in instruments]
    references = [contract.reference if isinstance(contract, Cds) else None for contract in held]
    is_narrow = np.array([isinstance(reference, int) for reference in references])
    if set(references) in ({"index"}, {"names"}):
        is_narrow[:] = True
    by_reference: dict[object, list[int]] = {}
    for instrument_index in np.flatnonzero(is_narrow).tolist():
        by_reference.setdefault(references[instrument_index], []).append(instrument_index)
    narrow = np.array(
        [
            instrument_index
            for same_reference in by_reference.values()
            for instrument_index in same_reference
        ],
        dtype=np.int64,
    )
    broad = np.flatnonzero(~is_narrow)
    if not by_reference:
        return _Sets(None, narrow, broad)

    maturities = len(narrow) // len(by_reference)
    instrument_of_cds = np.full(len(contracts.cds), -1)
    instrument_of_cds[np.array(instruments)[narrow] - first_cds] = np.arange(len(narrow))
    instrument = instrument_of_cds[pattern.cds]
    entries = np.flatnonzero(instrument >= 0)
    entries = entries[np.lexsort((instrument[entries], pattern.shocks[entries]))]
    starts = np.searchsorted(pattern.shocks[entries], np.arange(len(pattern.kinds) + 1))
    layout = Layout(
        starts=starts,
        instrument=instrument[entries],
        rows=pattern.rows[entries],
        shared=np.diff(starts) > maturities,
        references=len(by_reference),
        maturities=maturities,
    )
    return _Sets(layout, narrow, broad)

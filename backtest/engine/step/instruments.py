"""The contracts that one hedger may trade during a period."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from backtest.arrays import Array, ContractIndex, Ints
from backtest.contracts.instruments import Cds, Tranche
from backtest.engine.view.mandate import Mandate


@dataclass(frozen=True, eq=False)
class Instruments:
    """Each contract is listed once, even if it hedges the tranches of several maturities."""

    contracts: tuple[Cds | Tranche, ...]
    rows: ContractIndex  # of each among the period's contracts
    slots: Mapping[float, Ints]  # where each maturity's instruments are in this list

    @classmethod
    def of(cls, mandates: Mapping[float, Mandate]) -> Self:
        by_row = {
            row: contract
            for mandate in mandates.values()
            for row, contract in zip(mandate.instrument_rows, mandate.instruments, strict=True)
        }
        slot_of_row = {row: slot for slot, row in enumerate(by_row)}
        slots = {
            maturity: np.array([slot_of_row[row] for row in mandate.instrument_rows])
            for maturity, mandate in mandates.items()
        }
        return cls(tuple(by_row.values()), np.array(tuple(by_row)), slots)

    def __len__(self) -> int:
        return len(self.contracts)

    def succeeding(self, earlier: "Instruments") -> Array:
        """Return a one where an instrument takes over from an `earlier` one: (these, earlier)."""
        successors = np.zeros((len(self), len(earlier)))
        for maturity, slots in self.slots.items():
            successors[:, earlier.slots[maturity]] = 0.0
            successors[slots, earlier.slots[maturity]] = 1.0
        return successors

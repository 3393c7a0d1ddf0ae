"""What is held, and so has to be hedged."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from backtest.contracts.instruments import Tranche


class Holding(NamedTuple):
    tranche: int  # its place in a list of tranches
    sold: float  # protection sold per unit of the book; bought if negative


@dataclass(frozen=True)
class Book:
    """Holdings that are hedged together. A lone tranche is a book of one."""

    name: str
    holdings: tuple[Holding, ...]
    notional: float = 1.0
    unit: float = 1.0  # results are per this much of the book; it has none at zero

    @classmethod
    def lone(cls, place: int, tranche: Tranche) -> Self:
        return cls(tranche.label, (Holding(place, tranche.sold),), tranche.notional)

"""What is held, and so has to be hedged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

from backtest.contracts.instruments import Cds, Tranche
from backtest.contracts.schedule import SAME_TIME


class Holding(NamedTuple):
    tranche: int  # its place in a list of tranches
    sold: float  # protection sold per unit of the book; bought if negative


class Trade(NamedTuple):
    """One that was really done. With no `level`, it was done at the mark."""

    time: float
    contract: Cds | Tranche
    bought: float  # protection, in initial notional per unit of the book; sold if negative
    level: float | None = None
    convention: Literal["upfront", "spread"] = "upfront"
    is_opening: bool = False  # done before the run began or after its quotes, so it costs nothing
    source: str = ""  # the file and the row
    version_outstanding: float | None = None  # what the level is on, until a default's auction
    payment_due: float = 0.0  # to the buyer of a unit, at that auction
    index_move: float = 0.0  # what a unit bought gains as the index goes from its Ref to the close


def net_positions(trades: Sequence[Trade], time: float) -> dict[Cds | Tranche, float]:
    """Return the protection bought in each contract by the trades up to `time`, if any is left."""
    sizes: dict[Cds | Tranche, list[float]] = {}
    for trade in trades:
        if trade.time <= time + SAME_TIME:
            sizes.setdefault(trade.contract, []).append(trade.bought)
    return {
        contract: math.fsum(bought)
        for contract, bought in sizes.items()
        if abs(math.fsum(bought)) > 1e-13 * sum(map(abs, bought))
    }


@dataclass(frozen=True)
class Book:
    """Holdings that are hedged together. A lone tranche is a book of one.

    A book of `trades` has as its `holdings` all that it ever holds, each with nothing sold.
    """

    name: str
    holdings: tuple[Holding, ...]
    notional: float = 1.0
    unit: float = 1.0  # results are per this much of the book; it has none at zero
    is_lone: bool = False
    trades: tuple[Trade, ...] = ()
    is_sized_by_trades: bool = False  # its notional is the most that they ever add up to

    @classmethod
    def lone(cls, tranche_index: int, tranche: Tranche) -> Self:
        return cls(
            tranche.label, (Holding(tranche_index, tranche.sold),), tranche.notional, is_lone=True
        )

    def on(self, time: float, tranches: Sequence[Tranche]) -> Self:
        """Return the book as fixed holdings, after its trades up to `time`."""
        if not self.trades:
            return self
        held = net_positions(self.trades, time).items()
        holdings = (Holding(tranches.index(contract), -bought) for contract, bought in held)
        return replace(self, holdings=tuple(holdings), trades=())

"""One quote of one contract."""

import datetime
import math
from dataclasses import dataclass, field
from typing import Literal

from backtest.contracts.instruments import Tranche

Convention = Literal["spread", "upfront", "price", "base_correlation"]


@dataclass(frozen=True)
class Quote:
    """The index is the `contract` from 0 to 100%. An upfront goes with the contract's coupon.

    A price is held as the upfront that it stands for, so that `level` always rises with the risk.
    """

    contract: Tranche
    convention: Convention
    level: float
    outstanding: float = 1.0  # an upfront is quoted per unit of this much of the contract
    reference: float | None = None  # the index spread at which it was struck
    half_spread: float = field(default=math.nan, compare=False)  # in the terms of the level
    date: datetime.date | None = None  # on which it was quoted, which may be before it is used
    source: str = ""  # the file and the row

    @property
    def is_upfront(self) -> bool:
        return self.convention in ("upfront", "price")

    @property
    def strikes(self) -> tuple[float, float]:
        return self.contract.attach, self.contract.detach

    @property
    def value(self) -> float:
        """Return the level as the market states it: a price is per unit of par."""
        return 1 - self.level if self.convention == "price" else self.level

    @property
    def bid(self) -> float:
        """NaN, as is the ask, where the market's two sides are not known."""
        return self.value - self.half_spread

    @property
    def ask(self) -> float:
        return self.value + self.half_spread

    @property
    def as_upfront(self) -> tuple[float, float]:
        """Return the quote as (upfront per unit of initial notional, coupon)."""
        if self.is_upfront:
            return self.level * self.outstanding, self.contract.coupon
        return 0.0, self.level

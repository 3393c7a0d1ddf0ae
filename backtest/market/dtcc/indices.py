"""These are the standard terms of the indices that the reports cover, and rough values of them.

The values here only compare prints with each other, and need no more care. No mark rests on them.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.market import families

NEW_YORK = "America/New_York"
_LONDON = "Europe/London"
ROUGH_RATE = 0.03


class Terms(NamedTuple):
    city: str  # in which it closes
    coupon: float
    recovery: float
    names: int
    strikes: tuple[float, ...]  # of its standard tranches, from 0 to 1
    is_priced: bool  # whether it is quoted as a price, and not as a spread
    levels: tuple[float, float]  # the least and the most that a report's spread can be

    def annuity(self, spread: Array, years: Array) -> Array:
        decay = ROUGH_RATE + spread / (1 - self.recovery)
        return -np.expm1(-decay * years) / decay * 365 / 360

    def upfront(self, spread: Array, years: Array) -> Array:
        return (spread - self.coupon) * self.annuity(spread, years)

    def spread(self, upfront: Array, years: Array) -> Array:
        """Return the spread whose rough `upfront` this is. It is zero or less if none is."""
        spread = np.full(np.shape(upfront), self.coupon)
        for _ in range(30):
            spread = self.coupon + upfront / self.annuity(np.clip(spread, 0.0, 1.0), years)
        return spread


# A price is reported as if it were so many basis points, so that 0.0107 is a price of 107.
TERMS = {
    families.IG: Terms(NEW_YORK, 0.01, 0.4, 125, (0.0, 0.03, 0.07, 0.15, 1.0), False, (2e-4, 0.04)),
    families.HY: Terms(
        NEW_YORK, 0.05, 0.3, 100, (0.0, 0.15, 0.25, 0.35, 1.0), True, (0.005, 0.0125)
    ),
    families.EM: Terms(NEW_YORK, 0.01, 0.25, 100, (), True, (0.005, 0.0125)),
    families.MAIN: Terms(
        _LONDON, 0.01, 0.4, 125, (0.0, 0.03, 0.06, 0.12, 1.0), False, (2e-4, 0.04)
    ),
    families.CROSSOVER: Terms(
        _LONDON, 0.05, 0.4, 75, (0.0, 0.1, 0.2, 0.35, 1.0), False, (1e-3, 0.2)
    ),
}

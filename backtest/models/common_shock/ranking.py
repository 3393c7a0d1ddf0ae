"""The order in which names join groups of the riskiest."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from backtest.arrays import Bools, Ints
from backtest.contracts.pool import Pool


@dataclass(frozen=True, eq=False)
class RiskOrder:
    """Sizes count the index's names. A group takes the same share of the names outside the index.

    So a bespoke has the dependence that the index has, and adding one leaves the index's groups
    as they were.
    """

    order: Ints  # (names,)
    in_index: Bools  # (names,), in that order

    @classmethod
    def of(cls, pool: Pool, widest_first: Ints) -> Self:
        in_index = pool.weights[widest_first] > 0
        share = np.empty(pool.size)
        share[in_index] = (np.arange(in_index.sum()) + 1) / in_index.sum()
        share[~in_index] = (np.arange((~in_index).sum()) + 0.5) / max((~in_index).sum(), 1)
        order = np.argsort(share, kind="stable")
        return cls(widest_first[order], in_index[order])

    def riskiest(self, size: int | None) -> Ints:
        """Return the riskiest names, up to `size` of the index's, or everyone if it is None."""
        if size is None:
            return self.order
        return self.order[np.cumsum(self.in_index) - self.in_index < size]

    def size_of(self, group: tuple[int, ...]) -> int:
        return int(np.isin(self.order[self.in_index], group).sum())

"""Running totals for every path and hedge, and the tracking error through time.

A hedge is one strategy on one tranche. Paths that make the same move share one row of increments,
and rows are held back for some dates, so that each path's totals pass through the cache once for
all those dates.
"""

from enum import IntEnum

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.compiled import kernel

_DATES_HELD = 16


class Item(IntEnum):
    """What is totalled. The hedge error is spread + default + carry − cost."""

    SPREAD = 0
    DEFAULT = 1
    CARRY = 2
    COST = 3
    TURNOVER = 4
    PREDICTED_VARIANCE = 5
    FALLBACKS = 6


def error(items: Array) -> Array:
    """From an array whose first axis is the items."""
    return items[Item.SPREAD] + items[Item.DEFAULT] + items[Item.CARRY] - items[Item.COST]


class Accounts:
    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        self._weight = weight
        self._totals = np.zeros((len(weight), len(Item) * hedges))
        self._by_date = np.zeros((dates, 3, hedges))
        self._rows = np.empty((len(weight), len(Item) * hedges))
        self._row_of_path = np.empty((_DATES_HELD, len(weight)), dtype=np.uint32)
        self._posted = self._held = self._used = 0

    def post(self, increments: Array, move_of_path: AnyArray) -> None:
        """Book the next date's `increments`, of shape (items, hedges, moves)."""
        moves = increments.shape[-1]
        if self._held == _DATES_HELD or self._used + moves > len(self._rows):
            self._flush()
        self._rows[self._used : self._used + moves] = increments.reshape(-1, moves).T
        np.add(move_of_path, self._used, out=self._row_of_path[self._held], casting="unsafe")
        self._held, self._used = self._held + 1, self._used + moves

    def _flush(self) -> None:
        by_date = self._by_date[self._posted : self._posted + self._held]
        _add(self._totals, by_date, self._rows, self._row_of_path, self._weight)
        self._posted, self._held, self._used = self._posted + self._held, 0, 0

    def close(self) -> tuple[Array, Array]:
        """The totals (items, hedges, paths), and sums over the paths (dates, 3, hedges).

        The three weighted sums are of the error so far, its square, and its predicted variance.
        """
        self._flush()
        return self._totals.T.reshape(len(Item), -1, len(self._weight)), self._by_date


@kernel
def _add(totals: Array, by_date: Array, rows: Array, row_of_path: AnyArray, weight: Array) -> None:
    hedges = np.uint32(by_date.shape[2])
    default, carry = hedges * np.uint32(Item.DEFAULT.value), hedges * np.uint32(Item.CARRY.value)
    cost = hedges * np.uint32(Item.COST.value)
    predicted = hedges * np.uint32(Item.PREDICTED_VARIANCE.value)
    for path in range(len(totals)):
        share = weight[path]
        for date in range(len(by_date)):
            row = row_of_path[date, path]
            for place in range(totals.shape[1]):
                totals[path, place] += rows[row, place]
            for hedge in range(hedges):
                total = totals[path, hedge] + totals[path, default + hedge]
                total += totals[path, carry + hedge] - totals[path, cost + hedge]
                by_date[date, 0, hedge] += share * total
                by_date[date, 1, hedge] += share * total * total
                by_date[date, 2, hedge] += share * totals[path, predicted + hedge]

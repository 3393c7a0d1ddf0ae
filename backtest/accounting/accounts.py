"""Running totals for every path and hedge, and the tracking error through time.

A hedge is one strategy on one tranche.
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
    """For paths that each make a move of their own."""

    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        self._weight, self._posted = weight, 0
        self._totals = np.zeros((len(Item), hedges, len(weight)))
        self._by_date = np.zeros((dates, 3, hedges))

    def post(self, increments: Array, move_of_path: AnyArray) -> None:
        """Book the next date's `increments`, of shape (items, hedges, moves)."""
        _post(self._totals, increments, self._weight, self._by_date[self._posted])
        self._posted += 1

    def close(self) -> tuple[Array, Array]:
        """The totals (items, hedges, paths), and sums over the paths (dates, 3, hedges).

        The three weighted sums are of the error so far, its square, and its predicted variance.
        The last is of use as a sum alone, and a path's total of it may be left at zero.
        """
        return self._totals, self._by_date


class SharedAccounts(Accounts):
    """For paths that share moves, each of which is one row of increments.

    Rows are held back for some dates and then added an item at a time. So the rows in use fit the
    cache, and each path's totals pass through it once for all those dates.
    """

    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        super().__init__(weight, hedges, dates)
        self._totals = self._totals.reshape(len(Item), len(weight), hedges)
        self._errors = np.zeros((len(weight), hedges))
        self._held: list[Array] = []
        self._row_of_path = np.zeros((_DATES_HELD, len(weight)), dtype=np.uint32)
        self._used = 1  # row zero stays empty

    def post(self, increments: Array, move_of_path: AnyArray) -> None:
        np.add(move_of_path, np.uint32(self._used), out=self._row_of_path[len(self._held)])
        self._held.append(increments)
        self._used += increments.shape[-1]
        if len(self._held) == _DATES_HELD or self._used > len(self._weight):
            self._flush()

    def _rows(self, increments: list[Array]) -> Array:
        rows = np.zeros((self._used, self._errors.shape[1]))
        np.concatenate([each.T for each in increments], out=rows[1:])
        return rows

    def _flush(self) -> None:
        held, weight = self._held, self._weight
        dates = self._by_date[self._posted : self._posted + len(held)]
        self._row_of_path[len(held) :] = 0
        row_of_path = self._row_of_path[: (len(held) + 3) // 4 * 4]
        for item in (Item.SPREAD, Item.DEFAULT, Item.COST, Item.TURNOVER, Item.FALLBACKS):
            if any(each[item].any() for each in held):
                add = _add_rare if item == Item.DEFAULT else _add
                add(self._totals[item], self._rows([each[item] for each in held]), row_of_path)
        errors, on_row = [error(each) for each in held], np.zeros(self._used)
        squares = np.zeros((len(row_of_path), self._errors.shape[1]))
        _add_squares(self._errors, self._rows(errors), row_of_path, weight, squares, on_row)
        dates[:, 1], start = squares[: len(held)], 1
        for date, (each, step) in enumerate(zip(held, errors, strict=True)):
            moves, start = on_row[start : start + step.shape[1]], start + step.shape[1]
            for place, values in ((0, step), (2, each[Item.PREDICTED_VARIANCE])):
                before = self._by_date[max(self._posted + date - 1, 0), place]
                dates[date, place] = before + np.einsum("hm,m->h", values, moves)
        self._posted, self._held, self._used = self._posted + len(held), [], 1

    def close(self) -> tuple[Array, Array]:
        if self._held:
            self._flush()
        self._totals[Item.CARRY] = self._errors - error(self._totals)  # it spares a pass
        return self._totals.transpose(0, 2, 1), self._by_date


@kernel
def _post(totals: Array, increments: Array, weight: Array, sums: Array) -> None:
    for hedge in range(totals.shape[1]):
        own = totals[:, hedge]
        for item in range(len(own)):
            for path in range(len(weight)):
                totals[item, hedge, path] += increments[item, hedge, path]
        mean = square = predicted = 0.0
        for path, share in enumerate(weight):
            so_far = (
                own[Item.SPREAD.value, path]
                + own[Item.DEFAULT.value, path]
                + own[Item.CARRY.value, path]
            )
            so_far -= own[Item.COST.value, path]
            mean, square = mean + share * so_far, square + share * so_far * so_far
            predicted += share * own[Item.PREDICTED_VARIANCE.value, path]
        sums[0, hedge], sums[1, hedge], sums[2, hedge] = mean, square, predicted


@kernel
def _add(totals: Array, rows: Array, row_of_path: AnyArray) -> None:
    for path in range(len(totals)):
        for date in range(0, len(row_of_path), 4):
            a, b = row_of_path[date, path], row_of_path[date + 1, path]
            c, d = row_of_path[date + 2, path], row_of_path[date + 3, path]
            for hedge in range(totals.shape[1]):
                total = totals[path, hedge] + rows[a, hedge] + rows[b, hedge]
                totals[path, hedge] = total + rows[c, hedge] + rows[d, hedge]


@kernel
def _add_rare(totals: Array, rows: Array, row_of_path: AnyArray) -> None:
    """For rows that are nearly always zero on the paths."""
    used = np.zeros(len(rows), dtype=np.bool_)
    for row in range(len(rows)):
        for hedge in range(totals.shape[1]):
            used[row] |= rows[row, hedge] != 0
    for date in range(len(row_of_path)):
        for path in range(len(totals)):
            row = row_of_path[date, path]
            if used[row]:
                for hedge in range(totals.shape[1]):
                    totals[path, hedge] += rows[row, hedge]


@kernel
def _add_squares(
    totals: Array, rows: Array, row_of_path: AnyArray, weight: Array, squares: Array, on_row: Array
) -> None:
    """Also sum the weight that falls on each row."""
    for path in range(len(totals)):
        share = weight[path]
        for date in range(len(row_of_path)):
            row = row_of_path[date, path]
            on_row[row] += share
            for hedge in range(totals.shape[1]):
                total = totals[path, hedge] + rows[row, hedge]
                totals[path, hedge] = total
                squares[date, hedge] += share * total * total

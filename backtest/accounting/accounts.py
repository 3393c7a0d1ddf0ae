"""Running totals for every path and hedge, and the tracking error through time.

A hedge is one strategy on one tranche.
"""

from enum import IntEnum

import numpy as np

from backtest.arrays import AnyArray, Array
from backtest.compiled import contracted, kernel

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
    FALLBACK_PNL = 7  # over the steps that begin with a position set by a fallback rule


def error(items: Array) -> Array:
    """From an array whose first axis is the items."""
    return items[Item.SPREAD] + items[Item.DEFAULT] + items[Item.CARRY] - items[Item.COST]


class Accounts:
    """For paths that each make a move of their own."""

    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        self._weight, self._posted = weight, 0
        self._totals = np.zeros((len(Item), hedges, len(weight)))
        self._by_date = np.zeros((dates, 3, hedges))

    def page(self, moves: int) -> Array:
        """What the next date's entries are added to: (items, hedges, moves). Here, the totals."""
        return self._totals

    def post(self, move_of_path: AnyArray) -> None:
        """End the date."""
        _sum_over_paths(self._totals, self._weight, self._by_date[self._posted])
        self._posted += 1

    def close(self) -> tuple[Array, Array]:
        """The totals (items, hedges, paths), and sums over the paths (dates, 3, hedges).

        The three weighted sums are of the error so far, its square, and its predicted variance.
        The last is of use as a sum alone, and a path's total of it may be left at zero.
        """
        return self._totals, self._by_date


class SharedAccounts(Accounts):
    """For paths that share moves.

    Increments are held back for some dates and then added a hedge at a time, so that the hedge's
    moves and totals stay in the cache for all those dates.
    """

    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        super().__init__(weight, hedges, dates)
        self._errors = self._totals[Item.CARRY]  # until `close`, which spares carry a pass
        self._nothing = np.zeros((len(Item), hedges, 1))
        self._held = [self._nothing]
        self._move_of_path = np.zeros((_DATES_HELD, len(weight)), dtype=np.uint32)
        self._edges = [1]  # between the dates' moves

    def page(self, moves: int) -> Array:
        self._held.append(np.zeros((*self._totals.shape[:2], moves)))
        return self._held[-1]

    def post(self, move_of_path: AnyArray) -> None:
        date, first = len(self._edges) - 1, self._edges[-1]
        np.add(move_of_path, np.uint32(first), out=self._move_of_path[date])
        self._edges.append(first + self._held[-1].shape[-1])
        if date + 1 == _DATES_HELD or self._edges[-1] > len(self._weight):
            self._flush()

    def _flush(self) -> None:
        count = len(self._edges) - 1
        self._move_of_path[count:] = 0
        moves = self._move_of_path[: (count + 3) // 4 * 4]

        def held(item: Item) -> Array:
            return np.concatenate([each[item] for each in self._held], axis=1)

        rare = (Item.SPREAD, Item.DEFAULT, Item.FALLBACKS, Item.FALLBACK_PNL)
        for item in (*rare, Item.COST, Item.TURNOVER):
            if any(each[item].any() for each in self._held):
                add = _add if item in (Item.COST, Item.TURNOVER) else _add_rare
                add(self._totals[item], held(item), moves)
        errors = np.concatenate([error(each) for each in self._held], axis=1)
        dates = self._by_date[self._posted : self._posted + count]
        dates[:, 1] = _add_squares(self._errors, errors, moves, self._weight)[:count]
        weight = _weight_of_moves(moves, self._weight, self._edges[-1])
        for place, values in ((0, errors), (2, held(Item.PREDICTED_VARIANCE))):
            values *= weight
            steps = np.add.reduceat(values, self._edges[:-1], axis=1).T
            dates[:, place] = self._by_date[max(self._posted - 1, 0), place] + steps.cumsum(axis=0)
        self._posted, self._held, self._edges = self._posted + count, [self._nothing], [1]

    def close(self) -> tuple[Array, Array]:
        if len(self._edges) > 1:
            self._flush()
        self._errors -= self._totals[Item.SPREAD]
        self._errors -= self._totals[Item.DEFAULT]
        self._errors += self._totals[Item.COST]
        return self._totals, self._by_date


@kernel
def _sum_over_paths(totals: Array, weight: Array, sums: Array) -> None:
    for hedge in range(totals.shape[1]):
        own = totals[:, hedge]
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
def _add(totals: Array, increments: Array, moves: AnyArray) -> None:
    """`totals` is (hedges, paths), `increments` (hedges, moves) and `moves` (dates, paths)."""
    for hedge in range(len(totals)):
        own, gain = totals[hedge], increments[hedge]
        for date in range(0, len(moves), 4):
            a, b, c, d = moves[date], moves[date + 1], moves[date + 2], moves[date + 3]
            for path in range(len(own)):
                own[path] = (
                    own[path] + gain[a[path]] + gain[b[path]] + gain[c[path]] + gain[d[path]]
                )


@kernel
def _add_rare(totals: Array, increments: Array, moves: AnyArray) -> None:
    """As `_add`, for increments that are zero on most paths."""
    counts = np.zeros(increments.shape[1], dtype=np.uint8)
    for hedge in range(len(totals)):
        for move in range(len(counts)):
            counts[move] |= increments[hedge, move] != 0
    paths, made, size = np.empty(moves.size, np.uint32), np.empty(moves.size, np.uint32), 0
    for date in range(len(moves)):
        for path in range(moves.shape[1]):
            paths[size], made[size] = path, moves[date, path]
            size += counts[moves[date, path]]
    for hedge in range(len(totals)):
        for entry in range(size):
            totals[hedge, paths[entry]] += increments[hedge, made[entry]]


@contracted
def _add_squares(totals: Array, increments: Array, moves: AnyArray, weight: Array) -> Array:
    """As `_add`. Gives the weighted sum of the squared totals at each date: (dates, hedges)."""
    squares = np.empty((len(moves), len(totals)))
    for hedge in range(len(totals)):
        own, gain = totals[hedge], increments[hedge]
        for date in range(0, len(moves), 4):
            a, b, c, d = moves[date], moves[date + 1], moves[date + 2], moves[date + 3]
            at_a = at_b = at_c = at_d = 0.0
            for path in range(len(own)):
                share, total = weight[path], own[path] + gain[a[path]]
                at_a += share * total * total
                total += gain[b[path]]
                at_b += share * total * total
                total += gain[c[path]]
                at_c += share * total * total
                total += gain[d[path]]
                at_d += share * total * total
                own[path] = total
            squares[date, hedge], squares[date + 1, hedge] = at_a, at_b
            squares[date + 2, hedge], squares[date + 3, hedge] = at_c, at_d
    return squares


@kernel
def _weight_of_moves(moves: AnyArray, weight: Array, count: int) -> Array:
    sums = np.zeros(count)
    for path in range(len(weight)):
        for date in range(len(moves)):
            sums[moves[date, path]] += weight[path]
    return sums

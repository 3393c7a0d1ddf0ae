"""Running totals for every path and hedge, and their sums by date.

A hedge is one strategy on one book. On each date the engine asks for that date's entries, adds to
them, and says which move each path made.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from backtest.accounting.hedge_error import Item, error
from backtest.arrays import AnyArray, Array
from backtest.compiled import contracted, kernel

_DATES_PER_PASS = 4  # the kernels below add so many dates in one pass over the paths
_DATES_WAITING = 4 * _DATES_PER_PASS


class DateSum(IntEnum):
    """The weighted sums over the paths that are kept for each date."""

    ERROR = 0
    SQUARE = 1
    DEFAULT_VARIANCE = 2
    SPREAD_VARIANCE = 3


class Totals(NamedTuple):
    """The predicted variances are of use by date alone, and may be left at zero by path."""

    by_path: Array  # (items, hedges, paths)
    by_date: Array  # (dates, date sums, hedges)


class PathAccounts:
    """These accounts serve paths that each make a move of their own.

    Entries go straight into the paths' totals.
    """

    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        self._weight = weight
        self._by_path = np.zeros((len(Item), hedges, len(weight)))
        self._by_date = np.zeros((dates, len(DateSum), hedges))
        self._dates_done = 0

    def open_date(self, moves: int) -> Array:
        """What the date's entries are added to: (items, hedges, moves)."""
        return self._by_path

    def close_date(self, move_of_path: AnyArray) -> None:
        _sum_over_paths(self._by_path, self._weight, self._by_date[self._dates_done])
        self._dates_done += 1

    def totals(self) -> Totals:
        return Totals(self._by_path, self._by_date)


class SharedAccounts:
    """These accounts serve paths that share moves: entries are by move, then handed to paths.

    Dates wait until there are several, and are handed out a hedge at a time, so that the hedge's
    entries and totals stay in the cache. Waiting moves are numbered on from date to date. Number
    zero is a move with no entries, which pads the dates to whole passes.
    """

    def __init__(self, weight: Array, hedges: int, dates: int) -> None:
        self._weight = weight
        self._by_path = np.zeros((len(Item), hedges, len(weight)))
        self._error = np.zeros((hedges, len(weight)))
        self._by_date = np.zeros((dates, len(DateSum), hedges))
        self._dates_done = 0
        self._move_of_path = np.zeros((_DATES_WAITING, len(weight)), dtype=np.uint32)
        self._start_waiting()

    def _start_waiting(self) -> None:
        self._waiting = [np.zeros((*self._by_path.shape[:2], 1))]
        self._first_moves = [1]  # of each waiting date, and of the next

    def open_date(self, moves: int) -> Array:
        """What the date's entries are added to: (items, hedges, moves)."""
        self._waiting.append(np.zeros((*self._by_path.shape[:2], moves)))
        return self._waiting[-1]

    def close_date(self, move_of_path: AnyArray) -> None:
        date = len(self._first_moves) - 1
        first = self._first_moves[-1]
        np.add(move_of_path, np.uint32(first), out=self._move_of_path[date])
        self._first_moves.append(first + self._waiting[-1].shape[-1])
        if date + 1 == _DATES_WAITING or self._first_moves[-1] > len(self._weight):
            self._hand_out()

    def totals(self) -> Totals:
        """Carry is what the other items leave of the error, which spares it a pass of its own."""
        if len(self._first_moves) > 1:
            self._hand_out()
        carry = self._by_path[Item.CARRY]
        np.subtract(self._error, self._by_path[Item.SPREAD], out=carry)
        carry -= self._by_path[Item.DEFAULT]
        carry += self._by_path[Item.COST]
        return Totals(self._by_path, self._by_date)

    def _entries(self, item: Item) -> Array:
        """Return the waiting entries of one item: (hedges, waiting moves)."""
        return np.concatenate([entries[item] for entries in self._waiting], axis=1)

    def _hand_out(self) -> None:
        dates = len(self._first_moves) - 1
        self._move_of_path[dates:] = 0
        moves = self._move_of_path[: -(-dates // _DATES_PER_PASS) * _DATES_PER_PASS]
        for item, add in _HOW_TO_ADD.items():
            if any(entries[item].any() for entries in self._waiting):
                add(self._by_path[item], self._entries(item), moves)

        errors = np.concatenate([error(entries) for entries in self._waiting], axis=1)
        sums = self._by_date[self._dates_done : self._dates_done + dates]
        sums[:, DateSum.SQUARE] = _add_with_squares(self._error, errors, moves, self._weight)[
            :dates
        ]
        # The other sums are linear, so they need only the weight of the paths in each move.
        weight = _weight_of_moves(moves, self._weight, self._first_moves[-1])
        so_far = self._by_date[max(self._dates_done - 1, 0)]
        linear = {
            DateSum.ERROR: errors,
            DateSum.DEFAULT_VARIANCE: self._entries(Item.DEFAULT_VARIANCE),
            DateSum.SPREAD_VARIANCE: self._entries(Item.SPREAD_VARIANCE),
        }
        for which, values in linear.items():
            values *= weight
            steps = np.add.reduceat(values, self._first_moves[:-1], axis=1).T
            sums[:, which] = so_far[which] + steps.cumsum(axis=0)
        self._dates_done += dates
        self._start_waiting()


@kernel
def _sum_over_paths(totals: Array, weight: Array, sums: Array) -> None:
    for hedge in range(totals.shape[1]):
        own = totals[:, hedge]
        mean = square = of_defaults = of_spreads = 0.0
        for path, share in enumerate(weight):
            so_far = own[Item.SPREAD.value, path] + own[Item.DEFAULT.value, path]
            so_far += own[Item.CARRY.value, path]
            so_far -= own[Item.COST.value, path]
            mean += share * so_far
            square += share * so_far * so_far
            of_defaults += share * own[Item.DEFAULT_VARIANCE.value, path]
            of_spreads += share * own[Item.SPREAD_VARIANCE.value, path]
        sums[DateSum.ERROR.value, hedge] = mean
        sums[DateSum.SQUARE.value, hedge] = square
        sums[DateSum.DEFAULT_VARIANCE.value, hedge] = of_defaults
        sums[DateSum.SPREAD_VARIANCE.value, hedge] = of_spreads


@kernel
def _add(totals: Array, entries: Array, moves: AnyArray) -> None:
    """`totals` is (hedges, paths), `entries` (hedges, moves) and `moves` (dates, paths)."""
    for hedge in range(len(totals)):
        own = totals[hedge]
        entry = entries[hedge]
        for date in range(0, len(moves), _DATES_PER_PASS):
            for path in range(len(own)):
                total = own[path]
                for offset in range(_DATES_PER_PASS):
                    total += entry[moves[date + offset, path]]
                own[path] = total


@kernel
def _add_rare(totals: Array, entries: Array, moves: AnyArray) -> None:
    """Add to the totals as `_add` does, for entries that are zero on most paths."""
    has_entry = np.zeros(entries.shape[1], dtype=np.uint8)
    for hedge in range(len(totals)):
        for move in range(len(has_entry)):
            has_entry[move] |= entries[hedge, move] != 0
    # Every pair is written, and kept only by moving on, which needs no branch.
    paths = np.empty(moves.size, np.uint32)
    made = np.empty(moves.size, np.uint32)
    count = 0
    for date in range(len(moves)):
        for path in range(moves.shape[1]):
            paths[count] = path
            made[count] = moves[date, path]
            count += has_entry[moves[date, path]]
    for hedge in range(len(totals)):
        for pair in range(count):
            totals[hedge, paths[pair]] += entries[hedge, made[pair]]


_HOW_TO_ADD = {
    Item.SPREAD: _add_rare,
    Item.DEFAULT: _add_rare,
    Item.COST: _add,
    Item.TURNOVER: _add,
    Item.FALLBACKS: _add_rare,
    Item.FALLBACK_PNL: _add_rare,
}


@contracted
def _add_with_squares(totals: Array, entries: Array, moves: AnyArray, weight: Array) -> Array:
    """Add as `_add` does.

    Return the weighted sum of the squared totals at each date: (dates, hedges).
    """
    squares = np.empty((len(moves), len(totals)))
    for hedge in range(len(totals)):
        own = totals[hedge]
        entry = entries[hedge]
        for date in range(0, len(moves), _DATES_PER_PASS):
            # Four sums by name, so that they stay in registers.
            first = second = third = fourth = 0.0
            for path in range(len(own)):
                share = weight[path]
                total = own[path] + entry[moves[date, path]]
                first += share * total * total
                total += entry[moves[date + 1, path]]
                second += share * total * total
                total += entry[moves[date + 2, path]]
                third += share * total * total
                total += entry[moves[date + 3, path]]
                fourth += share * total * total
                own[path] = total
            for offset, square in enumerate((first, second, third, fourth)):
                squares[date + offset, hedge] = square
    return squares


@kernel
def _weight_of_moves(moves: AnyArray, weight: Array, count: int) -> Array:
    sums = np.zeros(count)
    for path in range(len(weight)):
        for date in range(len(moves)):
            sums[moves[date, path]] += weight[path]
    return sums

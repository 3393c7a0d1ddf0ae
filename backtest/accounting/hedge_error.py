"""The hedge error, assembled. For each book, strategy and path it is

    Σ over steps of (protection bought · instruments' gains − protection sold · tranches' gains)

less the cost of each trade. Gains are a protection buyer's, and come from the ledger by cause.
Entries are arrays (items, books, moves) for one strategy, which the accounts then add up.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from backtest.arrays import Array, Bools, ContractIndex, MoveIndex
from backtest.compiled import kernel


class Item(IntEnum):
    """What is totalled. The first three are the causes, in the ledger's order."""

    SPREAD = 0
    DEFAULT = 1
    CARRY = 2
    COST = 3
    TURNOVER = 4
    DEFAULT_VARIANCE = 5  # predicted, for continuous trading
    SPREAD_VARIANCE = 6
    FALLBACKS = 7
    FALLBACK_PNL = 8  # over the steps that begin with a position set by a fallback rule


PREDICTED = slice(Item.DEFAULT_VARIANCE, Item.SPREAD_VARIANCE + 1)
_CAUSES = slice(Item.SPREAD, Item.CARRY + 1)


def error(items: Array) -> Array:
    """Return the hedge error, from an array whose first axis is the items."""
    return items[Item.SPREAD] + items[Item.DEFAULT] + items[Item.CARRY] - items[Item.COST]


class Holdings(NamedTuple):
    """Each book's tranches, padded with zeros: both are (books, most holdings)."""

    rows: ContractIndex
    sold: Array

    @classmethod
    def of(cls, sold: Array) -> Self:
        """Build it from the protection each book has sold on each tranche: (books, tranches)."""
        most = max(int((sold != 0).sum(axis=1).max()), 1)
        rows = np.argsort(sold == 0, axis=1, kind="stable")[:, :most].copy()
        return cls(rows, np.take_along_axis(sold, rows, axis=1))


@kernel
def enter_gains(
    entries: Array,
    gains: Array,
    hit: MoveIndex,
    holdings: Holdings,
    bought: Array,
    instruments: ContractIndex,
) -> None:
    """Enter one step's gains on the books, and on the position held at its start.

    `gains` is (causes, contracts, moves) and `bought` (books, instruments, moves). Only the moves
    that are `hit` have a gain from defaults.
    """
    for book in range(len(bought)):
        rows = holdings.rows[book]
        sold = holdings.sold[book]
        for cause in (Item.SPREAD.value, Item.CARRY.value):
            into = entries[cause, book]
            # The first instrument and the first holding, often the only ones, share a pass.
            held = bought[book, 0]
            on_hedge = gains[cause, instruments[0]]
            on_tranche = gains[cause, rows[0]]
            size = sold[0]
            for move in range(len(into)):
                into[move] += held[move] * on_hedge[move] - size * on_tranche[move]
            for leg in range(1, len(instruments)):
                held = bought[book, leg]
                on_hedge = gains[cause, instruments[leg]]
                for move in range(len(into)):
                    into[move] += held[move] * on_hedge[move]
            for holding in range(1, len(rows)):
                on_tranche = gains[cause, rows[holding]]
                size = sold[holding]
                for move in range(len(into)):
                    into[move] -= size * on_tranche[move]

        into = entries[Item.DEFAULT.value, book]
        jumps = gains[Item.DEFAULT.value]
        for leg, row in enumerate(rows):
            for move in hit:
                into[move] -= sold[leg] * jumps[row, move]
        for instrument, row in enumerate(instruments):
            for move in hit:
                into[move] += bought[book, instrument, move] * jumps[row, move]


def enter_lots(entries: Array, gains: Array, bought: Array, move_of_event: MoveIndex) -> None:
    """Enter what was `bought` (books, instruments, events) on defaults within the step.

    `gains` (causes, instruments, events) run from each event to the end of the step. The events of
    one move are next to each other.
    """
    first = np.flatnonzero(np.diff(move_of_event, prepend=-1))
    by_event = np.einsum("bie,cie->cbe", bought, gains)
    entries[_CAUSES][..., move_of_event[first]] += np.add.reduceat(by_event, first, axis=-1)


def enter_opening_gap(entries: Array, sold: Array, gap: Array) -> None:
    """Each tranche's first mark exceeds its price by `gap` (tranches, 1), if marks are approximate.

    `sold` is (books, tranches).
    """
    entries[Item.CARRY] -= np.einsum("bt,tm->bm", sold, gap)


@contextmanager
def noting_fallbacks(entries: Array, fell_back: Bools) -> Iterator[None]:
    """Count the gains entered meanwhile as the fallbacks', where `fell_back` (books, moves)."""
    flags = fell_back.copy()
    before = entries[_CAUSES].sum(axis=0)
    yield
    entries[Item.FALLBACK_PNL] += flags * (entries[_CAUSES].sum(axis=0) - before)

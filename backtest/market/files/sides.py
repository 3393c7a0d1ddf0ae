"""This module turns the columns of one contract's bids, asks and mids into its quote."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from backtest.arrays import Array
from backtest.market.files.table import Table
from backtest.notes import Topic

What = TypeVar("What", bound=Hashable)


class Quoted(NamedTuple):
    """Both arrays have shape (rows,), and are NaN where a row has no value."""

    level: Array
    half_spread: Array


def are_spreads_headed_as_prices(table: Table, kinds: Collection[str | None]) -> bool:
    """Return whether the columns headed as prices hold spreads, and warn if so.

    Vendors head any last quote "Price". A stated unit that no other column takes gives it away.
    """
    has_spreads = bool({None, "spread", "coupon", "reference"}.intersection(kinds))
    if table.keys.unit in (None, "price") or has_spreads or "price" not in kinds:
        return False
    table.note(
        Topic.ASSUMPTION,
        f"took its prices for spreads, since {table.section}.unit is {table.keys.unit!r}",
    )
    return True


def in_decimals(table: Table, kind_of: Mapping[int, str]) -> dict[int, Array]:
    """Return each column's values as decimals, shape (rows,).

    All spreads share a unit, as do all upfronts. Prices become upfronts.
    """
    keys = table.keys

    def columns(*kinds: str) -> list[int]:
        return [column for column, kind in kind_of.items() if kind in kinds]

    spreads = columns("spread", "coupon", "reference")
    upfronts = columns("upfront")
    prices = columns("price", "reference_price")
    if not upfronts and keys.upfront_unit is not None:
        table.refuse_key("upfront_unit", "there are no upfronts")
    if not prices and keys.unit == "price":
        table.refuse_key('unit = "price"', "no column can hold one")
    unit = None if keys.unit == "price" else keys.unit
    by_column = dict(zip(spreads, table.rates(spreads, unit).T, strict=True))
    by_column |= zip(
        upfronts, table.rates(upfronts, keys.upfront_unit, "upfront_unit").T, strict=True
    )
    by_column |= zip(prices, table.prices(prices).T, strict=True)
    return by_column | {
        c: table.shares(c, "a correlation", 0.999) for c in columns("base_correlation")
    }


def by_side(
    table: Table, columns: Sequence[tuple[What, str | None, int]], values: Mapping[int, Array]
) -> list[tuple[What, Quoted]]:
    """Merge the sides of each quote, from `columns` of (what is quoted, side, column).

    A second column for one side makes a second quote.
    """
    groups: dict[tuple[What, int], dict[str | None, int]] = {}
    for what, side, column in columns:
        repeat = 0
        while side in groups.setdefault((what, repeat), {}):
            repeat += 1
        groups[what, repeat][side] = column
    return [(what, _quoted(table, sides, values)) for (what, _), sides in groups.items()]


def _quoted(table: Table, sides: Mapping[str | None, int], values: Mapping[int, Array]) -> Quoted:
    """Take the plain or mid column, else halfway from bid to ask, else the last trade."""
    nothing = np.full(len(table.rows), np.nan)
    plain, mid, bid, ask, last = (
        values[sides[side]] if side in sides else nothing
        for side in (None, "mid", "bid", "ask", "last")
    )
    if sides.keys() in ({"bid"}, {"ask"}):
        header = table.headers[next(iter(sides.values()))]
        raise table.error(
            f"the column {header!r} is one side of the market; to use it alone, name it in "
            f"{table.section}.columns"
        )
    level = plain
    for other in (mid, (bid + ask) / 2, last):
        level = np.where(np.isnan(level), other, level)
    return Quoted(level, np.abs(ask - bid) / 2)

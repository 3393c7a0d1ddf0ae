"""This module reads the level at which each of a blotter's trades was done."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.arrays import Array
from backtest.market.files import parsing
from backtest.market.files.headings import UNIT_IN_HEADER
from backtest.market.files.sides import in_decimals
from backtest.market.files.table import Table
from backtest.market.files.trades import columns
from backtest.notes import Topic

_DONE = ("", "trade", "traded", "execution", "exec", "executed", "fill", "done", "quoted")
_HEADERS = {
    "coupon": ("coupon", "running", "runningcoupon", "fixedrate", "cpn", "couponrate"),
    "upfront": (*(f"{done}upfront" for done in _DONE), "pointsupfront", "points", "puf"),
    "spread": (*(f"{done}spread" for done in _DONE), "runningspread"),
    "price": (*(f"{done}price" for done in _DONE), "px", "cleanprice"),
    "level": (*(f"{done}level" for done in _DONE), "quote"),
}
_KINDS = ("upfront", "spread", "price")
_QUOTE_TYPES = [
    of + what
    for of in ("quote", "price", "level", "")
    for what in ("type", "unit", "units", "convention", "notation", "basis")
    if of or what.startswith("unit")
] + ["quotedas", "quotedin"]
_UNITS = {
    **dict.fromkeys(("bp", "bps", "basis"), "bp"),
    **dict.fromkeys(("%", "pct", "percent", "percentage", "pts", "pt", "points"), "%"),
}
_REFERENCES = (
    *("refspread", "refprice", "reflevel", "indexref", "refindex", "deltaref", "referencelevel"),
    *("referencespread", "referenceprice", "indexreference", "ref", "reference"),
)
_STANDARD_COUPONS = (0.0025, 0.01, 0.03, 0.05, 0.1)
_LEAST_COUPON = 6e-4  # a coupon of 1 or 5 that was read in basis points is below this
_HIGHEST_REFERENCE = 3000  # in basis points


class Levels(NamedTuple):
    """Each field has shape (rows,), and is NaN or None where a row does not state it."""

    coupon: Array
    upfront: Array
    spread: Array
    level_header: list[str | None]


def read_levels(table: Table) -> Levels:
    """Return each row's coupon and level as decimals. A price is given as its upfront."""
    found = {kind: columns.find(table, kind, *names) for kind, names in _HEADERS.items()}
    kind_of = {column: kind for kind, column in found.items() if column is not None}
    mixed = found["price"] if found["level"] is None else found["level"]
    if mixed is not None:
        usual = kind_of.pop(mixed)
        kind_of |= _split_by_kind(table, mixed, usual)
    values = {kind: np.full(len(table.rows), np.nan) for kind in ("coupon", *_KINDS)}
    headers = {kind: np.full(len(table.rows), None) for kind in values}
    for column, own in in_decimals(table, kind_of).items():
        kind = kind_of[column]
        is_stated = ~np.isnan(own)
        _refuse_rows(table, is_stated & ~np.isnan(values[kind]), f"has more than one {kind}")
        values[kind][is_stated] = own[is_stated]
        headers[kind][is_stated] = table.headers[column]
    coupon, upfront, spread, price = values.values()
    if found["coupon"] is not None and table.keys.unit is None:
        is_bare = np.isnan(table.numbers([found["coupon"]])[1][:, 0])
        _refuse_rows(
            table,
            is_bare & (coupon > 0) & (coupon < _LEAST_COUPON),
            'has a coupon of a few basis points at most; write its unit, as in "1%" or "100bp"',
        )
    several = "has more than one of Upfront, Spread and Price"
    _refuse_rows(table, np.abs(upfront - price) > 1e-6, f"{several}, and they disagree")
    header = np.where(np.isnan(upfront), headers["price"], headers["upfront"])
    upfront = np.where(np.isnan(upfront), price, upfront)
    # Beside an upfront, a spread can only be the running coupon.
    has_both = ~np.isnan(upfront + spread)
    is_standard = np.isin(np.round(spread, 9), _STANDARD_COUPONS)
    coupon = np.where(has_both & is_standard & np.isnan(coupon), spread, coupon)
    _refuse_rows(
        table,
        has_both & ~np.isclose(spread, coupon),
        f"{several}, and the spread is not its coupon; leave one of them empty, "
        f"or see {table.section}.ignore_columns",
    )
    header = np.where(np.isnan(upfront), headers["spread"], header)
    return Levels(coupon, upfront, np.where(has_both, np.nan, spread), header.tolist())


def _refuse_rows(table: Table, is_bad: NDArray[np.bool_], cause: str) -> None:
    if is_bad.any():
        raise table.error(f"row {table.rows[is_bad.argmax()]} {cause}")


def _split_by_kind(table: Table, column: int, usual: str) -> dict[int, str]:
    """Split a Level or a Price into a column for each form of quote, and return their forms."""
    types = [columns.take(table, other) for other in columns.headed(table, _QUOTE_TYPES)]
    said = [(other, columns.filled(table, other)) for other in types]
    in_header = UNIT_IN_HEADER.search(table.headers[column])
    kinds = []
    cells = []
    for row, cell in enumerate(columns.filled(table, column)):
        kind = unit = None
        for other, texts in said if cell else ():
            words = set(re.findall(r"[a-z]+|%", texts[row].casefold().replace("up-", "up")))
            named = words.intersection(_KINDS)
            units = {_UNITS[word] for word in words & _UNITS.keys()}
            if len(named) > 1 or words - {*_KINDS, *_UNITS, "of", "par", "in", "clean", "quoted"}:
                cause = 'is not a form of quote like "Spread", "Upfront" or "Price"'
                raise columns.not_understood(table, other, texts[row], cause)
            kind = next(iter(named), kind)
            unit = "bp" if "bp" in units else next(iter(units), unit)
        own = (parsing.split_number(cell) or ("", None))[1]
        shown = own or unit or (in_header and _UNITS[in_header[1].casefold()])
        if kind is None and shown:
            is_price = usual == "price" and unit is None
            kind = "spread" if shown == "bp" else "price" if is_price else "upfront"
        if cell and kind is None and usual == "level":
            cause = (
                'could be a spread, an upfront or a price; add its unit, or a column "Quote Type", '
                f"or name the column in {table.section}.columns"
            )
            raise table.bad_cell(column, cell, cause)
        kinds.append((kind or usual) if cell else None)
        cells.append(cell + unit if unit and not own else cell)
    parts = {}
    for kind in (kind for kind in _KINDS if kind in kinds or kind == usual):
        part = table.part_of(column, [own == kind for own in kinds])
        pairs = zip(cells, kinds, strict=True)
        table.cells[part] = tuple(cell if own == kind else "" for cell, own in pairs)
        parts[part] = kind
    return parts


def read_factors(table: Table) -> Array:
    """Return the share of each contract that is outstanding, or NaN, shape (rows,)."""
    column = columns.find(table, "factor", "factor", "indexfactor", "tranchefactor", "poolfactor")
    return np.full(len(table.rows), np.nan) if column is None else table.shares(column, "a factor")


def read_references(table: Table) -> Array:
    """Return the index level at which each trade was done, as it is written, shape (rows,)."""
    column = table.find("reference")
    for other in columns.headed(table, _REFERENCES) if column is None else ():
        if not holds_ids(table, other):
            column = other
            break
        table.note(Topic.ASSUMPTION, f"took {table.headers[other]!r} for ids, not index levels")
    if column is None:
        return np.full(len(table.rows), np.nan)
    return table.numbers([column])[0][:, 0]


def holds_ids(table: Table, column: int) -> bool:
    """Return whether a column headed just "Ref" holds the trades' references, and no levels."""
    if columns.name_of(table.headers[column]) not in ("ref", "reference"):
        return False
    cells = columns.filled(table, column)
    if not all(parsing.split_number(cell) for cell in cells if cell):
        return True
    if not all(map(str.isdecimal, cells)):
        return False
    return UNIT_IN_HEADER.search(table.headers[column]) is None and (
        (len(cells) > 1 and table.is_row_numbers(column))
        or not 10 < int(cells[0]) < _HIGHEST_REFERENCE
    )

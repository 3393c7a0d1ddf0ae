"""Finding the tables among a file's rows: below titles, above footnotes, and side by side."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

from backtest.inputs.values import listed
from backtest.market.files import parsing
from backtest.market.files.headings import UNIT_IN_HEADER, heading, word
from backtest.market.files.sheets import Rows

DATE_WORDS = ("date", "dates", "tradedate", "asof", "asofdate", "day")
NAME_WORDS = (
    *("ticker", "name", "names", "company", "entity", "referenceentity", "issuer", "obligor"),
    *("shortname", "companyname", "entityname", "credit", "security"),
)
TOTAL_WORDS = ("total", "totals", "grandtotal", "sum", "average", "avg", "mean")
_KEY_WORDS = {*DATE_WORDS, *NAME_WORDS, "tenor", "tranche", "attach", "detach", "index"}
_SEARCHED = 50  # rows


class Rectangle(NamedTuple):
    headers: list[str]
    numbers: list[int]  # of its rows in the file, from 1
    rows: Rows


def _is_value(cell: str) -> bool:
    return bool(parsing.split_number(cell) or parsing.readings(cell))


def _header_row(rows: Rows) -> int | None:
    """The first row above values that holds no date, and is nearly full or plainly a header."""
    filled = [sum(map(bool, row)) for row in rows[:_SEARCHED]]
    counts = sorted(count for count in filled if count)
    typical = counts[len(counts) * 3 // 4] if counts else 0
    for place, row in enumerate(rows[:_SEARCHED]):
        if filled[place] < 2 or any(map(parsing.readings, row)):
            continue
        below = next((at for at in range(place + 1, len(filled)) if filled[at]), None)
        if filled[place] < typical - 1:
            known = sum(word(cell) in _KEY_WORDS or heading(cell).is_field for cell in row)
            dated = below is not None and any(
                word(cell) in DATE_WORDS and parsing.readings(value)
                for cell, value in zip(row, rows[below], strict=False)
            )
            if known < 2 and not dated:
                continue
        if below is None or filled[below] <= filled[place] or any(map(_is_value, rows[below])):
            return place
    return None


def _continues_header(headers: list[str], row: list[str]) -> bool:
    """Whether a row holds only units, or fields such as bid and ask, and no quote."""
    cells = [cell for cell, above in zip(row, headers, strict=False) if cell and cell != above]
    is_unit = [bool(UNIT_IN_HEADER.search(f" {cell}")) for cell in cells]
    if any(map(_is_value, cells)):
        return False
    return any(is_unit) or (len(cells) > 1 and all(heading(cell).is_field for cell in cells))


def _joined(above: str, below: str) -> str:
    is_known = UNIT_IN_HEADER.search(f" {below}") or heading(below).is_field
    return f"{above} {below}".strip() if is_known and below != above else above


def _side_by_side(table: Rectangle) -> Iterator[Rectangle]:
    """Beyond an empty column, a header that comes again, or a column of names, starts a table."""
    width = len(table.headers)
    is_empty = [
        not table.headers[c] and not any(row[c] for row in table.rows) for c in range(width)
    ]
    blocks = [list(run) for empty, run in groupby(range(width), is_empty.__getitem__) if not empty]
    groups = blocks[:1]
    for block in blocks[1:]:
        seen = {word(table.headers[column]) for column in groups[-1]} - {""}
        first = word(table.headers[block[0]])
        if len(block) > 1 and (first in seen or first in (*DATE_WORDS, *NAME_WORDS)):
            groups.append(block)
        else:
            groups[-1] = groups[-1] + block
    for columns in groups:
        cut = ([row[column] for column in columns] for row in table.rows)
        kept = [(number, row) for number, row in zip(table.numbers, cut, strict=True) if any(row)]
        yield Rectangle(
            [table.headers[c] for c in columns], [n for n, _ in kept], [r for _, r in kept]
        )


def rectangles(rows: Rows, is_text: bool, note: Callable[[str], None]) -> list[Rectangle]:
    """Raises ValueError with the cause if there is no table."""
    top = _header_row(rows)
    if top is None:
        raise ValueError("found no header row with at least two columns")
    if titles := sum(any(row) for row in rows[:top]):
        note(f"skipped {titles} title row(s) above the header")
    headers = rows[top]
    body = [(number, row) for number, row in enumerate(rows[top + 1 :], top + 2) if any(row)]
    while body and _continues_header(headers, body[0][1]):
        number, row = body.pop(0)
        width = max(len(headers), len(row))
        pairs = zip(_padded(headers, width), _padded(row, width), strict=True)
        headers = [_joined(above, below) for above, below in pairs]
        note(f"took row {number} as part of the header")
    if len(body) > 1 and not body[0][1][0] and not any(map(_is_value, body[0][1])):
        number, row = body.pop(0)
        note(
            f"skipped row {number}, which holds no value, or known unit: "
            f"{listed([c for c in row if c])}"
        )
    if again := [number for number, row in body if row == rows[top]]:
        note(f"skipped the header where it comes again, first in row {again[0]}")
        body = [(number, row) for number, row in body if row != rows[top]]
    while len(body) > 1 and _is_footnote(body[-1][1], body[0][1]):
        number, row = body.pop()
        note(f"skipped row {number} as a footnote: {row[0][:40]!r}")

    for number, row in body if is_text else ():
        if any(row[len(headers) :]):
            raise ValueError(
                f"row {number} has more cells than the header; "
                "a number with a comma in it needs quotes"
            )
    if any(any(row[len(headers) :]) for _, row in body):
        note("left out the cells to the right of the last header")
    width = len(headers)
    whole = Rectangle(headers, [n for n, _ in body], [_padded(row, width) for _, row in body])
    return list(_side_by_side(whole))


def _padded(row: list[str], width: int) -> list[str]:
    return row[:width] + [""] * (width - len(row))


def _is_footnote(row: list[str], first: list[str]) -> bool:
    """A total below dates, or a remark as in "Source: …". A name with no quotes is neither."""
    if parsing.readings(first[0]) and not parsing.readings(row[0]):
        return word(row[0]) in TOTAL_WORDS or not (any(row[1:]) or _is_value(row[0]))
    is_remark = ":" in row[0] or row[0].startswith(("*", "#", "©")) or row[0].count(" ") > 5
    return is_remark and not any(row[1:]) and not parsing.readings(row[0])

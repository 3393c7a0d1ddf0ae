"""This module finds the tables among a file's rows, by five rules.

1. The header is the first nearly full row above values. Titles come before it, and footnotes last.
2. Rows beside it that hold no value belong to it. A label spans the blank cells to its right.
3. A further column of dates, or a block beyond an empty column, starts another table.
4. A column is known by its cells: dates are dates and strikes are tranches, whatever is above them.
5. Headers that are themselves values, as dates or bare tenors are, say so of their columns.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from backtest.inputs.values import listed
from backtest.market.files import own_dates, parsing
from backtest.market.files.headings import UNIT_IN_HEADER, heading, word
from backtest.market.files.sheets import Rows

DATE_WORDS = ("date", "dates", "tradedate", "asof", "asofdate", "day")
NAME_WORDS = (
    *("ticker", "name", "names", "company", "entity", "referenceentity", "issuer", "obligor"),
    *("shortname", "companyname", "entityname", "credit", "security"),
)
TOTAL_WORDS = ("total", "totals", "grandtotal", "sum", "average", "avg", "mean")
_KEY_WORDS = {*DATE_WORDS, *NAME_WORDS, "tenor", "tranche", "attach", "detach", "index"}
_ROW_WORDS = {*NAME_WORDS, "tranche", "attach"}
_MAIN_WORDS = {*DATE_WORDS, *_ROW_WORDS}
_CORNER_WORDS = {"", "unnamed", *NAME_WORDS}
_LIST_WORDS = {*NAME_WORDS, "tickers", "entities", "constituent", "constituents", "members"}
_LABEL_WORDS = ("code", "currency", "ccy", "redcode", "isin", "field", "id")
_SEARCHED = 50  # rows
_LONGEST_TENOR = 30

Remark = Callable[[str], None]


class Hints(NamedTuple):
    """This class holds what the scenario says of a file before it is read."""

    has_series: bool = True  # whether it may hold series side by side, as a blotter never does
    of_rows: Collection[str] = ()  # the words of headers that keys name, which start no series
    may_be_list: bool = False  # whether it may be one column of names, as a portfolio's may


class Rectangle(NamedTuple):
    """This class holds one table of a file: its headers, and rows of the same width."""

    headers: list[str]
    numbers: list[int]  # of its rows in the file, from 1
    rows: Rows

    def column(self, position: int) -> list[str]:
        """Return the column's distinct cells that are filled."""
        return list(dict.fromkeys(row[position] for row in self.rows if row[position]))

    def only(self, columns: Sequence[int]) -> "Rectangle":
        """Return these columns, and the rows that have anything in them."""
        cut = ([row[column] for column in columns] for row in self.rows)
        kept = [(number, row) for number, row in zip(self.numbers, cut, strict=True) if any(row)]
        headers = [self.headers[column] for column in columns]
        return Rectangle(headers, [number for number, _ in kept], [row for _, row in kept])


def _is_value(cell: str) -> bool:
    return bool(parsing.split_number(cell) or parsing.readings(cell))


def _is_known(cell: str) -> bool:
    """Return whether it is a unit, or a field such as Bid or 5Y."""
    return bool(UNIT_IN_HEADER.search(f" {cell}")) or heading(cell).is_field


def _is_date_word(cell: str) -> bool:
    """Return whether it heads dates, even with the number that pandas adds to a repeated header."""
    return word(cell).rstrip("0123456789") in DATE_WORDS


def _are_dates(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(parsing.readings, cells))


def _first_block(rows: Rows) -> Rows:
    """Return the rows up to an empty column, since whatever lies beyond has its own width."""
    used = {column for row in rows for column, cell in enumerate(row) if cell}
    gaps = (column + 1 for column in sorted(used) if column - 1 in used and column + 1 not in used)
    end = next(gaps, None)
    block = [row[:end] for row in rows]
    return block if any(_is_value(cell) for row in block[1:] for cell in row) else rows


def _header_row(rows: Rows) -> int | None:
    filled = [sum(map(bool, row)) for row in rows[:_SEARCHED]]
    counts = sorted(count for count in filled if count)
    typical = counts[len(counts) * 3 // 4] if counts else 0
    for row_index, row in enumerate(rows[:_SEARCHED]):
        below = next((rows[at] for at in range(row_index + 1, len(filled)) if filled[at]), None)
        if any(map(parsing.readings, row)):
            if _is_across(row, below):
                return row_index
            continue
        if filled[row_index] < 2:
            continue
        if below is None:
            return row_index
        if filled[row_index] < typical - 1 and not _labels(row, below):
            continue
        if sum(map(bool, below)) <= filled[row_index] or any(map(_is_value, below)):
            return row_index
    return None


def _is_across(row: list[str], below: list[str] | None) -> bool:
    """Return whether a row with dates in it heads a list of names or tranches."""
    if below is None or any(map(parsing.readings, below)) or _is_value(row[0]):
        return False
    is_headed = all(map(bool, row[1 : len(below)])) and len(row) >= len(below)
    return is_headed and any(parsing.split_number(cell) for cell in below[1:])


def _labels(row: list[str], below: list[str]) -> bool:
    """Return whether a short row is plainly a header, and no title."""
    known = sum(word(cell) in _KEY_WORDS or heading(cell).is_field for cell in row)
    pairs = list(zip(row, below, strict=False))
    is_dated = any(_is_date_word(cell) and parsing.readings(value) for cell, value in pairs)
    heads_figure = any(heading(cell).is_field and _is_value(value) for cell, value in pairs)
    return known > 1 or is_dated or heads_figure or _heads_series(row, below)


def _heads_series(row: list[str], below: list[str]) -> bool:
    """Return whether a row labels several series, each above its dates or above its figures."""
    starts = [column for column, cell in enumerate(below) if parsing.readings(cell)]
    labels = _padded(row, len(below))
    return len(starts) > 1 and all(any(labels[column : column + 2]) for column in starts)


def _repeats(row: list[str]) -> bool:
    """Return whether something else must tell the row's columns apart, as if a field comes twice.

    So it must where several dates have only fields, or the same header, beside them.
    """
    fields = [word(cell) for cell in row if heading(cell).is_field]
    if sum(map(_is_date_word, row)) > 1:
        others = [word(cell) for cell in row if cell and not _is_date_word(cell)]
        if len(others) != 1 and (len(fields) == len(others) or len(set(others)) == 1):
            return True
    return len(set(fields)) < len(fields)


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """Join two rows of a header into one. A key, such as Date, stands whatever is above it."""
    width = max(len(upper), len(lower))
    spans = _repeats(lower)
    label = ""
    headers: list[str] = []
    for above, below in zip(_padded(upper, width), _padded(lower, width), strict=True):
        follows_dates = bool(headers) and _is_date_word(headers[-1])
        label = above or (label if spans and (below or follows_dates) else "")
        is_key = _is_date_word(below) or word(below) in _KEY_WORDS
        if (is_key and (spans or not above)) or not label:
            headers.append(below)
        else:
            headers.append(f"{label} {below}" if _is_known(below) and below != label else label)
    return headers


def _continues_header(headers: list[str], row: list[str]) -> bool:
    """Return whether a row holds only units, or fields such as bid and ask, and no quote."""
    pairs = list(zip(row, _padded(headers, len(row)), strict=True))
    cells = [cell for cell, above in pairs if cell and cell != above]
    cells = [cell for cell in cells if not (_is_date_word(cell) or word(cell) in _KEY_WORDS)]
    if any(map(_is_value, cells)):
        return False
    names = [cell for cell, above in pairs if word(above) in NAME_WORDS]  # BP is a company too
    has_unit = any(UNIT_IN_HEADER.search(f" {cell}") for cell in cells if [cell] != names)
    return has_unit or (len(cells) > 1 and all(heading(cell).is_field for cell in cells))


def _headed(rows: Rows, note: Remark) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the header, and the rows below it with their numbers."""
    top = _header_row(_first_block(rows[:_SEARCHED]))
    if top is None:
        raise ValueError("found no header row with at least two columns")
    headers = rows[top]
    first = top
    while first and _repeats(headers) and sum(map(bool, rows[first - 1])) > 1:
        first -= 1
        headers = _stacked(rows[first], headers)
        note(f"took row {first + 1} as part of the header")
    if titles := sum(any(row) and not row[0].startswith("# ") for row in rows[:first]):
        note(f"skipped {titles} title row(s) above the header")
    body = [(number, row) for number, row in enumerate(rows[top + 1 :], top + 2) if any(row)]
    is_dated = any(parsing.readings(row[0]) for _, row in body[:_SEARCHED])
    while body:
        number, row = body[0]
        if _continues_header(headers, row):
            headers = _stacked(headers, row)
            note(f"took row {number} as part of the header")
        elif sum(map(_is_date_word, headers)) > 1 and _repeats(headers) and _is_labels(row):
            headers = _stacked(row, headers)  # the series are named below their fields
            note(f"took row {number} as part of the header")
        elif len(body) > 1 and (is_dated or not row[0]) and _is_labels(row):
            labels = listed([cell for cell in row if cell])
            note(f"skipped row {number}, which holds no value, or known unit: {labels}")
        else:
            break
        body.pop(0)
    if again := [number for number, row in body if row == rows[top]]:
        note(f"skipped the header where it comes again, first in row {again[0]}")
        body = [(number, row) for number, row in body if row != rows[top]]
    return headers, body


def _is_labels(row: list[str]) -> bool:
    """Return whether a row holds only labels, such as a vendor's codes, which may be numbers."""
    if row[0] and word(row[0]) in _LABEL_WORDS:
        return True
    return not any(map(_is_value, row))


def _list_of_names(rows: Rows, note: Remark) -> Rectangle:
    """Return the table of a file with one column, which need have no header."""
    cells = [(number, "".join(row)) for number, row in enumerate(rows, 1) if any(row)]
    headers = (at for at, (_, cell) in enumerate(cells) if word(cell) in _LIST_WORDS)
    top = next(headers, None)
    if top is None:
        note("found no header such as Name, so took every row for a name")
    elif top:
        note(f"skipped {top} title row(s) above the header")
    body = cells if top is None else cells[top + 1 :]
    header = "Name" if top is None else cells[top][1]
    return Rectangle([header], [number for number, _ in body], [[cell] for _, cell in body])


def rectangles(rows: Rows, is_text: bool, hints: Hints, note: Remark) -> list[Rectangle]:
    """Return the file's tables, the main one first, or raise ValueError with the cause."""
    if hints.may_be_list and all(sum(map(bool, row)) < 2 for row in rows):
        return [_list_of_names(rows, note)]
    headers, body = _headed(rows, note)
    while len(body) > 1 and _is_footnote(body[-1][1], body[0][1]):
        number, row = body.pop()
        note(f"skipped row {number} as a footnote: {row[0][:40]!r}")
    width = len(headers)
    for number, row in body if is_text else ():
        if len(row) > width and row[width] and row[width - 1]:
            raise ValueError(
                f"row {number} has more cells than the header; "
                "a number with a comma in it needs quotes"
            )
    if any(any(row[width:]) for _, row in body):
        note("left out the cells to the right of the last header")
    whole = Rectangle(headers, [n for n, _ in body], [_padded(row, width) for _, row in body])
    groups = list(_side_by_side(whole, hints))
    if hints.has_series and sum(_dates_column(whole, group) is not None for group in groups) > 1:
        tables = [_labelled(_series(whole, group, note), note) for group in groups]
    else:
        tables = [_labelled(whole.only(group), note) for group in groups]
    return sorted(tables, key=lambda table: not _MAIN_WORDS.intersection(map(word, table.headers)))


def _holds_dates(table: Rectangle, column: int) -> bool:
    header = table.headers[column]
    may_be_serial = own_dates.mentions_date(header) or own_dates.is_blank(header)
    return own_dates.holds_dates(table.column(column)[:_SEARCHED], may_be_serial)


def _dates_column(table: Rectangle, group: list[int]) -> int | None:
    """Return the group's first column if it holds dates, or its second after row numbers."""
    for column in group[:2]:
        if _holds_dates(table, column):
            return column
        is_numbering = all(map(str.isdecimal, table.column(column)[:_SEARCHED]))
        if not (is_numbering and own_dates.is_blank(table.headers[column])):
            break
    return None


def _series(table: Rectangle, group: list[int], note: Remark) -> Rectangle:
    """Return one of several tables that have dates of their own, with those headed "Date"."""
    dates = _dates_column(table, group)
    if dates is None:
        return table.only(group)
    if dates != group[0]:
        note(f"left out column {group[0] + 1}, which numbers the rows")
    own = table.only(group[group.index(dates) :])
    elsewhere = {header for column, header in enumerate(table.headers) if column not in group}
    # A shorter series may be padded to the others' length with marks such as #N/A.
    kept = [at for at, row in enumerate(own.rows) if not all(map(parsing.is_missing, row))]
    return Rectangle(
        own_dates.with_owner(own.headers, elsewhere),
        [own.numbers[at] for at in kept],
        [own.rows[at] for at in kept],
    )


def _starts_series(table: Rectangle, group: list[int], candidate: int) -> bool:
    """Return whether a column holds the dates of the quotes to its right, whatever heads it."""
    dates = _dates_column(table, group)
    if dates is None or dates == group[-1] or not _holds_dates(table, candidate):
        return False
    header = table.headers[candidate]
    if own_dates.is_of_a_contract(header, table.headers[candidate + 1]):
        return False
    is_first_plain = _is_date_word(table.headers[dates])
    is_wide = _ROW_WORDS.isdisjoint(word(table.headers[column]) for column in group)
    if own_dates.mentions_date(header) or own_dates.is_blank(header):
        return is_wide or not is_first_plain
    # Under any other header, dates that repeat are a contract's.
    cells = [row[candidate] for row in table.rows if not parsing.is_missing(row[candidate])]
    return is_wide and len(set(cells)) == len(cells) and (len(cells) > 1 or not is_first_plain)


def _side_by_side(table: Rectangle, hints: Hints) -> Iterator[list[int]]:
    """Yield the columns of each table."""
    is_used = [
        bool(header) or any(row[column] for row in table.rows)
        for column, header in enumerate(table.headers)
    ]
    group: list[int] = []
    for column in (column for column, used in enumerate(is_used) if used):
        if group and _starts_table(table, group, column, is_used, hints):
            yield group
            group = []
        group.append(column)
    yield group


def _starts_table(
    table: Rectangle, group: list[int], candidate: int, is_used: list[bool], hints: Hints
) -> bool:
    if candidate + 1 == len(is_used) or not is_used[candidate + 1]:
        return False  # one column is no table
    header = table.headers[candidate]
    is_dated = len(group) > 1 and _is_date_word(table.headers[group[0]] or "date")
    first_word = word(table.headers[group[0]]).rstrip("0123456789")
    is_alike = word(header).rstrip("0123456789") in ("", "unnamed", first_word)
    if is_dated and is_alike and _are_dates(table.column(candidate)[:_SEARCHED]):
        return True
    may_start = hints.has_series and word(header) not in hints.of_rows
    if may_start and _starts_series(table, group, candidate):
        return True
    if is_used[candidate - 1]:
        return False
    seen = {word(table.headers[column]) for column in group} - {""}
    is_longer = any(
        row[candidate] and not any(row[column] for column in group) for row in table.rows
    )
    return is_longer or word(header) in {"", *seen, *DATE_WORDS, *NAME_WORDS}


def _labelled(table: Rectangle, note: Remark) -> Rectangle:
    """Return the table with headers that say what the columns hold, by the last two rules."""
    headers = list(table.headers)
    first = table.column(0)[:_SEARCHED] if headers else []
    if (
        _are_dates(first) and not _is_date_word(headers[0]) and word(headers[0]) in _CORNER_WORDS
    ) or (first and _is_date_word(headers[0]) and word(headers[0]) not in DATE_WORDS):
        headers[0] = "Date"
    elif any(map(_is_strikes, first)) and all(_is_strikes(c) or _is_index(c) for c in first):
        headers[0] = headers[0] if {"tranche", "side"} & set(map(word, headers)) else "Tranche"
    bare = [float(header) for header in headers if re.fullmatch(r"\d+(\.\d+)?", header)]
    are_tenors = len(bare) > 1 and bare[0] > 0 and bare[-1] <= _LONGEST_TENOR
    is_by_date = any(map(_is_date_word, headers)) and not _ROW_WORDS.intersection(
        map(word, headers)
    )
    if are_tenors and not is_by_date and all(low < high for low, high in pairwise(bare)):
        note("took the numbers in the header for tenors in years")
        headers = [re.sub(r"^(\d+(\.\d+)?)$", r"\1Y", header) for header in headers]
    return _with_dates_down(table._replace(headers=headers), note)


def _is_strikes(cell: str) -> bool:
    parts = heading(cell)
    is_labelled = not parsing.readings(cell) and len(parts.numbers) == 2 and "-" in cell
    return is_labelled and parts.numbers[0] < parts.numbers[1] <= 100


def _is_index(cell: str) -> bool:
    parts = heading(cell.replace(".", " "))
    return "index" in parts.words or parts.family is not None


def _with_dates_down(table: Rectangle, note: Remark) -> Rectangle:
    """Turn dates in the header into a column. One with nothing below it dates the whole table."""
    dated = [column for column, header in enumerate(table.headers) if parsing.readings(header)]
    if not dated:
        return table
    others = [column for column in range(len(table.headers)) if column not in dated]
    headers = [
        "Date",
        *(table.headers[column] or ("Name" if column == 0 else "") for column in others),
    ]
    is_stamp = len(dated) == 1 and not table.column(dated[0])
    note("took the date in the header for the quotes'" if is_stamp else "took a column per date")
    rows = [
        [table.headers[day], *(row[column] for column in others), *([] if is_stamp else [row[day]])]
        for day in dated
        for row in table.rows
    ]
    if not is_stamp:
        headers.append("Quote")
    return Rectangle(headers, table.numbers * len(dated), rows)


def _padded(row: list[str], width: int) -> list[str]:
    return row[:width] + [""] * (width - len(row))


def _is_footnote(row: list[str], first: list[str]) -> bool:
    """Return whether a row is a total below dates, or a remark as in "Source: …".

    A name with no quotes is neither.
    """
    if not row[0]:
        return False
    if parsing.readings(first[0]) and not parsing.readings(row[0]):
        return word(row[0]) in TOTAL_WORDS or not (any(row[1:]) or _is_value(row[0]))
    is_remark = ":" in row[0] or row[0].startswith(("*", "#", "©")) or row[0].count(" ") > 5
    return is_remark and not any(row[1:]) and not parsing.readings(row[0])

"""This module reads a workbook's sheet as rows of text, with each cell as the sheet shows it."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime
from itertools import islice
from typing import Any, Literal, NamedTuple

import polars as pl

from backtest.errors import InputError
from backtest.inputs.limits import MOST_TABLE_BYTES, MOST_TABLE_CELLS
from backtest.inputs.values import nearest, tidy
from backtest.market.files import parsing
from backtest.market.files.keys import TableKeys

Rows = list[list[str]]


class Cells(NamedTuple):
    """This class holds a file's rows of text, with what is needed to read its numbers and dates."""

    rows: Rows
    separator: str = ""  # empty where cells have types of their own
    day_zero: date = date(1899, 12, 30)  # from which bare numbers count dates
    sheet: str | None = None  # the one that was taken, if others were passed over


_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_CELL = re.compile(rb"<(?:\w+:)?c[ >]")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')  # of a number format
_UNIT = re.compile(r'"\s*(bps?|%)\s*"|\\(%)', re.IGNORECASE)
_SEARCHED = 200  # rows, for a sign of a table
_PIECE = 2**22  # bytes unpacked at a time


def check_size(cells: int) -> None:
    if cells > MOST_TABLE_CELLS:
        raise InputError(f"it unpacks to more than the limit of {MOST_TABLE_CELLS:,} cells")


def read_sheet(content: bytes, keys: TableKeys, section: str) -> Cells:
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return _other_format(content, keys, section)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not any(name.endswith("workbook.xml") for name in archive.namelist()):
            return _other_format(content, keys, section)
        for member in archive.infolist():
            if "worksheets/" not in member.filename and member.file_size > MOST_TABLE_BYTES:
                raise InputError(f"it unpacks to over the limit of {MOST_TABLE_BYTES // 2**20} MB")
        import openpyxl  # slow to import

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that it drops
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [sheet.title for sheet in book.worksheets]
            title, is_one_of_several = _chosen(titles, lambda name: _top(book[name]), keys, section)
            sheet: Any = book[title]
            merged = _survey(archive, sheet._worksheet_path)
            rows = _unmerged(_rows(sheet), merged)
            return Cells(rows, "", book.epoch.date(), title if is_one_of_several else None)


def _chosen(
    titles: Sequence[str], top_of: Callable[[str], Rows], keys: TableKeys, section: str
) -> tuple[str, bool]:
    """Return the one sheet that holds a table, and whether others hold anything, like a read-me."""
    if keys.sheet is not None:
        matching = [title for title in titles if title.casefold() == keys.sheet.casefold()]
        if not matching:
            raise InputError(f"no sheet {keys.sheet!r}; {nearest(keys.sheet, titles)}")
        return matching[0], False
    if len(titles) == 1:
        return titles[0], False
    tops = {title: top_of(title) for title in titles}
    filled = [title for title, rows in tops.items() if any(map(any, rows))]
    tables = [title for title in filled if any(map(_has_figures, tops[title]))] or filled
    if len(tables) != 1:
        raise InputError(f"it has {len(tables)} sheets with data {tables}; set {section}.sheet")
    return tables[0], len(filled) > 1


def _has_figures(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 and any(map(parsing.split_number, row))


def _top(sheet: Any) -> Rows:
    sheet.reset_dimensions()
    return [list(map(_shown, row)) for row in islice(sheet.iter_rows(), _SEARCHED)]


def _survey(archive: zipfile.ZipFile, member: str) -> list[str]:
    """Check the sheet's size without keeping it, and return its merged ranges, such as "A1:C1"."""
    merged: dict[bytes, None] = {}
    cells = unpacked = 0
    tail = b""
    with archive.open(member) as file:
        while piece := file.read(_PIECE):
            cells += len(_CELL.findall(piece))
            unpacked += len(piece)
            check_size(max(cells, unpacked // 100))
            merged |= dict.fromkeys(_MERGED.findall(tail + piece))
            tail = piece[-100:]
    return [cells.decode() for cells in merged]


def _rows(sheet: Any) -> Rows:
    """Return the rows, each ending with its last value.

    A sheet's stated size is not used: it may be wrong, or huge because of one far cell.
    """
    sheet.reset_dimensions()
    rows = []
    cells = 0
    for row in sheet.iter_rows():
        cells += len(row)
        check_size(cells)
        texts = [_shown(cell) for cell in row]
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
    return rows


def _shown(cell: Any) -> str:
    """Return a cell's text to full precision, with the unit that its format shows."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date):
        return (value.date() if isinstance(value, datetime) else value).isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value))
    style = cell.number_format or ""
    if "%" in style and "%" in _LITERAL.sub("", style):
        return f"{100 * value:.15g}%"
    unit = _UNIT.search(style)
    return repr(value) + ("" if unit is None else unit[1] or unit[2])


def _ranges(merged: list[str]) -> Iterator[tuple[range, range]]:
    from openpyxl.utils import range_boundaries

    for cells in merged:
        left, top, right, bottom = (edge or 1 for edge in range_boundaries(cells))
        yield range(top - 1, bottom), range(left - 1, right)


def _unmerged(rows: Rows, merged: list[str]) -> Rows:
    """Copy each merged value to all its cells. A title, alone in its row, stays one cell."""
    cells = 0
    for down, across in _ranges(merged):
        top = rows[down.start] if down.start < len(rows) else []
        if across.start >= len(top) or (len(down) == 1 and sum(map(bool, top)) == 1):
            continue
        value = top[across.start]
        cells += len(down) * across.stop
        check_size(cells)
        for row in rows[down.start : down.stop]:
            row += [""] * (across.stop - len(row))
            row[across.start : across.stop] = [value] * len(across)
    return rows


def _other_format(content: bytes, keys: TableKeys, section: str) -> Cells:
    """Read an xls, xlsb or ods file, which gives the values but not how they are shown."""
    import fastexcel

    book = fastexcel.read_excel(content)

    def cells(title: str, kind: Literal["string", "float"]) -> Rows:
        frame = book.load_sheet(title, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        return list(map(list, frame.select(pl.all().cast(pl.String).fill_null("")).iter_rows()))

    title, is_one_of_several = _chosen(
        book.sheet_names, lambda name: cells(name, "string"), keys, section
    )
    # Numbers read as text are rounded, so fractions are taken from the second reading.
    rows = [
        [
            exact if exact and _is_fraction(text) else tidy(text)
            for text, exact in zip(*pair, strict=True)
        ]
        for pair in zip(cells(title, "string"), cells(title, "float"), strict=True)
    ]
    return Cells(rows, sheet=title if is_one_of_several else None)


def _is_fraction(cell: str) -> bool:
    return "." in cell and cell.lstrip("-").replace(".", "", 1).isdigit()

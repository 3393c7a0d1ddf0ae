"""A CSV, TSV, xlsx or Parquet file as rows of text."""

import csv
import io
from collections import Counter
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.text import decode, read_bytes
from backtest.inputs.values import nearest
from backtest.limits import MOST_TABLE_BYTES
from backtest.tables.keys import TableKeys

Rows = list[list[str]]

_SEPARATORS = "\t;,|"
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_cells(path: Path, keys: TableKeys, section: str, notes: list[str]) -> tuple[Rows, str]:
    """The rows, and the separator; that is empty where cells have types of their own."""
    content = read_bytes(path, MOST_TABLE_BYTES)
    spreadsheet, parquet = content.startswith(_SPREADSHEETS), content.startswith(b"PAR1")
    if keys.sheet is not None and not spreadsheet:
        raise InputError(f"{section}.sheet does not apply: {path.name} is not a spreadsheet")
    if spreadsheet or parquet:
        if keys.encoding is not None:
            raise InputError(f"{section}.encoding does not apply: {path.name} is not text")
        try:
            return (_sheet(content, keys, section) if spreadsheet else _parquet(content)), ""
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        except Exception as error:  # each library has errors of its own for a damaged file
            raise InputError(f"cannot read {path.name}: {str(error).splitlines()[0]}") from None
    text, guessed = decode(content, path, keys.encoding)
    if guessed:
        notes.append(f"{path.name} is not UTF-8 and was read as {guessed}; see {section}.encoding.")
    try:
        separator = max(_SEPARATORS, key=lambda each: _regularity(text[:200_000], each))
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in reader], separator
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table: {error}") from None


def _regularity(text: str, separator: str) -> int:
    """How many of the first rows this separator cuts into the same number of cells."""
    rows = csv.reader(text.split("\n")[:200], delimiter=separator, skipinitialspace=True)
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _as_text(frame: pl.DataFrame) -> Rows:
    text = frame.select(pl.all().cast(pl.String).fill_null("").str.strip_chars())
    return [list(row) for row in text.iter_rows()]


def _parquet(content: bytes) -> Rows:
    frame = pl.read_parquet(io.BytesIO(content))
    return [[name.strip() for name in frame.columns], *_as_text(frame)]


def _sheet(content: bytes, keys: TableKeys, section: str) -> Rows:
    import fastexcel

    book = fastexcel.read_excel(content)
    names = [name for name in book.sheet_names if book.load_sheet(name, header_row=None).height]
    if keys.sheet is not None:
        chosen = [name for name in names if name.casefold() == keys.sheet.casefold()]
        if not chosen:
            raise InputError(f"no sheet {keys.sheet!r}; {nearest(keys.sheet, names)}")
        names = chosen
    if len(names) != 1:
        raise InputError(f"it has {len(names)} sheets with data {names}; set {section}.sheet")
    text, numbers = (
        _as_text(book.load_sheet(names[0], header_row=None, skip_rows=0, dtypes=kind).to_polars())
        for kind in ("string", "float")
    )
    # Numbers read as text are rounded, so fractions are taken from the second reading.
    return [
        [exact if exact and _is_fraction(cell) else cell for cell, exact in zip(*pair, strict=True)]
        for pair in zip(text, numbers, strict=True)
    ]


def _is_fraction(cell: str) -> bool:
    return "." in cell and cell.lstrip("-").replace(".", "", 1).isdigit()

"""A CSV, TSV, xlsx or Parquet file as rows of text."""

import csv
import io
from collections import Counter
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.text import decode, read_bytes
from backtest.inputs.values import tidy
from backtest.limits import MOST_TABLE_BYTES
from backtest.market.files.keys import TableKeys
from backtest.market.files.sheets import Rows, check_size, read_sheet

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
            return (read_sheet(content, keys, section) if spreadsheet else _parquet(content)), ""
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        except Exception as error:  # each library has errors of its own for a damaged file
            cause = (str(error) or type(error).__name__).splitlines()[0]
            raise InputError(f"cannot read {path.name}: {cause}") from None
    text, guessed = decode(content, path, keys.encoding)
    if guessed:
        notes.append(f"{path.name} is not UTF-8 and was read as {guessed}; see {section}.encoding.")
    try:
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(text[:200_000], candidate))
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [[tidy(cell) for cell in row] for row in reader], separator
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table: {error}") from None


def _regularity(text: str, separator: str) -> int:
    """How many of the first rows this separator cuts into the same number of cells."""
    rows = csv.reader(text.split("\n")[:200], delimiter=separator, skipinitialspace=True)
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _parquet(content: bytes) -> Rows:
    scan = pl.scan_parquet(io.BytesIO(content))
    check_size(scan.select(pl.len()).collect().item() * len(scan.collect_schema()))
    text = scan.select(pl.all().cast(pl.String).fill_null("")).collect()
    return [[tidy(cell) for cell in row] for row in (text.columns, *text.iter_rows())]

"""This module reads a CSV, TSV, xlsx or Parquet file, zipped or not, as rows of text."""

import csv
import io
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.inputs.limits import MOST_TABLE_BYTES
from backtest.inputs.text import decode, read_bytes
from backtest.inputs.values import tidy
from backtest.market.files.keys import TableKeys
from backtest.market.files.sheets import Cells, Rows, check_size, read_sheet
from backtest.notes import Note, Topic

_SEPARATORS = "\t;,|"
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".ods")
_WORKBOOK_PARTS = ("[Content_Types].xml", "mimetype")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def unpacked(path: Path) -> bytes:
    """Return a file's content, or that of the one file in it if it is a zip and no workbook."""
    content = read_bytes(path, MOST_TABLE_BYTES)
    if not content.startswith(b"PK") or path.suffix.casefold() in _WORKBOOKS:
        return content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [
                member
                for member in archive.infolist()
                if not (member.is_dir() or member.filename.startswith("__MACOSX/"))
            ]
            if any(member.filename in _WORKBOOK_PARTS for member in members):
                return content
            if len(members) != 1:
                raise InputError(f"{path.name} holds {len(members)} files; a zip must hold one")
            if members[0].file_size > MOST_TABLE_BYTES:  # no more than this size is ever read
                limit = MOST_TABLE_BYTES // 2**20
                raise InputError(f"{path.name} unpacks to over the limit of {limit} MB")
            with archive.open(members[0]) as member:
                return member.read(MOST_TABLE_BYTES)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        if not content.startswith(_SPREADSHEETS[0]):
            return content  # text that happens to begin so
        raise InputError(
            f"cannot read {path.name}: the zip is damaged or locked: {error}"
        ) from None


def read_cells(path: Path, keys: TableKeys, section: str, notes: list[Note]) -> Cells:
    """Read a file's cells as text, and note any guess at its sheet or encoding."""
    content = unpacked(path)
    spreadsheet = content.startswith(_SPREADSHEETS)
    parquet = content.startswith(b"PAR1")
    if keys.sheet is not None and not spreadsheet:
        raise InputError(f"{section}.sheet does not apply: {path.name} is not a spreadsheet")
    if spreadsheet or parquet:
        if keys.encoding is not None:
            raise InputError(f"{section}.encoding does not apply: {path.name} is not text")
        try:
            cells = read_sheet(content, keys, section) if spreadsheet else Cells(_parquet(content))
        except InputError as error:
            raise InputError(f"{path.name}: {error}") from None
        except Exception as error:  # each library has errors of its own for a damaged file
            cause = (str(error) or type(error).__name__).splitlines()[0]
            raise InputError(f"cannot read {path.name}: {cause}") from None
        if cells.sheet is not None:
            notes.append(
                Note(
                    Topic.FILE_LAYOUT,
                    f"{path.name}: took the sheet {cells.sheet!r}; see {section}.sheet.",
                    path.name,
                )
            )
        return cells
    text, guessed = decode(content, path, keys.encoding)
    if guessed:
        notes.append(
            Note(
                Topic.FILE_LAYOUT,
                f"{path.name} is not UTF-8 and was read as {guessed}; see {section}.encoding.",
                path.name,
            )
        )
    try:
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(text[:200_000], candidate))
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return Cells([[tidy(cell) for cell in row] for row in reader], separator)
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table: {error}") from None


def _regularity(text: str, separator: str) -> int:
    """Count the first rows that this separator cuts into the same number of cells."""
    rows = csv.reader(text.split("\n")[:200], delimiter=separator, skipinitialspace=True)
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _parquet(content: bytes) -> Rows:
    scan = pl.scan_parquet(io.BytesIO(content))
    check_size(scan.select(pl.len()).collect().item() * len(scan.collect_schema()))
    text = scan.select(pl.all().cast(pl.String).fill_null("")).collect()
    return [[tidy(cell) for cell in row] for row in (text.columns, *text.iter_rows())]

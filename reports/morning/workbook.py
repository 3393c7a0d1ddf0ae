"""The morning sheet as a workbook, with a sheet for each table and one that says what they are."""

import datetime
import io
from typing import Any

import polars as pl
from openpyxl import Workbook
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from rich.cells import cell_len

from backtest.inputs.printing import printable
from backtest.notes import texts
from backtest.reports.morning import columns
from backtest.reports.morning.contents import Contents

WORKBOOK = "morning.xlsx"

_MARGIN = 4  # characters in a column, beyond its longest text
_PROSE = 110  # characters across a sentence
_BOLD = Font(bold=True)
_WASH = PatternFill("solid", fgColor="F4F6F8")


def _put(sheet: Any, row: int, column: int, value: object) -> Any:
    """Write a cell and return it. Text stays text, even if it starts with `=`."""
    cell = sheet.cell(row, column, printable(value) if isinstance(value, str) else value)
    if isinstance(value, str):
        cell.data_type = "s"
        cell.number_format = "@"
        cell.quotePrefix = value.startswith(("=", "+", "-", "@"))
    elif isinstance(value, datetime.date):
        cell.number_format = "yyyy-mm-dd"
    return cell


def _write_table(sheet: Any, table: pl.DataFrame) -> None:
    """Write the values unrounded, under the columns' own names."""
    rows = table.rows(named=True)
    for position, column in enumerate(table.columns, 1):
        is_number = table[column].dtype.is_numeric()
        heading = _put(sheet, 1, position, column)
        heading.font = _BOLD
        heading.fill = _WASH
        heading.alignment = Alignment(horizontal="right" if is_number else "left", indent=1)
        for line, row in enumerate(rows, 2):
            cell = _put(sheet, line, position, row[column])
            cell.alignment = Alignment(horizontal="right" if is_number else "left", indent=1)
            if is_number and row[column] is not None:
                cell.number_format = columns.style(column, row).number_format
        longest = max(map(cell_len, [column, *(columns.text(column, row) for row in rows)]))
        sheet.column_dimensions[get_column_letter(position)].width = longest + _MARGIN
    sheet.freeze_panes = "B2"


def _write_about(sheet: Any, contents: Contents) -> None:
    lines = [
        ("scenario", contents.title),
        ("date", contents.date),
        ("book", contents.book),
        ("strategy", contents.strategy),
        ("currency", contents.currency),
        ("amounts", contents.setting),
        *(("note", alert.text) for alert in contents.alerts()),
        *(("warning", text) for text in texts(contents.notes)),
    ]
    for line, (name, value) in enumerate(lines, 1):
        label = _put(sheet, line, 1, name)
        label.font = _BOLD
        label.alignment = Alignment(vertical="top")
        _put(sheet, line, 2, value).alignment = Alignment(horizontal="left", wrap_text=True)
    sheet.column_dimensions["A"].width = max(len(name) for name, _ in lines) + _MARGIN
    sheet.column_dimensions["B"].width = _PROSE


def render(contents: Contents) -> bytes:
    """Return the workbook's file."""
    workbook = Workbook()
    workbook.remove(workbook.active)
    for name in contents.names:
        _write_table(workbook.create_sheet(name), contents.tables[name])
    _write_about(workbook.create_sheet("about"), contents)
    file = io.BytesIO()
    workbook.save(file)
    return file.getvalue()

"""The morning sheet on one screen of a terminal."""

import shutil
import textwrap

import polars as pl
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from backtest.inputs.printing import printable
from backtest.reports.morning import columns
from backtest.reports.morning.contents import Contents, causes

_WIDTH = 100  # of a file or a pipe, unless COLUMNS gives another
_GAP = "  "
_HELD = ("contract", "maturity_date", "notional", "level", "quoted_as", "value")
_MARKED = ("mark_source", "last_quoted", "age_days")
_RISKS = ("cs01", "gamma", "jump_to_default", "correlation_01", "theta")
_TRADED = (
    *("contract", "series", "maturity_date", "side", "notional"),
    *("level", "quoted_as", "cost", "cs01_after"),
)


def show(contents: Contents, only: str | None = None) -> None:
    """Print the main tables, or else every column of the table that is named `only`."""
    width = shutil.get_terminal_size((_WIDTH, 0)).columns
    lines = [(f"Morning sheet: {contents.headline}", "bold")]
    lines += [(line, "dim") for line in textwrap.wrap(contents.setting, width)]
    for alert in contents.alerts():
        style = "bold red" if alert.is_urgent else ""
        lines += [(line, style) for line in textwrap.wrap(alert.text, width)]
    tables = _main_tables(contents) if only is None else {only: contents.tables[only]}
    for name, table in tables.items():
        lines.append(("", ""))
        if table.is_empty():
            lines.append((f"{contents.title_of(name)}: {contents.why_empty(name)}", ""))
        else:
            lines += _table_lines(contents.title_of(name), table, width)
    console = Console(highlight=False)
    for line, style in lines:
        console.print(Text(printable(line), style), soft_wrap=True)


def _with_columns(table: pl.DataFrame, *names: str) -> pl.DataFrame:
    return table.select(name for name in names if name in table.columns)


def _main_tables(contents: Contents) -> dict[str, pl.DataFrame]:
    tables = contents.tables
    risk = tables["risk"]
    if "risk_without" in tables:
        without = tables["risk_without"].tail(1).with_columns(contract=pl.lit("total without"))
        risk = pl.concat([risk, without], how="diagonal_relaxed")
    return {
        "positions": _with_columns(tables["positions"], *_HELD, *_MARKED),
        "risk": _with_columns(risk, "contract", "maturity_date", *_RISKS),
        "pnl": causes(tables["pnl"]).select(~pl.selectors.date()),
        "trades": _with_columns(tables["trades"], *_TRADED),
        "limits": tables["limits"],
    }


def _table_lines(title: str, table: pl.DataFrame, room: int) -> list[tuple[str, str]]:
    """Return each line with its style. Columns beyond the `room` go below, and none is cut."""
    grid = columns.grid(table)
    rows = [[printable(cell) for cell in row] for row in (grid.headings, *grid.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    blocks = [[0]]
    for column in range(1, len(widths)):
        needed = sum(widths[each] + len(_GAP) for each in blocks[-1]) + widths[column]
        if needed > room and len(blocks[-1]) > 1:
            blocks.append([0])
        blocks[-1].append(column)

    def padded(row: list[str], column: int) -> str:
        padding = " " * (widths[column] - cell_len(row[column]))
        return padding + row[column] if grid.numeric[column] else row[column] + padding

    lines = [(title, "bold")]
    for block in blocks:
        for row in rows:
            line = _GAP.join(padded(row, column) for column in block).rstrip()
            lines.append((line, "underline" if row is rows[0] else ""))
    return lines

"""How the morning sheet's columns are headed and formatted, as text and in a workbook."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import polars as pl

from backtest.reports.tables import cells


class Style(NamedTuple):
    """One way to show a number: as text, and as a workbook's number format."""

    text: Callable[[float], str]
    number_format: str


_LARGE = 100  # beside such an amount, the others are shown to the unit
_MONEY = Style(lambda value: f"{round(value):,}", "#,##0")
_SMALL_MONEY = Style(cells.figure, "#,##0.00####")
_COUNT = Style(lambda value: f"{value:g}", "0")
_POINTS = Style(lambda value: f"{round(100 * value, 3) + 0.0:.3f}%", "0.000%")
_PERCENT = Style(lambda value: f"{100 * value:.4g}%", "0.00%")
# A number format cannot multiply by 10,000, so a workbook shows a spread in percent.
_SPREAD = Style(lambda value: f"{1e4 * value:,.2f}bp", "0.0000%")
_PRICE = Style(lambda value: f"{100 * value:.3f}", "0.000%")
_RATIO = Style(lambda value: f"{value:.4f}", "0.0000")

_STYLE_OF_QUOTE = {"spread": _SPREAD, "price": _PRICE, "base_correlation": _RATIO}
_STYLE_OF = {
    "series": _COUNT,
    "age_days": _COUNT,
    "mark": _POINTS,
    "upfront": _POINTS,
    "strike": _PERCENT,
    "attach": _PERCENT,
    "detach": _PERCENT,
    "coupon": _SPREAD,
    "spread": _SPREAD,
    "factor": _RATIO,
    "base_correlation": _RATIO,
    "spread_factor": Style(lambda value: f"×{value:g}", "0.00"),
    "correlation_shift": Style(
        lambda value: f"{100 * value:+g}%" if value else "0%", "+0.0%;-0.0%;0.0%"
    ),
}
_HEADINGS = {
    "maturity_date": "matures",
    "mark_source": "source",
    "age_days": "days old",
    "cs01": "CS01",
    "cs01_after": "CS01 after",
    "correlation_01": "correlation 01",
    "pnl": "P&L",
    "is_breached": "breached",
    "is_breached_after": "breached after",
}
_LABELS = ("contract", "series", "maturity_date")


def heading(column: str) -> str:
    """Return a column's name as people read it."""
    return _HEADINGS.get(column, column.replace("_", " "))


def money_style(largest: float) -> Style:
    """Return the style of amounts up to `largest`. A tranche with no notional needs decimals."""
    return _SMALL_MONEY if 0 < largest < _LARGE else _MONEY


def style(column: str, row: Mapping[str, Any]) -> Style:
    """Return the style of a row's number. A column with no style of its own holds money."""
    if column == "level":
        return _STYLE_OF_QUOTE.get(row.get("quoted_as", ""), _POINTS)
    if column in _STYLE_OF:
        return _STYLE_OF[column]
    amounts = (value for name, value in row.items() if name not in _STYLE_OF)
    return money_style(max(abs(value) for value in amounts if isinstance(value, int | float)))


def text(column: str, row: Mapping[str, Any]) -> str:
    """Return one cell as people read it."""
    value = row[column]
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return style(column, row).text(value)
    return heading(value) if column == "limit" else str(value)


def grid(table: pl.DataFrame) -> cells.Grid:
    """Return a table as text, without its empty columns. A level shows its own unit."""
    columns = [column.name for column in table if column.count() and column.name != "quoted_as"]
    return cells.Grid(
        columns,
        [heading(column) for column in columns],
        [table[column].dtype.is_numeric() and column not in _LABELS for column in columns],
        [[text(column, row) for column in columns] for row in table.iter_rows(named=True)],
    )


def as_text(table: pl.DataFrame) -> pl.DataFrame:
    """Return a table with the headings and the cells that people read."""
    shown = grid(table)
    schema = {cells.named(heading): pl.String for heading in shown.headings}
    return pl.DataFrame(shown.rows, schema=schema, orient="row")

"""Numbers with their units, and tables as rows of text, for the terminal and the page alike."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import polars as pl

from backtest.accounting.measures import STATISTICS, Unit

Style = Callable[[Any], str]


def figure(value: float, digits: int = 3, least: int = 6) -> str:
    """To so many significant digits, but no more than `least` decimals."""
    if abs(value) < 0.5 * 10**-least:
        return "0"
    return f"{value:,.{min(max(digits - 1 - math.floor(math.log10(abs(value))), 0), least)}f}"


def percent(value: float) -> str:
    return figure(100 * value, least=4) + "%"


def _bp(value: float) -> str:
    return f"{1e4 * value:,.2f} bp"


def _fixed(value: float) -> str:
    return f"{round(value, 4) + 0.0:.4f}"


def _points(value: float) -> str:
    return f"{round(100 * value, 3) + 0.0:.3f}%"


def key_unit(key: str) -> tuple[float, str]:
    """What to multiply a swept key's values by for people to read, and the unit they then have."""
    return (1e4, "bp") if key.endswith("spread") else (1, "")


def share(value: float) -> str:
    digits = 2 if 0.999 < value < 1 else 1
    return f"{round(100 * value, digits) + 0.0:.{digits}f}%"


_STYLES: dict[Style, str] = {
    _bp: "par_spread coupon quoted_coupon spread market model error par_spread_se",
    _points: "upfront upfront_se relative_error",
    _fixed: "ratio base_correlation compound_correlation compound_correlation_high "
    "attach_correlation detach_correlation published computed difference",
    percent: "rmse_difference low_95 high_95 parts_rmse parts_cost parts_rmse_summed "
    "mean_miss worst_miss failed worst_rmse index_volatility name_volatility "
    "spread_correlation correlation_volatility",
    lambda value: f"{value:.5f}": "price price_se",
    lambda value: f"{value:.4g}y": "maturity tenor",
}
_STYLE_OF_UNIT: dict[Unit, Style] = {
    Unit.OF_NOTIONAL: percent,
    Unit.SHARE: share,
    Unit.MULTIPLE: lambda value: figure(value, least=2) + "×",
    Unit.COUNT: lambda value: figure(value, least=2),
    Unit.PLAIN: lambda value: figure(value, 4, 10),
}
_STYLE_OF = {column: style for style, columns in _STYLES.items() for column in columns.split()}
_STYLE_OF["parts_turnover"] = _STYLE_OF_UNIT[Unit.MULTIPLE]
_STYLE_OF |= {each.column: _STYLE_OF_UNIT[each.unit] for each in STATISTICS}
_STYLE_OF_QUOTE: dict[str, Style] = {
    "spread": _bp,
    "upfront": _points,
    "price": lambda value: f"{100 * value:.3f}",
    "base_correlation": _fixed,
}
_HEADINGS = {each.column: each.heading for each in STATISTICS} | {
    "rmse_difference": "RMS difference",
    "parts_rmse": "parts: RMS error",
    "parts_cost": "parts: cost",
    "parts_turnover": "parts: turnover",
    "parts_rmse_summed": "parts: RMS errors summed",
    "low_95": "95% interval from",
    "high_95": "to",
    "compound_correlation_high": "second root",
    "spread_delta": "per 1 bp",
    "index_delta": "per 1 bp of index",
    "index_gamma": "gamma per bp²",
    "recovery_delta": "per 1% recovery",
    "correlation_delta": "per 1% correlation",
    "pnl": "P&L",
    "worst_rmse": "worst case",
}


class Grid(NamedTuple):
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def _cell(row: dict[str, Any], column: str) -> str:
    value = row[column]
    if value is None:
        return ""
    if not isinstance(value, float):
        return f"{value:,}" if type(value) is int else str(value)
    style = _STYLE_OF.get(column, _STYLE_OF_UNIT[Unit.PLAIN])
    style = _points if row.get("quote") == "upfront" and style is _bp else style
    if column in ("market_quote", "lowest", "highest"):
        style = _STYLE_OF_QUOTE[row["quoted_as"]]
    noise = row.get(f"{column}_se")
    if noise is None or style(value) == style(noise) == style(0.0):
        return style(value)
    return (
        f"{style(value)} ± {figure(100 * noise, 2, 4) + '%' if style is percent else style(noise)}"
    )


def _is_numeric(column: pl.Series) -> bool:
    """Numbers, or percentages that are already text."""
    if column.dtype == pl.String:
        return column.str.contains(r"^-?[\d,.]+%$").all()
    return column.dtype.is_numeric()


def grid(table: pl.DataFrame) -> Grid:
    """Standard errors join their figures, and columns with nothing in them are left out."""
    columns = [c for c in table.columns if not c.endswith("_se") and table[c].count()]
    return Grid(
        [
            _HEADINGS.get(column, column if "." in column else column.replace("_", " "))
            for column in columns
        ],
        [_is_numeric(table[column]) for column in columns],
        [[_cell(row, column) for column in columns] for row in table.iter_rows(named=True)],
    )


def as_pnl(table: pl.DataFrame, column: str) -> pl.DataFrame:
    """With `column`, a share of notional, as text headed P&L."""
    shown = pl.Series([percent(value) for value in table[column]], dtype=pl.String)
    return table.with_columns(shown.alias("P&L")).drop(column)


def has_exact(summary: pl.DataFrame) -> bool:
    """A run saved by an earlier release has no such column."""
    return "exact_rmse" in summary.columns and summary["exact_rmse"].count() > 0


def has_split(summary: pl.DataFrame) -> bool:
    return "risk_default" in summary.columns and summary["risk_default"].count() > 0


def as_ranked(summary: pl.DataFrame) -> pl.DataFrame:
    """With the errors that rank the strategies in `rmse` and `rmse_se`.

    Where any is exact, they are all before costs, and exact where they can be.
    """
    if not has_exact(summary):
        return summary
    return summary.with_columns(
        rmse=pl.coalesce("exact_rmse", "gross_rmse", "rmse"),
        rmse_se=pl.when(pl.col("exact_rmse").is_null()).then("gross_rmse_se"),
    )


def caption(summary: pl.DataFrame) -> str:
    """The units of the `comparison`."""
    return "in % of tranche notional" + ", ± one standard error" * bool(summary["rmse_se"].count())


def comparison(summary: pl.DataFrame, *extra: str) -> pl.DataFrame:
    """The summary's main columns. One path has a P&L, and no distribution."""
    if summary["paths"].max() == 1:
        columns = ["P&L", "daily_pnl_rms", *["drawdown"] * ("drawdown" in summary.columns)]
        summary = as_pnl(summary, "mean")
    else:
        columns = ["rmse", "rmse_se", "predicted_rmse", "variance_removed", "mean", "mean_se"]
        columns = ["exact_rmse"] * has_exact(summary) + columns
    paid = [column for column in ("cost", "fallbacks") if summary[column].abs().sum() > 0]
    return summary.select("tranche", "strategy", *columns, *extra, *paid)

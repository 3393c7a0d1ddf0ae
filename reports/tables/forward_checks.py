"""The tables `realism` and `coverage`, for people."""

from typing import Any

import polars as pl

REALISM_TITLE = "How the index moves, in the history and in each world"
REALISM_CAPTION = "daily moves without rolls or defaults, ± a standard error"
COVERAGE_CAPTION = (
    "95% intervals in brackets; right forecasts leave 10% outside, and have an RMS ratio of 1"
)

_FIGURES = {
    "volatility": ("yearly volatility", ".1%"),
    "still_days": ("days that move under 0.3%", ".1%"),
    "excess_kurtosis": ("excess kurtosis", ".1f"),
    "clustering": ("clustering of the moves' sizes", ".2f"),
    "default_multiple": ("multiple on a default", ".2f"),
}


def realism(table: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each figure, and a column for the history and for each world."""
    slopes = {
        column: (f"slope of {column.removeprefix('slope_')} on the index", ".2f")
        for column in table.columns
        if column.startswith("slope_") and f"{column}_se" in table.columns
    }
    figures = _FIGURES | slopes

    def cell(row: dict[str, Any], column: str, form: str) -> str:
        if row[column] is None:
            return ""
        noise = row[f"{column}_se"]
        return f"{row[column]:{form}}" + ("" if noise is None else f" ± {noise:{form}}")

    by_world = {
        row["world"]: [cell(row, column, form) for column, (_, form) in figures.items()]
        for row in table.to_dicts()
    }
    return pl.DataFrame({"": [heading for heading, _ in figures.values()]} | by_world)


def why_empty(table: pl.DataFrame) -> list[str]:
    """Return a sentence for each world that lacks a figure of `realism`."""
    rows = table.select("world", "why_empty").drop_nulls().rows()
    return [f"Left empty for {world}: {reason}." for world, reason in rows]


def coverage(table: pl.DataFrame) -> pl.DataFrame:
    """Return each hedge's figures with their intervals, less any that no hedge has."""
    figures = {
        "outside": ("outside the central 90%", ".0%"),
        "rms_ratio": ("realised over forecast RMS", ".2f"),
        "best_was_best": ("best hedge was best", ".0%"),
    }

    def cell(row: dict[str, Any], column: str, form: str) -> str:
        if row[column] is None:
            return ""
        low, high = row[f"{column}_low"], row[f"{column}_high"]
        return f"{row[column]:{form}} ({low:{form}} to {high:{form}})"

    cells = (
        pl.Series(heading, [cell(row, column, form) for row in table.to_dicts()])
        for column, (heading, form) in figures.items()
        if table[column].count()
    )
    return table.select("world", "strategy", "starts", *cells)

"""The tables `realism` and `coverage`, for people."""

import re
from typing import Any

import polars as pl

REALISM_TITLE = "How the index moves, in the history and in each world"
REALISM_CAPTION = "daily moves without rolls or defaults, ± a standard error"
_COVERAGE_CAPTION = (
    "95% intervals in brackets; right forecasts leave 10% outside, and have an RMS ratio of 1"
)

_FIGURES = {
    "volatility": ("yearly volatility", ".1%"),
    "still_days": ("days that move under 0.3%", ".1%"),
    "excess_kurtosis": ("excess kurtosis", ".1f"),
    "clustering": ("clustering of the moves' sizes", ".2f"),
    "default_multiple": ("multiple on a default", ".2f"),
}


def _figures(table: pl.DataFrame) -> dict[str, tuple[str, str]]:
    """Return the heading and the format of each figure of `realism`, by its column."""
    slopes = {
        column: (f"slope of {column.removeprefix('slope_')} on the index", ".2f")
        for column in table.columns
        if column.startswith("slope_") and f"{column}_se" in table.columns
    }
    return _FIGURES | slopes


def realism(table: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each figure, and a column for the history and for each world."""
    figures = _figures(table)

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
    figures = _figures(table)
    columns = re.compile("|".join(map(re.escape, sorted(figures, key=len, reverse=True))))
    sentences = []
    for row in table.drop_nulls("why_empty").to_dicts():
        clauses = []
        for clause in row["why_empty"].split("; "):
            named, _, reason = clause.rpartition(": ")
            headings = columns.sub(lambda match: figures[match[0]][0], named)
            clauses.append(f"{headings} ({reason})" if named else reason)
        if all(row[column] is None for column in figures) and len(clauses) == 1:
            clauses = [f"every figure ({reason})"]
        sentences.append(f"Left empty for {row['world']}: {'; '.join(clauses)}.")
    return sentences


def coverage_caption(table: pl.DataFrame) -> str:
    """Return how to read `coverage`, and why any of its figures is missing."""
    reasons = "; ".join(table["why_empty"].drop_nulls().unique(maintain_order=True))
    reasons = reasons.replace("rms_ratio", "the RMS ratio")
    reasons = reasons.replace("best_was_best", "the best hedge")
    return _COVERAGE_CAPTION + (f". Some figures are left out: {reasons}" if reasons else "")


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

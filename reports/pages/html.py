"""A report as one page that needs no other file and no network. All text is escaped."""

import base64
import hashlib
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from backtest.reports.pages.document import Files, Report
from backtest.reports.pages.stills import still
from backtest.reports.tables import cells

if TYPE_CHECKING:
    import jinja2

PAGE = "report.html"

_MOST_ROWS = 300  # for each tranche
_PRINTED_CHARACTERS = 88  # across a sheet of paper, in a table's type
_LONG = 40  # characters, beyond which the template lets a cell break anywhere
_FOLDER = Path(__file__).parent


class _Rows(NamedTuple):
    grid: cells.Grid
    owners: list[int | None]  # of each row: the place of its tranche among the report's
    rows_left_out: int
    names: int  # the column that names each row, and stays in view as the table scrolls
    is_wide: bool  # for paper, where each row then takes several lines


def _names(grid: cells.Grid) -> int:
    if "strategy" in grid.headings:
        return grid.headings.index("strategy")
    return int(grid.headings[:1] == ["tranche"])


def _is_wide(grid: cells.Grid) -> bool:
    """A cell may break between words, so a column is as wide as its longest word.

    A very long word is broken too.
    """
    columns = zip(grid.headings, *grid.rows, strict=True)
    widths = (max(map(len, " ".join(column).split()), default=0) for column in columns)
    return (
        sum(1 + (width if width <= _LONG else _LONG // 2) for width in widths) > _PRINTED_CHARACTERS
    )


def _table(table: pl.DataFrame, tranches: list[str]) -> _Rows:
    column = next((name for name in table.columns if name.strip() == "tranche"), None)
    if column is None:
        shown = table[:_MOST_ROWS]
        owners: list[int | None] = [None] * len(shown)
    else:
        shown = table.filter(pl.int_range(pl.len()).over(column) < _MOST_ROWS)
        owners = [tranches.index(name) if name in tranches else None for name in shown[column]]
    grid = cells.grid(shown)
    return _Rows(grid, owners, len(table) - len(shown), _names(grid), _is_wide(grid))


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


@cache
def template(name: str) -> "jinja2.Template":
    """Return the template of that name in this folder, which escapes all text."""
    import jinja2  # a run with no report does without it

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = _base64
    environment.filters["laid_out"] = _table
    environment.filters["still"] = still
    return environment.get_template(name)


def render(report: Report, files: Files) -> bytes:
    """The browser is told to run these scripts alone, and to fetch nothing."""
    names = ["charts.js"] * bool(report.charts) + ["page.js"]
    scripts = [(_FOLDER / name).read_text("utf-8") for name in names]
    digests = (_base64(hashlib.sha256(script.encode()).digest()) for script in scripts)
    page = template("page.html").render(
        report=report,
        sections=report.shown(files),
        tranches=list(report.tranches),
        charts={name: list(map(own.get, report.tranches)) for name, own in report.charts.items()},
        files=files,
        scripts=scripts,
        allowed=" ".join(f"'sha256-{digest}'" for digest in digests),
    )
    return page.encode(errors="replace")

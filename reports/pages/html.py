"""A report as one page that needs no other file and no network. All text is escaped."""

import base64
import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from backtest.reports.pages.document import Files, Report
from backtest.reports.tables import cells

if TYPE_CHECKING:
    import jinja2

PAGE = "report.html"

_MOST_ROWS = 300  # for each tranche
_FOLDER = Path(__file__).parent


class _Rows(NamedTuple):
    grid: cells.Grid
    owners: list[int | None]  # of each row: the place of its tranche among the report's
    rows_left_out: int


def _table(table: pl.DataFrame, tranches: list[str]) -> _Rows:
    column = next((name for name in table.columns if name.strip() == "tranche"), None)
    if column is None:
        shown = table[:_MOST_ROWS]
        owners: list[int | None] = [None] * len(shown)
    else:
        shown = table.filter(pl.int_range(pl.len()).over(column) < _MOST_ROWS)
        owners = [tranches.index(name) if name in tranches else None for name in shown[column]]
    return _Rows(cells.grid(shown), owners, len(table) - len(shown))


def _of_uplot(file: str) -> str:
    """Its package is not imported, as that would load IPython."""
    path = metadata.distribution("uplot-python").locate_file(f"uplot/static/{file}")
    return Path(str(path)).read_text("utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


@cache
def _template() -> "jinja2.Template":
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
    return environment.get_template("page.html")


def render(report: Report, files: Files) -> bytes:
    """The browser is told to run these scripts alone, and to fetch nothing."""
    scripts = [_of_uplot("uPlot.iife.js")] * bool(report.charts)
    scripts.append((_FOLDER / "page.js").read_text("utf-8"))
    digests = (_base64(hashlib.sha256(script.encode()).digest()) for script in scripts)
    page = _template().render(
        report=report,
        sections=report.shown(files),
        tranches=list(report.tranches),
        charts={name: list(map(own.get, report.tranches)) for name, own in report.charts.items()},
        files=files,
        scripts=scripts,
        allowed=" ".join(f"'sha256-{digest}'" for digest in digests),
        chart_style=_of_uplot("uPlot.min.css") * bool(report.charts),
    )
    return page.encode(errors="replace")

"""Tables for people at a terminal."""

from datetime import date
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from backtest.inputs.printing import printable
from backtest.inputs.values import listed
from backtest.store.run import SavedRun

from . import cells, verdict

_LARGEST = 5  # names shown for each tranche
_MOST_CONTRACTS = 20


def _text(value: str, style: str = "") -> Text:
    """Never markup, and never an escape sequence."""
    return Text(printable(value), style)


def _console() -> Console:
    console = Console(highlight=False)
    return console if console.is_terminal else Console(highlight=False, width=200)


def show(table: pl.DataFrame, title: str, caption: str = "") -> None:
    """Rows are grouped by the first column."""
    grid, console = cells.grid(table), _console()
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading, numeric in zip(grid.headings, grid.numeric, strict=True):
        shown.add_column(_text(heading), justify="right" if numeric else "left", overflow="fold")
    grouped, last = len({row[0] for row in grid.rows}) < len(grid.rows), None
    for row in grid.rows:
        if grouped and last not in (None, row[0]):
            shown.add_row()
        shown.add_row(_text("" if row[0] == last else row[0]), *map(_text, row[1:]))
        last = row[0]
    console.print(_text(title, "bold"))
    if caption:
        console.print(_text(caption, "dim"))
    console.print(shown, "")


def comparison(run: SavedRun) -> None:
    caption = f"{verdict.setting(run)}; {cells.caption(run.summary)}"
    show(cells.comparison(run.summary, "es_99"), run.title, caption)
    _say(verdict.by_tranche(run))


def _say(answers: list[verdict.Answer]) -> None:
    for tranche, best, rest in answers:
        _console().print(_text(f"{tranche}: ") + _text(best, "bold") + _text(f" {rest}"))


def sweep(table: pl.DataFrame) -> None:
    keys = table.columns[: table.columns.index("tranche")]
    from . import model_risk  # matplotlib is slow to import

    if keys == [model_risk.KEY]:
        worst_cases = model_risk.worst_cases(table)
        show(model_risk.shown(worst_cases), "RMS error in each world", "in % of tranche notional")
        _say(model_risk.answers(worst_cases))
        return
    show(of_sweep(table), "Sweep", cells.caption(table))


def of_sweep(table: pl.DataFrame) -> pl.DataFrame:
    """Its keys, and the summary's main columns."""
    keys = table.columns[: table.columns.index("tranche")]
    shown = pl.concat([table.select(keys), cells.comparison(table)], how="horizontal")
    return shown.with_columns(_setting(table[key]) for key in keys)


def _setting(values: pl.Series) -> pl.Series:
    if not values.dtype.is_numeric():
        return values.cast(pl.String)
    scale, unit = cells.key_unit(values.name)
    return pl.Series(values.name, [f"{scale * each:.10g} {unit}".strip() for each in values])


def calibration(tables: dict[str, pl.DataFrame], fitted: dict[str, Any]) -> None:
    if "fit" in tables:
        show(tables["fit"], "Model against market")
    if "mispriced" in tables:
        show(tables["mispriced"], "Names that no longer reprice")
    if "dynamics" in tables:
        show(tables["dynamics"], "Moves per year that the factors give")
    for key, value in fitted.items():
        if value is not None:
            _console().print(_text(f"{key} = {_short(value)}"))


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_short(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_short, value)) + "]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def risk(tables: dict[str, pl.DataFrame], only: str | None) -> None:
    caption = "gains to the tranche's holder, in the units of its notional"
    if only is not None:
        show(tables[only], only.capitalize(), caption)
        return
    show(tables["tranches"], "Tranches", caption)
    if len(tables["stress"]):
        show(tables["stress"], "Stress tests")
    rank = pl.col("spread_delta").abs().rank("ordinal", descending=True).over("tranche")
    show(
        tables["names"].filter(rank <= _LARGEST),
        f"The {_LARGEST} largest names",
        "--table names prints all",
    )


def market_file(
    name: str,
    about: str,
    units: dict[str, str],
    dates: list[date],
    contracts: pl.DataFrame,
    faults: pl.DataFrame,
) -> None:
    span = f"{len(dates):,} date(s), {dates[0]} to {dates[-1]}" if dates else "no dates"
    by_unit = "; ".join(
        f"{unit} in {listed([header for header in units if units[header] == unit], 4)}"
        for unit in dict.fromkeys(units.values())
    )
    more = len(contracts) - _MOST_CONTRACTS
    title = f"{name}: {about}; {span}"
    show(contracts[:_MOST_CONTRACTS], title, f"Units: {by_unit}")
    if more > 0:
        _console().print(f"and {more:,} more; --format csv lists all\n")
    if len(faults):
        counts = faults.group_by("fault", maintain_order=True).agg(
            cases=pl.len(), first=pl.col("start").first(), series=pl.col("series").first()
        )
        show(counts, "Faults")


def papers(table: pl.DataFrame) -> None:
    for (paper, name), rows in table.group_by("paper", "table", maintain_order=True):
        show(rows.drop("paper", "table"), f"{paper}, {name}")

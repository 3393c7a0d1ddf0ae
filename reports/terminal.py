"""Tables for people at a terminal."""

import itertools
import os
import textwrap
from collections.abc import Sequence
from datetime import date
from typing import Any

import polars as pl
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from backtest.accounting.evidence import FEWEST_PERIODS
from backtest.inputs.printing import printable
from backtest.inputs.values import listed
from backtest.reports.findings import coverage as coverage_findings
from backtest.reports.findings import forward as forward_findings
from backtest.reports.findings import model_risk, verdict, words
from backtest.reports.tables import cells, forward_checks, forward_tables, money
from backtest.reports.tables.sweep_tables import of_sweep, of_walk
from backtest.store.manifest import ForwardManifest
from backtest.store.run import SavedRun

_LARGEST = 5  # names shown for each tranche
_MOST_CONTRACTS = 20
_LONGEST_TEXT = 24  # of a column of text in a narrow terminal
_GAP = 2  # between columns


def _text(value: str, style: str = "") -> Text:
    """Never markup, and never an escape sequence."""
    return Text(printable(value), style)


def _console() -> Console:
    """A file or a pipe has no width of its own, unless COLUMNS gives one."""
    console = Console(highlight=False)
    has_width = console.is_terminal or os.environ.get("COLUMNS", "").isdigit()
    return console if has_width else Console(highlight=False, width=200)


def _widths(grid: cells.Grid, has_room: bool) -> list[int]:
    """No cell is cut. Without room, headings break between words and long texts fold."""
    widths = []
    for column, heading in enumerate(grid.headings):
        longest = max((cell_len(printable(row[column])) for row in grid.rows), default=0)
        if not (has_room or grid.numeric[column]):
            longest = min(longest, _LONGEST_TEXT)
        pieces = [heading] if has_room else heading.split()
        widths.append(max([longest, *map(cell_len, pieces)]))
    return widths


def _blocks(
    grid: cells.Grid, widths: list[int], room: int, droppable: Sequence[str]
) -> list[list[int]]:
    """The columns of each block that is printed. The labels on the left are in every block."""

    def fit(column_indices: list[int]) -> bool:
        return sum(widths[column_index] + _GAP for column_index in column_indices) - _GAP <= room

    kept = list(range(len(widths)))
    for column in droppable:
        if not fit(kept) and column in grid.columns:
            kept.remove(grid.columns.index(column))
    labels = (
        list(itertools.takewhile(lambda column_index: not grid.numeric[column_index], kept[:2]))
        or kept[:1]
    )
    blocks = [labels.copy()]
    for column_index in kept[len(labels) :]:
        if not fit([*blocks[-1], column_index]) and blocks[-1] != labels:
            blocks.append(labels.copy())
        blocks[-1].append(column_index)
    return blocks


def show(table: pl.DataFrame, title: str, caption: str = "", droppable: Sequence[str] = ()) -> None:
    """Rows are grouped by the first column.

    A table too wide for the terminal loses `droppable` columns in turn, and then goes in blocks.
    """
    grid = cells.grid(table)
    console = _console()
    widths = _widths(grid, has_room=True)
    if sum(widths) + _GAP * (len(widths) - 1) > console.width:
        widths = _widths(grid, has_room=False)
    blocks = _blocks(grid, widths, console.width, droppable)
    console.print(_text(title, "bold"))
    if caption:
        console.print(_text(caption, "dim"))
    for columns in blocks:
        console.print(_block(grid, widths, columns, console.width), "", crop=False)
    printed = set(itertools.chain(*blocks))
    if dropped := [
        heading for column, heading in enumerate(grid.headings) if column not in printed
    ]:
        console.print(_text(f"A wider terminal also shows: {'; '.join(dropped)}.\n", "dim"))


def _block(grid: cells.Grid, widths: list[int], columns: list[int], room: int) -> Table:
    """Any `room` to spare goes to the headings that break most."""
    width = sum(widths[column] + _GAP for column in columns) - _GAP
    widths = widths.copy()
    ample = _widths(grid, has_room=True)
    for column in sorted(columns, key=lambda column: widths[column] - ample[column]):
        spare = max(min(ample[column] - widths[column], room - width), 0)
        widths[column] += spare
        width += spare
    block = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, width=width
    )
    for column in columns:
        is_number = grid.numeric[column]
        block.add_column(
            _text(grid.headings[column]),
            justify="right" if is_number else "left",
            overflow="fold",
            width=widths[column],
        )
    is_grouped = len({row[0] for row in grid.rows}) < len(grid.rows)
    last = None
    for row in grid.rows:
        if is_grouped and last not in (None, row[0]):
            block.add_row()
        first = "" if row[0] == last else row[0]
        block.add_row(_text(first), *(_text(row[column]) for column in columns[1:]))
        last = row[0]
    return block


def comparison(run: SavedRun) -> None:
    """Print each result once: in money where it has a notional, and otherwise as a share of one."""
    in_money = money.with_notional(run)
    rest = run.summary.filter(~pl.col("tranche").is_in(in_money))
    title = run.title
    setting = f"{verdict.setting(run)}; "
    if in_money:
        caption = setting + money.caption(run.manifest.currency) + money.whose_cost(run)
        show(money.headline(run), title, caption)
        title = "Per unit of notional"
        setting = ""
    if len(rest):
        caption = setting + cells.caption(rest)
        if rest["tranche"].is_in(run.books).any():
            caption += money.whose_cost(run)
        show(cells.comparison(rest, "es_99"), title, caption, cells.LEAST_NEEDED)
    if "evidence" in run.tables and run.table("evidence")["best_set"].count():
        _evidence(cells.with_noise_error(run.table("evidence")))
    if names := run.manifest.statistics:
        show(cells.own_statistics(run.summary, names), "Your own statistics")
    _say(verdict.findings(run))


def _evidence(table: pl.DataFrame) -> None:
    """Print the rows that have any evidence, and name the tranches that have none."""
    caption = (
        "the noise share is the part of the mean square that reverses in the next period; "
        "a slope above one is under-hedged, and unhedged has none; "
        "the PLA zone is a diagnostic only"
    )
    is_empty = pl.col("best_set").is_null()
    if short := table.filter(is_empty)["tranche"].unique(maintain_order=True).to_list():
        caption += f"; left out, with fewer than {FEWEST_PERIODS} periods: {words.and_list(short)}"
    table = table.filter(~is_empty).drop("periods", "daily_pnl_rms")
    show(table, "Evidence for the RMS P&L", caption, ("spearman", "ks"))


def _say(sentences: list[str]) -> None:
    console = _console()
    for sentence in sentences:
        lines = textwrap.wrap(printable(sentence), console.width - 2, break_on_hyphens=False)
        console.print(Text("- " + "\n  ".join(lines)), soft_wrap=True)


def sweep(tables: dict[str, pl.DataFrame]) -> None:
    if "model_risk" not in tables:
        table = tables["sweep"]
        show(of_sweep(table), "Sweep", cells.caption(table), cells.LEAST_NEEDED)
        if "walk_forward" in tables:
            show(of_walk(tables["walk_forward"]), "Chosen from the past alone, period by period")
            caption = "the interval is that of the RMS P&L less the best cell's"
            show(
                of_walk(tables["walk_forward_summary"]),
                "Against the best cell in hindsight",
                caption,
            )
        return
    if len(tables["fit"]):
        misses = model_risk.misses(tables["fit"]).rename({"model": "world", "value": "model"})
        show(misses, "The quote that each world is furthest from")
    worst = tables["model_risk"]
    show(model_risk.shown(worst), "RMS error in each world", "in % of tranche notional")
    _say(model_risk.findings(worst))


def forward(tables: dict[str, pl.DataFrame], manifest: ForwardManifest) -> None:
    """Print each hedge's risk in each world in money, the worlds' misfits, and the findings."""
    title = forward_tables.headline(manifest)
    caption = forward_tables.caption(manifest)
    show(forward_tables.in_money(tables["forward"], manifest), title, caption)
    misfits = forward_tables.largest_misfits(tables["misfit"])
    show(misfits, "The mark that each world is furthest from", forward_tables.MISFIT_CAPTION)
    reasons = forward_checks.why_empty(tables["realism"])
    caption = " ".join([f"{forward_checks.REALISM_CAPTION}.", *reasons])
    show(forward_checks.realism(tables["realism"]), forward_checks.REALISM_TITLE, caption)
    _say(forward_findings.findings(tables, manifest))


def coverage(table: pl.DataFrame, title: str) -> None:
    """Print how each hedge's past forecasts fared in each world, and the findings."""
    show(forward_checks.coverage(table), title, forward_checks.coverage_caption(table))
    _say(coverage_findings.findings(table))


def hedges(table: pl.DataFrame, title: str, currency: str | None) -> None:
    """Print the table of hedges.

    On history, the trade list comes before the detail that a narrow terminal would drop.
    """
    if "trade" not in table.columns:
        show(table.drop("fallback"), title)
        return
    amounts = ("notional", "held", "trade", "trade_cost")
    in_money = (table["notional"] != table["ratio"]).any() or (table["held"].abs() > 1000).any()
    table = money.as_amounts(table, *amounts) if in_money else table
    terms = ("tranche", "strategy", "reference", pl.col("maturity_date").alias("matures"))
    table = table.select(
        *terms, "ratio", pl.col("notional").alias("target"), *amounts[1:], "spread"
    )
    show(table, title, f"protection bought, {money.caption(currency)}", ("spread", "ratio"))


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
        return "{ " + ", ".join(f"{key} = {_short(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_short, value)) + "]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def risk(tables: dict[str, pl.DataFrame], only: str | None, title: str) -> None:
    caption = "gains to the tranche's holder, in the units of its notional"
    if only is not None:
        show(tables[only], title.replace("Tranches", only.capitalize()), caption)
        return
    show(tables["tranches"].drop("date", strict=False), title, caption)
    if "strikes" in tables:
        caption = "and the protection to buy on the index's tranches, which cancels it"
        show(tables["strikes"], "Bespokes' risk to the index's correlations", caption)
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
    show(contracts[:_MOST_CONTRACTS], title, f"Units: {by_unit}" if units else "")
    if more > 0:
        _console().print(f"and {more:,} more; --format csv lists all\n")
    if len(faults):
        counts = faults.group_by("fault", maintain_order=True).agg(
            cases=pl.len(), first=pl.col("start").first(), series=pl.col("series").first()
        )
        show(counts, "Faults")


def sorting(table: pl.DataFrame) -> None:
    """Print how many tranche trades were sorted, and how nearly they add up to their index."""
    points = pl.format("{} points", (100 * pl.col("gap_rms")).round(2))
    caption = "The gap is the four tranches less the index, on days when all have traded in a week."
    show(table.with_columns(gap_rms=points), "Tranche trades", caption)


def papers(table: pl.DataFrame) -> None:
    for (paper, name), rows in table.group_by("paper", "table", maintain_order=True):
        show(rows.drop("paper", "table"), f"{paper}, {name}")

"""The commands that simulate, and the one that draws their results again."""

from contextlib import ExitStack, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from backtest.cli import output
from backtest.cli.options import (
    Format,
    Out,
    Overwrite,
    Restart,
    Scheduler,
    Settings,
    Shown,
    Source,
    results_folder,
    scenario_from,
)
from backtest.reports.figures.figure_pool import drawing_aside
from backtest.reports.progress import progress


def run(
    source: Source,
    out: Out = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    restart: Restart = False,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Tables only; `backtest report` can draw later.")
    ] = False,
) -> None:
    """Backtest every strategy on every tranche.

    Writes tables, figures and report.html to results/SCENARIO, or to --out. An interrupted run
    resumes when it is started again.
    """
    scenario, folder = scenario_from(source, settings), results_folder(out, source)
    with ExitStack() as bar, nullcontext() if no_report else drawing_aside() as helpers:
        tick = bar.enter_context(progress("Running"))
        from backtest.cli.warming import compiling_together
        from backtest.reports import terminal
        from backtest.reports.tables import cells
        from backtest.store.folder import Destination
        from backtest.store.manifest import MANIFEST
        from backtest.store.run import SavedRun
        from backtest.workflows.backtests import running
        from backtest.workflows.backtests.requests import Request

        def announce(run: SavedRun) -> None:
            bar.close()
            with output.even_if_unread():
                output.show(run.summary, shown, lambda: terminal.comparison(run), cells.comparison)
            output.warn(run.manifest.notes, folder / (MANIFEST if no_report else "report.html"))

        where = Destination(folder, overwrite, restart)
        request = Request(
            where, scheduler=scheduler, draw=not no_report, tick=tick, announce=announce
        )
        with compiling_together(scenario):
            running.run(scenario, request, helpers)
    output.tell(f"Tables: {folder}" if no_report else f"Report: {folder / 'report.html'}")


def _axis(text: str) -> tuple[str, list[Any]]:
    from backtest.scenario.overrides import parse_setting

    key, values = parse_setting(text)
    if isinstance(values, list):
        return key, values
    return key, [
        parse_setting(f"{key}={option}")[1] for option in text.partition("=")[2].split(",")
    ]


def sweep(
    source: Source,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C", help="An axis of the grid, in place of the file's [sweep]."
        ),
    ] = None,
    walk_forward: Annotated[
        str | None,
        typer.Option(
            metavar="TENOR",
            help="On history, choose a cell this often from the past alone, and score the choices.",
        ),
    ] = None,
    out: Out = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    restart: Restart = False,
) -> None:
    """Run a grid of scenarios on common random numbers."""
    scenario, grid = scenario_from(source, settings), dict(map(_axis, vary or ()))
    folder = results_folder(out, source, "" if Path(source).stem.startswith("sweep") else "-sweep")
    with progress("Sweeping") as tick:
        from backtest.reports import terminal
        from backtest.reports.tables import sweep_tables
        from backtest.store.folder import Destination
        from backtest.workflows.backtests import sweeping
        from backtest.workflows.backtests.requests import Request

        where = Destination(folder, overwrite, restart)
        tables, notes = sweeping.sweep(
            scenario, grid, Request(where, scheduler=scheduler, tick=tick), walk_forward
        )
    if walk_forward is None:
        output.show(tables["sweep"], shown, lambda: terminal.sweep(tables), sweep_tables.of_sweep)
    else:
        output.show(
            tables["walk_forward"], shown, lambda: terminal.sweep(tables), sweep_tables.of_walk
        )
    output.warn(notes, folder / "report.html")
    output.tell(f"Report: {folder / 'report.html'}")


class ReportFormat(StrEnum):
    HTML = "html"
    LATEX = "latex"
    MARKDOWN = "markdown"


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Saved runs.")],
    out: Out = None,
    shown: Annotated[
        ReportFormat,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="Also write the main tables and figures as report.tex or report.md, and print it.",
        ),
    ] = ReportFormat.HTML,
    overwrite: Overwrite = False,
) -> None:
    """Draw a saved run's or sweep's report again, or compare several runs."""
    from backtest.store.folder import Destination
    from backtest.workflows import saving

    fragment = None if shown == ReportFormat.HTML else shown.value
    if len(folders) == 1 and out is None:
        made = saving.redraw(folders[0], fragment)
    else:
        destination = Destination(results_folder(out, "comparison"), overwrite)
        made = saving.report_elsewhere(folders, destination, fragment)
    if fragment is not None:
        output.write(made.read_text("utf-8"))
    output.tell(f"Report: {made}")

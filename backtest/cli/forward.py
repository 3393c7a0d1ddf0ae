"""The command that runs a book on from a date."""

from typing import Annotated

import typer

from backtest.cli import output
from backtest.cli.options import (
    Format,
    Out,
    Overwrite,
    Settings,
    Shown,
    Source,
    results_folder,
    scenario_from,
)
from backtest.reports.progress import progress


def forward(
    source: Source,
    day: Annotated[
        str | None,
        typer.Option("--date", metavar="DATE", help="A date of the history. By default, latest."),
    ] = None,
    horizon: Annotated[
        str | None, typer.Option(metavar="TENOR", help="As in 10D, 1W or 3M. By default, 1M.")
    ] = None,
    world: Annotated[
        list[str] | None,
        typer.Option(metavar="KIND", help="A world's kind, or its name. It may be repeated."),
    ] = None,
    book: Annotated[
        str | None, typer.Option(metavar="NAME", help="The book, if there are several.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Start from many past dates, and see what came true.")
    ] = False,
    out: Out = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    overwrite: Overwrite = False,
) -> None:
    """What could happen next to a book, with each hedge, in worlds fitted to a date's marks.

    Writes tables and report.html to results/SCENARIO-forward, or to --out. With --check, the
    folder is results/SCENARIO-forward-check.
    """
    scenario = scenario_from(source, settings)
    folder = results_folder(out, source, "-forward-check" if check else "-forward")
    with progress("Running") as tick:
        from backtest.reports import terminal
        from backtest.reports.pages import coverage_page
        from backtest.reports.tables import forward_checks, forward_tables
        from backtest.store.folder import Destination
        from backtest.workflows.forward import publishing
        from backtest.workflows.forward.asked import ForwardAsked
        from backtest.workflows.forward.checking import check_forward
        from backtest.workflows.forward.running import run_forward

        asked = ForwardAsked(day, horizon, world or None, book=book, tick=tick)
        forecast = (check_forward if check else run_forward)(scenario, asked)
    destination = Destination(folder, overwrite)
    manifest = publishing.manifest_of(forecast, destination)
    with output.even_if_unread():
        if check:
            table = forecast.tables["coverage"]
            title = coverage_page.headline(manifest)
            output.show(
                table, shown, lambda: terminal.coverage(table, title), forward_checks.coverage
            )
        else:
            output.show(
                forecast.tables["forward"],
                shown,
                lambda: terminal.forward(forecast.tables, manifest),
                lambda table: forward_tables.in_money(table, manifest),
            )
    publishing.publish(forecast, destination)
    output.warn_in_brief(forecast.notes, folder / "report.html")
    output.tell(f"Report: {folder / 'report.html'}")

"""The command that gives the morning sheet."""

from enum import StrEnum
from pathlib import Path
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
from backtest.errors import InputError


class MorningTable(StrEnum):
    POSITIONS = "positions"
    RISK = "risk"
    RISK_WITHOUT = "risk_without"
    STRIKES = "strikes"
    LADDER = "ladder"
    PNL = "pnl"
    TRADES = "trades"
    LIMITS = "limits"


def morning(
    source: Source,
    day: Annotated[
        str, typer.Option("--date", metavar="DATE", help="A date of the history, or latest.")
    ] = "latest",
    book: Annotated[
        str | None, typer.Option(metavar="NAME", help="The book, if there are several.")
    ] = None,
    strategy: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Whose ticket it is. By default the first that is neither recorded nor unhedged.",
        ),
    ] = None,
    add: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Trades to try, written as a blotter.")
    ] = None,
    index_level: Annotated[
        str | None,
        typer.Option(metavar="LEVEL", help="A live level in the place of the close, as in 61bp."),
    ] = None,
    table: Annotated[
        MorningTable | None,
        typer.Option(
            case_sensitive=False, help="Print this table whole; other formats print positions."
        ),
    ] = None,
    out: Out = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    overwrite: Overwrite = False,
) -> None:
    """A book's positions, risks, P&L and limits, and today's ticket.

    Writes morning.html, morning.xlsx and every table to results/SCENARIO-morning, or to --out.
    """
    if table is MorningTable.RISK_WITHOUT and add is None:
        raise InputError("--table risk_without needs --add: it is the risk without those trades")
    scenario = scenario_from(source, settings)
    folder = results_folder(out, source, "-morning")
    from backtest.reports.morning import columns, screen
    from backtest.store.folder import Destination
    from backtest.workflows.morning import assemble, publishing
    from backtest.workflows.morning.sheet import Asked

    asked = Asked(date=day, book=book, strategy=strategy, add=add, index_level=index_level)
    sheet = assemble.sheet(scenario, asked)
    contents = publishing.contents_of(sheet, asked)
    with output.even_if_unread():
        chosen = sheet.tables[table or "positions"]
        output.show(chosen, shown, lambda: screen.show(contents, table), columns.as_text)
    page, workbook = publishing.save(contents, Destination(folder, overwrite))
    output.warn(sheet.notes, page)
    output.tell(f"Wrote {page} and {workbook}")

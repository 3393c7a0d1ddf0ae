"""The commands about today: prices, hedges, calibration and risks."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from backtest.models.capabilities import Recorded

if TYPE_CHECKING:
    import polars as pl

    from backtest.scenario.document import Document
from backtest.errors import InputError


class RiskTable(StrEnum):
    NAMES = "names"
    TENORS = "tenors"
    TRANCHES = "tranches"
    STRESS = "stress"
    STRIKES = "strikes"


Day = Annotated[
    str | None,
    typer.Option(
        "--date", metavar="DATE", help="On history: a date, or latest. By default the first."
    ),
]


def _is_first(scenario: "Document", day: str | None) -> bool:
    return day is None and scenario.spec.world.can(Recorded)


def _dated(title: str, table: "pl.DataFrame", is_by_default: bool) -> str:
    """The title with the table's date, if it has one."""
    if "date" not in table.columns:
        return title
    if is_by_default:
        output.tell(
            f"This is for the first date, {table['date'][0]}; --date latest gives the last."
        )
    return f"{title}, on {table['date'][0]}"


def price(
    source: Source, day: Day = None, settings: Settings = None, shown: Shown = Format.TABLE
) -> None:
    """Today's price of each tranche, and of the index."""
    scenario = scenario_from(source, settings)
    from backtest.reports import terminal
    from backtest.scenario.setup import Setup
    from backtest.workflows.today.quoting import prices

    table = prices(setup := Setup.of(scenario), day)
    title = _dated(scenario.title, table, _is_first(scenario, day))
    output.show(table, shown, lambda: terminal.show(table.drop("date", strict=False), title))
    output.warn(setup.notes)


def hedge(
    source: Source, day: Day = None, settings: Settings = None, shown: Shown = Format.TABLE
) -> None:
    """Today's hedge: CDS protection bought per unit of tranche notional.

    On history it also gives what is held, and the trade to make, in money.
    """
    scenario = scenario_from(source, settings)
    from backtest.reports import terminal
    from backtest.workflows.today.hedging import hedges

    table, notes = hedges(scenario, {}, day)
    title = _dated(scenario.title, table, _is_first(scenario, day))
    output.show(table, shown, lambda: terminal.hedges(table, title, scenario.spec.market.currency))
    output.warn(notes)


def calibrate(
    source: Source,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The scenario to write.")] = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an existing file.")
    ] = False,
    day: Annotated[
        str | None,
        typer.Option("--date", metavar="DATE", help="On history: a date. By default the latest."),
    ] = None,
    world: Annotated[
        str | None, typer.Option(metavar="KIND", help="On history: the world to fit to its marks.")
    ] = None,
) -> None:
    """Fit the model to the quotes, and write it as a scenario that runs."""
    is_dated = day is not None or world is not None
    fitting = [] if is_dated else ["model.calibrate=true"]
    scenario = scenario_from(source, [*(settings or ()), *fitting])
    from backtest.reports import terminal
    from backtest.workflows import calibration

    file = calibration.free_name(out, Path(source).stem, overwrite)
    setup, fit = calibration.calibrated(scenario, day, world)
    tables = setup.tables() | ({"fit": fit} if is_dated else {})
    written = calibration.write(setup, tables, file, overwrite)
    output.show(fit, shown, lambda: terminal.calibration(tables, setup.built.fitted))
    output.warn(setup.notes)
    output.tell("Wrote " + ", ".join(map(str, written)))


def risk(
    source: Source,
    table: Annotated[
        RiskTable | None,
        typer.Option(
            case_sensitive=False, help="Print this table whole; csv and json print names."
        ),
    ] = None,
    day: Day = None,
    out: Out = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    overwrite: Overwrite = False,
) -> None:
    """Copula risks by name and by tranche, and stress tests.

    Writes every table, and plots of the skew and the loss distribution, to results/SCENARIO-risk
    or to --out.
    """
    scenario, folder = scenario_from(source, settings), results_folder(out, source, "-risk")
    from backtest.reports import terminal
    from backtest.reports.figures import market_figures
    from backtest.scenario.setup import Setup
    from backtest.store.folder import Destination
    from backtest.store.manifest import MANIFEST
    from backtest.workflows import saving
    from backtest.workflows.today import risks

    tables = risks.risk_tables(setup := Setup.of(scenario), day)
    if table is RiskTable.STRIKES and table not in tables:
        raise InputError("--table strikes does not apply: no tranche is on a [[portfolio]]")
    title = _dated("Tranches", tables["tranches"], _is_first(scenario, day))
    files = market_figures.risk_files(tables)
    saving.save(Destination(folder, overwrite), "risk", scenario.title, setup.notes, tables, files)
    output.show(tables[table or "names"], shown, lambda: terminal.risk(tables, table, title))
    output.warn(setup.notes, folder / MANIFEST)
    output.tell(f"Tables and figures: {folder}")

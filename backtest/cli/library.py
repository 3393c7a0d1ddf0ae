"""The commands that need no scenario: the bundled examples, market files and the papers."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backtest.cli import output
from backtest.cli.options import Format, Out, Overwrite, Settings, Shown, results_folder
from backtest.errors import InputError
from backtest.notes import Note

if TYPE_CHECKING:
    from backtest.store.folder import Destination


def examples(
    name: Annotated[str | None, typer.Argument(help="The scenario to copy out.")] = None,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder for the copy, or its .toml file.")
    ] = Path(),
    shown: Shown = Format.TABLE,
) -> None:
    """List the bundled scenarios, or copy one out with its data."""
    from backtest.inputs.values import nearest, plain
    from backtest.scenario.document import bundled, read

    known = bundled()
    if name is None:
        import polars as pl

        from backtest.reports import terminal

        titles = [read(path).title for path in known.values()]
        table = pl.DataFrame({"name": list(known), "title": titles})
        output.show(table, shown, lambda: terminal.show(table, "Bundled scenarios"))
        return
    if (source := known.get(plain(name).removesuffix(".toml"))) is None:
        raise InputError(f"no bundled scenario {name!r}; {nearest(name, known)}")
    file = out if out.suffix == ".toml" else out / source.name
    copies = {file: source} | {file.with_name(each.name): each for each in read(source).files}
    for copy, original in copies.items():
        if copy.exists() and copy.read_bytes() != original.read_bytes():
            raise InputError(f"{copy} exists; move it, or choose another --out")
    file.parent.mkdir(parents=True, exist_ok=True)
    for copy, original in copies.items():
        copy.write_bytes(original.read_bytes())
    output.tell("Wrote " + ", ".join(map(str, copies)))


def inspect(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Of names, of index and tranche quotes, of rates, or of trades."
        ),
    ],
    holds: Annotated[
        str | None,
        typer.Option(metavar="names|quotes|rates|trades", help="By default its headers decide."),
    ] = None,
    settings: Settings = None,
    shown: Shown = Format.TABLE,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Show how a market file will be read, and the lines to paste into a scenario.

    --set takes the keys that a scenario would have for it, as in --set unit=bp. The tranche trades
    of DTCC's reports are also listed and drawn, in results/inspect or in --out.
    """
    from backtest.reports import terminal
    from backtest.scenario.overrides import assign, parse_setting
    from backtest.workflows import inspection

    keys: dict[str, object] = {}
    for key, value in map(parse_setting, settings or ()):
        assign(
            keys,
            key.removeprefix("pool.").removeprefix("model.quotes.").removeprefix("market."),
            value,
        )
    reading = inspection.inspect(files, holds, keys)
    about = f"{reading.holds}, {reading.layout}"

    name = Path(files[0]).name if len(files) == 1 else f"{len(files):,} files"

    def for_people() -> None:
        if reading.holds == "trades":
            stated = [column.name for column in reading.contracts if column.count()]
            terminal.show(reading.contracts.select(stated), f"{name}: {about}")
        else:
            terminal.market_file(
                name, about, reading.units, reading.dates, reading.contracts, reading.faults
            )
        if "sorting" in reading.tables:
            terminal.sorting(reading.tables["sorting"])
        print(f"For a scenario:\n\n{reading.toml}", end="")

    output.show(reading.contracts, shown, for_people)
    output.warn_in_full(reading._warnings)
    if reading.tables or out is not None:
        from backtest.reports.figures import bands
        from backtest.store.folder import Destination
        from backtest.workflows import saving

        folder = results_folder(out, "inspect")
        tables = {"contracts": reading.contracts, "faults": reading.faults} | reading.tables
        drawn = bands.files(reading.tables)
        saving.save(
            Destination(folder, overwrite), "inspect", name, reading._warnings, tables, drawn
        )
        output.tell(f"Tables and figures: {folder}")


def reproduce(
    paper: Annotated[
        str | None,
        typer.Argument(
            help="frey-backhaus, kazemi, copula or cousin; all four if left out. "
            "Or public, for the study on trade reports."
        ),
    ] = None,
    # A shell expands `--reports dtcc/*.zip`, and all the files but the first then arrive here.
    more_reports: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="FILES")] = None,
    names: Annotated[
        Path | None, typer.Option(metavar="FILE", help="CDX 9 curves, for cousin.")
    ] = None,
    reports: Annotated[
        list[str] | None, typer.Option(metavar="FILES", help="DTCC's trade reports, for public.")
    ] = None,
    out: Out = None,
    shown: Shown = Format.TABLE,
    overwrite: Overwrite = False,
) -> None:
    """Compute the papers' tables, beside the published figures, or run the public study."""
    from backtest.inputs.values import plain
    from backtest.reports import terminal
    from backtest.reports.figures import market_figures
    from backtest.store.folder import Destination
    from backtest.workflows import saving
    from backtest.workflows.reproduce import cousin, kazemi, papers

    if paper is not None and plain(paper) == "public":
        if names is not None:
            raise InputError("--names applies to cousin alone")
        if not reports:
            raise InputError("public needs DTCC's trade reports: pass --reports FILES")
        destination = Destination(results_folder(out, "public"), overwrite)
        _public_study([*reports, *(more_reports or ())], destination, shown)
        return
    if reports:
        raise InputError(
            "--reports applies to public alone, as in: reproduce public --reports FILES"
        )
    if more_reports:
        raise InputError(f"reproduce takes one paper, and was also given {more_reports[0]!r}")
    notes: list[Note] = []
    table, folder = papers.reproduce(paper, names, notes), results_folder(out, "reproduce")
    files: list[tuple[str, bytes]] = []
    if "kazemi" in table["paper"]:
        files += market_figures.kazemi_files(kazemi.figure_data())
    if names is not None:
        files += market_figures.cousin_files(cousin.figure_data(names))
    saving.save(
        Destination(folder, overwrite), "reproduce", "Papers", notes, {"reproduce": table}, files
    )
    output.show(table, shown, lambda: terminal.papers(table))
    output.warn(notes)
    output.tell(f"Table and figures: {folder}")


def _public_study(reports: list[str], destination: "Destination", shown: Format) -> None:
    from backtest.reports import terminal
    from backtest.reports.pages import html, study_page
    from backtest.reports.tables import study_tables
    from backtest.workflows.reproduce import public

    def announce(index: str, folder: Path) -> None:
        output.tell(f"Ran {index}: {folder}")

    def for_people() -> None:
        for heading, rows in study_tables.by_index(study).items():
            terminal.show(study_tables.residual_volatility(rows), heading, study_tables.CAPTION)
        print("\n".join(study_page.findings(study)))

    notes: list[Note] = []
    study = public.reproduce(reports, destination, notes, announce)
    output.show(study, shown, for_people, study_tables.for_papers)
    output.warn(notes)
    output.tell(f"Report: {destination.folder / html.PAGE}")

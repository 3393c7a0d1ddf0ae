"""Saving what the smaller commands make, and drawing saved runs again."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.notes import Note
from backtest.reports.findings import model_risk
from backtest.reports.pages import coverage_page, forward_page, page, sweep_page
from backtest.reports.pages.document import Report
from backtest.reports.pages.fragments import FRAGMENTS
from backtest.reports.pages.html import PAGE
from backtest.store.folder import Destination, Stage, locked, staged, write_whole
from backtest.store.manifest import (
    MANIFEST,
    ForwardManifest,
    Manifest,
    SweepManifest,
    read_manifest,
)
from backtest.store.run import SavedRun, SavedTables

Files = Iterable[tuple[str, bytes]]


def save(
    destination: Destination,
    kind: str,
    title: str,
    notes: list[Note],
    tables: Mapping[str, pl.DataFrame],
    files: Files,
) -> None:
    with staged(destination, [f"{name}.csv" for name in tables]) as stage:
        stage.write_tables(tables, tuple(tables))
        for name, content in files:
            stage.write(name, content)
        stage.commit(Manifest(kind=kind, title=title).with_notes(notes))


def _sweep_tables(folder: Path, manifest: SweepManifest) -> dict[str, pl.DataFrame]:
    saved = SavedTables(folder, manifest.files)
    tables = {name: saved.table(name) for name in saved.tables}
    if manifest.keys == (model_risk.KEY,) and "walk_forward" not in tables:
        pairs = tables.get("pairs", pl.DataFrame())  # which an earlier release did not keep
        tables["model_risk"] = model_risk.worst_cases(tables["sweep"], pairs)
    return tables


def _drawn(folder: Path, fragment: str | None) -> dict[str, bytes]:
    """The files of a run's or a sweep's report."""
    manifest = read_manifest(folder)
    if isinstance(manifest, SweepManifest):
        tables = _sweep_tables(folder, manifest)
        noted = manifest.with_notes(sweep_page.figures_left_out(tables, manifest.keys))
        files = dict(sweep_page.files(tables, noted))
        return _with_fragment(files, fragment, lambda: sweep_page.report(tables, noted, files))
    if isinstance(manifest, ForwardManifest):
        saved = SavedTables(folder, manifest.files)
        tables = {name: saved.table(name) for name in saved.tables}
        own_page = coverage_page if "coverage" in tables else forward_page
        files = dict(own_page.files(tables, manifest))
        return _with_fragment(files, fragment, lambda: own_page.report(tables, manifest))
    run = SavedRun.open(folder)
    return _with_fragment(dict(page.files(run)), fragment, lambda: page.report(run))


def _with_fragment(
    files: dict[str, bytes], fragment: str | None, report: Callable[[], Report]
) -> dict[str, bytes]:
    if fragment is None:
        return files
    name, write = FRAGMENTS[fragment]
    return files | {name: write(report(), files).encode(errors="replace")}


def _made(folder: Path, fragment: str | None) -> Path:
    return folder / (PAGE if fragment is None else FRAGMENTS[fragment][0])


def redraw(folder: Path, fragment: str | None = None) -> Path:
    """Draw a run's or a sweep's report again where it is. Gives the file to open."""
    files = _drawn(folder, fragment)
    manifest = read_manifest(folder)
    with locked(folder):
        Stage(Destination(folder)).check_free(files)
        manifest = manifest.with_files(sorted({*manifest.files, *files}))
        for name, content in ({MANIFEST: manifest.encoded()} | files).items():
            write_whole(folder / name, content)
    return _made(folder, fragment)


def report_elsewhere(
    folders: list[Path], destination: Destination, fragment: str | None = None
) -> Path:
    """One report, or the comparison of several runs, in a folder of its own."""
    if destination.folder.resolve() in {folder.resolve() for folder in folders}:
        raise InputError("--out must be another folder than the runs'")
    if len(folders) == 1:
        title = read_manifest(folders[0]).title
        save(destination, "report", title, [], {}, _drawn(folders[0], fragment).items())
    else:
        from backtest.reports.pages import comparison  # matplotlib is slow to import

        runs = [SavedRun.open(folder) for folder in folders]
        table = comparison.table(runs)
        files = dict(comparison.files(runs, table))
        files = _with_fragment(files, fragment, lambda: comparison.report(runs, table))
        save(destination, "comparison", "Runs compared", [], {"comparison": table}, files.items())
    return _made(destination.folder, fragment)

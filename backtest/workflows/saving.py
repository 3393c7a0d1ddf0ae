"""Saving what the smaller commands make, and drawing saved runs again."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.reports import comparison, model_risk, page, sweeps
from backtest.store.folder import Destination, Stage, locked, staged, write_whole
from backtest.store.manifest import MANIFEST, manifest, read_manifest
from backtest.store.run import SavedRun

Files = Iterable[tuple[str, bytes]]


def save(
    destination: Destination,
    kind: str,
    title: str,
    notes: list[str],
    tables: Mapping[str, pl.DataFrame],
    files: Files,
) -> None:
    with staged(destination, [f"{name}.csv" for name in tables]) as stage:
        stage.write_tables(tables, tuple(tables))
        for name, content in files:
            stage.write(name, content)
        stage.commit(manifest(kind, title, notes))


def redraw(folder: Path) -> Path:
    """Draw a run's or a sweep's figures again where they are. Gives the thing to open."""
    about = read_manifest(folder)
    if about["kind"] == "sweep":
        table = pl.read_parquet(folder / "sweep.parquet", glob=False)
        files = dict(sweeps.files(table, about["keys"], []))
        if about["keys"] == [model_risk.KEY]:
            pairs = pl.DataFrame()  # which an earlier release did not keep
            if "pairs.parquet" in about["files"]:
                pairs = pl.read_parquet(folder / "pairs.parquet", glob=False)
            files = dict(sweeps.model_risk_files(model_risk.worst_cases(table, pairs)))
    else:
        files = dict(page.files(SavedRun.open(folder)))
    with locked(folder):
        Stage(Destination(folder)).check_free(files)
        about["files"] = sorted({*about["files"], *files})
        for name, content in ({MANIFEST: Stage.encoded(about)} | files).items():
            write_whole(folder / name, content)
    return folder / ("figures" if about["kind"] == "sweep" else "report.html")


def report_elsewhere(folders: list[Path], destination: Destination) -> Path:
    """One run's report, or the comparison of several, in a folder of its own."""
    runs = [SavedRun.open(folder) for folder in folders]
    if destination.folder.resolve() in {folder.resolve() for folder in folders}:
        raise InputError("--out must be another folder than the runs'")
    if len(runs) == 1:
        save(destination, "report", runs[0].title, [], {}, page.files(runs[0]))
    else:
        table = comparison.table(runs)
        files = comparison.files(runs, table)
        save(destination, "comparison", "Runs compared", [], {"comparison": table}, files)
    return destination.folder / "report.html"

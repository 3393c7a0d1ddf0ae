"""`calibrate`: fitting a scenario's model to its quotes, and writing the result as a scenario."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.scenario.document import Document
from backtest.scenario.setup import Setup
from backtest.store import formats
from backtest.store.folder import write_whole

_FIGURES = ("losses", "intensity")  # each is a table, and the function that draws it
# Each comes after the scenario's stem and a hyphen.
_BESIDE = ("mispriced.csv", *(f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")))


def calibrated(scenario: Document) -> Setup:
    return Setup.of(scenario.set({"model.calibrate": True}))


def _with_side_files(file: Path) -> list[Path]:
    """All that may be written, since only the fit shows which of them will be."""
    return [file, *(file.with_name(f"{file.stem}-{ending}") for ending in _BESIDE)]


def _check_free(paths: Iterable[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; pass --overwrite to replace it")


def free_name(wanted: Path | None, stem: str, overwrite: bool) -> Path:
    """The file asked for; or else a name that no earlier file has taken."""
    if wanted is not None:
        wanted = wanted / f"{stem}-calibrated.toml" if wanted.is_dir() else wanted
        _check_free(_with_side_files(wanted), overwrite)
        return wanted
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (Path(f"{stem}-calibrated{suffix}.toml") for suffix in suffixes)
    return next(
        name for name in names if overwrite or not any(map(Path.exists, _with_side_files(name)))
    )


def write(setup: Setup, tables: dict[str, pl.DataFrame], file: Path, overwrite: bool) -> list[Path]:
    """The scenario, and beside it the model's figures and any list of names that do not reprice."""
    from backtest.reports.figures import (
        market_figures,  # matplotlib is slow to load
        style,  # matplotlib is slow to load
    )

    files = {file: formats.as_toml(setup.resolved(file.parent), "Calibrated to the quotes below.")}
    for table in tables.keys() & _FIGURES:
        figure = getattr(market_figures, table)(tables[table])
        for name, content in style.rendered(f"{file.stem}-{table}", figure):
            files[file.with_name(name)] = content
    if "mispriced" in tables:
        listing = formats.as_csv(tables["mispriced"]).encode()
        files[file.with_name(f"{file.stem}-mispriced.csv")] = listing
    _check_free(files, overwrite)  # again, since the fit took time
    for path, content in files.items():
        write_whole(path, content)
    return list(files)

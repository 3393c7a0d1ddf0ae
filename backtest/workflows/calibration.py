"""`calibrate`: fitting a scenario's model to its quotes, and writing the result as a scenario."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from backtest.errors import InputError
from backtest.models.common_shock.world import CommonShockWorld
from backtest.reports import formats, market_figures, style
from backtest.scenario.loading import Scenario
from backtest.scenario.setup import Setup
from backtest.workflows.folder import write_whole

_BESIDE = ("losses.png", "losses.pdf", "mispriced.csv")  # after the scenario's stem and a hyphen


def calibrated(scenario: Scenario) -> Setup:
    return Setup.of(scenario.set({"model.calibrate": True}))


def model_tables(setup: Setup) -> dict[str, pl.DataFrame]:
    """What building the world found: the fit, data faults, and a fitted loss distribution."""
    tables = dict(setup.built.tables)
    if "fit" in tables and isinstance(setup.world, CommonShockWorld):
        loss, probability = setup.world.loss_distribution(setup.context.horizon)
        tables["losses"] = pl.DataFrame({"loss": loss, "probability": probability})
    return tables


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
    """The scenario, and beside it any loss distribution and list of names that do not reprice."""
    files = {file: formats.as_toml(setup.resolved(file.parent), "Calibrated to the quotes below.")}
    if "losses" in tables:
        figure = market_figures.losses(tables["losses"])
        for name, content in style.rendered(f"{file.stem}-losses", figure):
            files[file.with_name(name)] = content
    if "mispriced" in tables:
        listing = formats.as_csv(tables["mispriced"]).encode()
        files[file.with_name(f"{file.stem}-mispriced.csv")] = listing
    _check_free(files, overwrite)  # again, since the fit took time
    for path, content in files.items():
        write_whole(path, content)
    return list(files)

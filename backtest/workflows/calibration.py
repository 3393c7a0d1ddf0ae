"""`calibrate`: fitting a scenario's model to its quotes, and writing the result as a scenario."""

import datetime
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from backtest.errors import InputError
from backtest.inputs.values import plain
from backtest.models.capabilities import Recorded
from backtest.scenario.document import Document
from backtest.scenario.setup import Setup
from backtest.store import formats
from backtest.store.folder import write_whole

if TYPE_CHECKING:
    from backtest.scenario.dated_worlds import DatedWorld

_FIGURES = ("losses", "intensity")  # each is a table, and the function that draws it
# Each comes after the scenario's stem and a hyphen.
_BESIDE = ("mispriced.csv", *(f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")))


def calibrated(
    scenario: Document, date: datetime.date | str | None = None, world: str | None = None
) -> tuple[Setup, pl.DataFrame]:
    """Return the fitted world, and its table of model against market."""
    if scenario.spec.world.can(Recorded) or date is not None or world is not None:
        fitted = _on_date(scenario, date, world)
        return fitted.setup, fitted.misfit
    setup = Setup.of(scenario.set({"model.calibrate": True}))
    return setup, setup.fit


def _on_date(
    scenario: Document, date: datetime.date | str | None, world: str | None
) -> "DatedWorld":
    """Return a world that is fitted to a history's marks on a date, by default its latest.

    `world` is a kind, or the name of one of the scenario's `[[forward.world]]` tables.
    """
    from backtest.scenario.dated_worlds import world_on  # only a history needs these
    from backtest.workflows.morning.opening import open_morning
    from backtest.workflows.morning.sheet import Asked

    with scenario.errors_prefixed():
        if not scenario.spec.world.can(Recorded):
            raise InputError(
                f'--date and --world need model.kind = "history", and this is '
                f"{scenario.spec.model.kind}"
            )
        if world is None:
            raise InputError(
                "history has no parameters to calibrate; name a world to fit to its marks, as in "
                "--world local-intensity"
            )
        tables = scenario.to_dict().get("forward", {}).get("world", [])
        named = [table for table in tables if table.get("name") == world]
        named += [table for table in tables if plain(str(table["kind"])) == plain(world)]
        keys = named[0] if named else {"kind": world}
        if plain(str(keys["kind"])) == "resampled-history":
            raise InputError(
                "resampled-history has no parameters to calibrate, and cannot stand without its "
                "files; `backtest forward` runs it from a date"
            )
    morning = open_morning(scenario, Asked(date=date or "latest"))
    fitted = world_on(morning.setup, morning.as_of, morning.book, keys, {})
    fitted.notes.extend(morning.notes)
    return fitted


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

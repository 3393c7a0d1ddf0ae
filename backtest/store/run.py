"""A saved run is its manifest and its tables. Reports need nothing else."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import polars as pl

from backtest.errors import InputError
from backtest.runtime.forking import fork_safe
from backtest.store.manifest import RunManifest, SavedStrategy, read_manifest


@fork_safe
def _read(files: list[Path]) -> pl.DataFrame:
    return pl.read_parquet(files, glob=False)


class SavedTables:
    """The tables among a folder's `files` are read when they are first asked for."""

    def __init__(self, folder: Path, files: Sequence[str]) -> None:
        self.folder = folder
        self._files = files
        self.loaded: dict[str, pl.DataFrame] = {}

    @property
    def tables(self) -> list[str]:
        tops = dict.fromkeys(name.split("/")[0] for name in self._files)
        return [top.removesuffix(".parquet") for top in tops if top.endswith(".parquet")]

    def table(self, name: str) -> pl.DataFrame:
        if name not in self.tables:
            raise InputError(f"this run has no table {name!r}; it has {', '.join(self.tables)}")
        if name not in self.loaded:
            files = [file for file in self._files if file.split("/")[0] == f"{name}.parquet"]
            try:
                self.loaded[name] = _read([self.folder / file for file in files])
            except (OSError, pl.exceptions.PolarsError) as error:
                cause = str(error).splitlines()[0]
                raise InputError(
                    f"cannot read the table {name} in {self.folder}: {cause}"
                ) from None
        return self.loaded[name]

    def saved(self, name: str) -> pl.DataFrame | None:
        """Return the table, or None if it was not saved."""
        return self.table(name) if name in self.tables else None


class SavedRun(SavedTables):
    """A saved run has tables, and a manifest that says what was run."""

    def __init__(self, folder: Path, manifest: RunManifest) -> None:
        super().__init__(folder, manifest.files)
        self.manifest = manifest

    @classmethod
    def open(cls, folder: Path) -> Self:
        manifest = read_manifest(folder)
        if not isinstance(manifest, RunManifest):
            raise InputError(f"{folder} holds the output of {manifest.kind}, not of a run")
        return cls(folder, manifest)

    @property
    def title(self) -> str:
        return self.manifest.title

    @property
    def warnings(self) -> list[str]:
        return self.manifest.warnings

    @property
    def books(self) -> list[str]:
        return [book.label for book in self.manifest.books]

    @property
    def tranches(self) -> list[str]:
        """Return what the column `tranche` holds: the tranches' labels, then the books' names."""
        return [tranche.label for tranche in self.manifest.tranches] + self.books

    @property
    def strategies(self) -> list[str]:
        return [strategy.label for strategy in self.manifest.strategies]

    @property
    def recorded_hedges(self) -> list[str]:
        """Return the labels of the strategies that replay the hedges that were really traded."""
        return [each.label for each in self.manifest.strategies if each.role == "recorded"]

    def strategy(self, label: str) -> SavedStrategy:
        """Return the terms on which the strategy with this label traded."""
        return self.manifest.strategies[self.strategies.index(label)]

    @property
    def summary(self) -> pl.DataFrame:
        return self.table("summary")

    @property
    def dates(self) -> pl.DataFrame:
        return self.table("dates")

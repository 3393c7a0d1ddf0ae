"""A saved run: its manifest and its tables. Reports need nothing else."""

from pathlib import Path
from typing import Any, Self

import polars as pl

from backtest.errors import InputError
from backtest.notes import Note, Topic
from backtest.runtime.forking import fork_safe
from backtest.store.manifest import note_records, read_manifest


@fork_safe
def _read(files: list[Path]) -> pl.DataFrame:
    return pl.read_parquet(files, glob=False)


class SavedRun:
    """Tables are read when they are first asked for."""

    def __init__(self, folder: Path, about: dict[str, Any]) -> None:
        self.folder = folder
        self.about = about
        self.loaded: dict[str, pl.DataFrame] = {}

    @classmethod
    def open(cls, folder: Path) -> Self:
        about = read_manifest(folder)
        if about["kind"] != "run":
            raise InputError(f"{folder} holds the output of {about['kind']}, not of a run")
        # What the first release did not yet write.
        about.setdefault(
            "notes", note_records([Note(Topic.UNSORTED, t) for t in about["warnings"]])
        )
        return cls(
            folder, {"recorded": about["model"] == "history", "books": [], "statistics": []} | about
        )

    @property
    def title(self) -> str:
        return str(self.about["title"])

    @property
    def warnings(self) -> list[str]:
        return list(self.about["warnings"])

    @property
    def tranches(self) -> list[str]:
        """What the column `tranche` holds: the tranches' labels, then the books' names."""
        return [entry["label"] for entry in self.about["tranches"] + self.about["books"]]

    @property
    def strategies(self) -> list[str]:
        return [entry["label"] for entry in self.about["strategies"]]

    @property
    def tables(self) -> list[str]:
        tops = dict.fromkeys(name.split("/")[0] for name in self.about["files"])
        return [top.removesuffix(".parquet") for top in tops if top.endswith(".parquet")]

    def table(self, name: str) -> pl.DataFrame:
        if name not in self.tables:
            raise InputError(f"this run has no table {name!r}; it has {', '.join(self.tables)}")
        if name not in self.loaded:
            files = [
                file for file in self.about["files"] if file.split("/")[0] == f"{name}.parquet"
            ]
            try:
                self.loaded[name] = _read([self.folder / file for file in files])
            except (OSError, pl.exceptions.PolarsError) as error:
                cause = str(error).splitlines()[0]
                raise InputError(
                    f"cannot read the table {name} in {self.folder}: {cause}"
                ) from None
        return self.loaded[name]

    def saved(self, name: str) -> pl.DataFrame | None:
        """A table that it may not have."""
        return self.table(name) if name in self.tables else None

    @property
    def summary(self) -> pl.DataFrame:
        return self.table("summary")

    @property
    def dates(self) -> pl.DataFrame:
        return self.table("dates")

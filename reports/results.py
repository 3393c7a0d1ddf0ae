"""A saved run: its manifest and its tables. Reports need nothing else."""

import json
import os
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import polars as pl

from backtest.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
MANIFEST = "run.json"


def read_manifest(folder: Path) -> dict[str, Any]:
    file = folder / MANIFEST
    if not file.is_file():
        raise InputError(f"{folder} holds no finished run: there is no {MANIFEST}")
    try:
        about = json.loads(file.read_bytes())
        version, names = int(about["format_version"]), [PurePosixPath(n) for n in about["files"]]
        if any(name.is_absolute() or ".." in name.parts for name in names) or not about["kind"]:
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} was not written by backtest, or is damaged") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}; this release reads up to {FORMAT_VERSION}"
        )
    return about


class Results:
    """The run saved in `folder`. Tables are polars frames, read when first asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._about, self._tables = read_manifest(self.folder), dict[str, pl.DataFrame]()
        if self._about["kind"] != "run":
            raise InputError(f"{folder} holds the output of {self._about['kind']}, not of a run")

    @classmethod
    def _unfinished(cls, folder: Path, about: dict[str, Any]) -> "Results":
        results = cls.__new__(cls)
        results.folder, results._about, results._tables = folder, about, {}
        return results

    def __repr__(self) -> str:
        return f"<Results of {self.title!r}: {', '.join(self.tables)}>"

    @property
    def title(self) -> str:
        return str(self._about["title"])

    @property
    def warnings(self) -> list[str]:
        return list(self._about["warnings"])

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        tops = dict.fromkeys(name.split("/")[0] for name in self._about["files"])
        return [top.removesuffix(".parquet") for top in tops if top.endswith(".parquet")]

    def table(self, name: str) -> pl.DataFrame:
        if name not in self.tables:
            raise InputError(f"this run has no table {name!r}; it has {', '.join(self.tables)}")
        if name not in self._tables:
            files = [
                each for each in self._about["files"] if each.split("/")[0] == f"{name}.parquet"
            ]
            try:
                self._tables[name] = pl.read_parquet([self.folder / f for f in files], glob=False)
            except (OSError, pl.exceptions.PolarsError) as error:
                cause = str(error).splitlines()[0]
                raise InputError(
                    f"cannot read the table {name} in {self.folder}: {cause}"
                ) from None
        return self._tables[name]

    @property
    def summary(self) -> pl.DataFrame:
        """A row a tranche and strategy."""
        return self.table("summary")

    @property
    def paths(self) -> pl.DataFrame:
        """A row a tranche, strategy and path."""
        return self.table("paths")

    @property
    def dates(self) -> pl.DataFrame:
        """A row a tranche, strategy and date."""
        return self.table("dates")

    def figures(self) -> "dict[str, Figure]":
        """The report's figures, by name."""
        from .figures import draw_all

        return draw_all(self)

    @property
    def _tranches(self) -> list[str]:
        return [each["label"] for each in self._about["tranches"]]

    @property
    def _strategies(self) -> list[str]:
        return [each["label"] for each in self._about["strategies"]]

"""A saved run as users hold it."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from backtest.runtime.forking import fork_safe
from backtest.store.manifest import MANIFEST
from backtest.store.run import SavedRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The run saved in `folder`. Tables are polars frames, read when first asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._run = SavedRun.open(self.folder)
        self._is_temporary = False

    def _own_folder(self) -> None:
        """It then lasts as long as these results do."""
        self._is_temporary = True
        weakref.finalize(self, _remove, self.folder, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        """A temporary folder goes when its process does, so its files travel with the results."""
        if not self._is_temporary:
            return Results, (self.folder.resolve(),)
        names = [*self._run.manifest.files, MANIFEST]
        return _unpacked, ({name: (self.folder / name).read_bytes() for name in names},)

    def __repr__(self) -> str:
        return f"<Results of {self.title!r}: {', '.join(self.tables)}>"

    def _repr_html_(self) -> str:
        from backtest.reports import notebook  # matplotlib is slow to import

        return notebook.html(self._run)

    @property
    def title(self) -> str:
        """The scenario's."""
        return self._run.title

    @property
    def warnings(self) -> list[str]:
        """What was assumed, left out or not met."""
        return self._run.warnings

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return self._run.tables

    def table(self, name: str) -> pl.DataFrame:
        """Any of `tables`; docs/outputs.md lists their columns."""
        return self._run.table(name)

    @property
    def summary(self) -> pl.DataFrame:
        """A row per tranche or book, and strategy."""
        return self.table("summary")

    @property
    def paths(self) -> pl.DataFrame:
        """A row per tranche or book, strategy and path."""
        return self.table("paths")

    @property
    def dates(self) -> pl.DataFrame:
        """A row per tranche or book, strategy and date."""
        return self.table("dates")

    def figures(self) -> "dict[str, Figure]":
        """The report's figures, by name."""
        return _drawn(self._run)


@fork_safe
def _drawn(run: SavedRun) -> "dict[str, Figure]":
    from backtest.reports.figures.run_figures import draw_all  # matplotlib is slow to import

    return draw_all(run)


def _remove(folder: Path, owner: int) -> None:
    """A forked process has a copy of the results, and must leave their folder to its parent."""
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _unpacked(files: dict[str, bytes]) -> Results:
    folder = Path(tempfile.mkdtemp(prefix="backtest-"))
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    results = Results(folder)
    results._own_folder()
    return results

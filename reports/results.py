"""A saved run as users hold it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from backtest.store.run import SavedRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The run saved in `folder`. Tables are polars frames, read when first asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._run = SavedRun.open(self.folder)

    def __repr__(self) -> str:
        return f"<Results of {self.title!r}: {', '.join(self.tables)}>"

    def _repr_html_(self) -> str:
        from . import notebook  # matplotlib is slow to import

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
        from .figures import draw_all  # matplotlib is slow to import

        return draw_all(self._run)

"""The totals of the P&L explain."""

import numpy as np
import polars as pl

from backtest.reports.tables import cells
from backtest.store.run import SavedRun

_NOTHING = 1e-4  # of the largest part


def totals(run: SavedRun) -> pl.DataFrame:
    """Sum the drivers over the dates of each tranche's worst path, with the cost as a gain.

    Zeros are left out.
    """
    stories = pl.DataFrame([story.model_dump() for story in run.manifest.stories])
    worst = stories.select("tranche", "path")
    table = run.table("explain").join(worst, ["tranche", "path"], "semi", maintain_order="left")
    table = table.drop("path", "time", "date", strict=False).with_columns(-pl.col("cost"))
    table = table.group_by("tranche", "strategy", maintain_order=True).sum()
    sizes = {name: np.abs(table[name].to_numpy()).max() for name in table.columns[2:-1]}
    parts = (name for name, size in sizes.items() if size > _NOTHING * max(sizes.values()))
    return table.select("tranche", "strategy", *parts, "pnl")


def shown(run: SavedRun) -> pl.DataFrame:
    table = totals(run)
    return table.with_columns(
        pl.Series(name, map(cells.percent, table[name])) for name in table.columns[2:]
    )

"""The P&L explain: its totals, and a waterfall of them."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from backtest.store.run import SavedRun

from . import cells, style

_NOTHING = 1e-4  # of the largest part


def totals(run: SavedRun) -> pl.DataFrame:
    """Over the dates of each tranche's worst path, with the cost as a gain. Zeros are left out."""
    worst = pl.DataFrame(run.about["stories"]).select("tranche", "path")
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


def waterfall(run: SavedRun) -> Figure | None:
    """Of each tranche under its best strategy that trades."""
    if "explain" not in run.tables:
        return None
    risk = pl.coalesce("daily_pnl_rms", "rmse")
    order = run.summary.sort(pl.col("turnover") == 0, risk, maintain_order=True)
    chosen = dict(order.unique("tranche", keep="first").select("tranche", "strategy").rows())
    table = totals(run).filter(pl.col("strategy") == pl.col("tranche").replace_strict(chosen))
    labels = [name.replace("_", " ") for name in table.columns[2:-1]] + ["P&L"]
    titles = [f"{tranche}: {strategy}" for tranche, strategy, *_ in table.rows()]
    gain, loss = style.COLOURS[:2]
    colours = {"gain": gain, "loss": loss, "total": style.INK}
    legend = {name: {"color": colour, "linewidth": 6} for name, colour in colours.items()}
    figure, panels = style.rows_of(titles, labels, "P&L, % of tranche notional", legend, columns=3)
    for row, axes in zip(table.rows(), panels, strict=True):
        sizes = 100 * np.array(row[2:])
        starts = np.append(np.cumsum(sizes[:-1]) - sizes[:-1], 0.0)
        shades = [*np.where(sizes[:-1] < 0, loss, gain), style.INK]
        axes.barh(range(len(labels)), sizes, 0.7, starts, color=shades)
        axes.use_sticky_edges = False
    return figure

"""The P&L explain as a waterfall."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from backtest.reports.figures import style
from backtest.reports.tables import cells
from backtest.reports.tables.explain import totals
from backtest.store.run import SavedRun


def waterfall(run: SavedRun) -> Figure | None:
    """Draw the P&L waterfall of each tranche under its best hedge, and its recorded ones."""
    if "explain" not in run.tables:
        return None
    order = cells.as_ranked(run.summary).sort(pl.col("turnover") == 0, "rmse", maintain_order=True)
    chosen = dict(order.unique("tranche", keep="first").select("tranche", "strategy").rows())
    is_best = pl.col("strategy") == pl.col("tranche").replace_strict(chosen)
    table = totals(run).filter(is_best | pl.col("strategy").is_in(run.recorded_hedges))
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

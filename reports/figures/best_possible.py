"""Figures of the best hedges under costs: the frontier, and the no-trade band."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from backtest.reports.figures import style
from backtest.reports.tables import cells
from backtest.store.run import SavedRun

_SHOWN_DEFAULTS = (0, 2, 4)


def frontier(run: SavedRun) -> Figure:
    """Every strategy against the least error that its cost could buy."""
    table = cells.before_costs(run.summary)
    best = run.table("frontier")
    looks = style.looks(run.strategies)
    line: style.Look = {"color": style.INK, "linewidth": 1.2}
    legend: dict[str, style.Look] = {key: look | {"linestyle": ""} for key, look in looks.items()}
    across = "Mean cost, % of tranche notional"
    up = "RMS error before costs, % of tranche notional"
    figure, panels = style.panels(run.tranches, across, up, legend | {"best with the index": line})
    for tranche, axes in zip(run.tranches, panels, strict=True):
        rows = table.filter(tranche=tranche)
        curve = best.filter(tranche=tranche)
        foot = style.logarithmic(axes.yaxis, 100 * pl.concat([rows["rmse"], curve["rmse"]]), 4)
        costs = np.append(curve["cost"], [rows["cost"].max()] * bool(len(curve)))
        errors = np.append(curve["rmse"], curve["rmse"][-1:])
        axes.plot(100 * np.maximum.accumulate(costs), 100 * errors, **line)
        for row, look in zip(rows.iter_rows(named=True), legend.values(), strict=True):
            error = max(100 * row["rmse"], foot)
            axes.plot(100 * row["cost"], error, markersize=7, alpha=0.85, clip_on=False, **look)
        spent = 100 * rows["cost"].to_numpy()
        if spent.max() > 10 * np.median(spent) > 0:
            style.widening(axes.xaxis, 0.0, spent.max(), float(np.median(spent)) / 2)
    return figure


def bands(run: SavedRun) -> Figure | None:
    """Draw the bands of the first cost-optimal strategy, after a few numbers of defaults."""
    if "bands" not in run.tables:
        return None
    table = run.table("bands")
    table = table.filter(strategy=table["strategy"][0])
    tranches = table["tranche"].unique(maintain_order=True).to_list()
    legend: dict[str, style.Look] = {
        f"after {count} defaults": {"color": colour, "linewidth": 6, "alpha": 0.45}
        for count, colour in zip(_SHOWN_DEFAULTS, style.COLOURS, strict=False)
    }
    up = f"Positions that {style.short(table['strategy'][0])} keeps"
    figure, panels = style.panels(tranches, "Years, with spreads at their start", up, legend)
    for tranche, axes in zip(tranches, panels, strict=True):
        own = table.filter(pl.col("defaults").is_in(_SHOWN_DEFAULTS), tranche=tranche)
        for count, look in zip(_SHOWN_DEFAULTS, legend.values(), strict=True):
            rows = own.filter(defaults=count)
            low, high = rows.select("low", "high").to_numpy().T
            axes.fill_between(
                rows["time"], low, high, color=look["color"], alpha=0.45, linewidth=0.6
            )
        # Near maturity a band may open without limit, which should not set the scale.
        edges = own.filter(pl.col("time") <= 0.6 * pl.max("time")).select("low", "high").to_numpy()
        edges = edges[np.isfinite(edges)]
        if edges.any():
            ends = np.array([edges.min(initial=0), edges.max(initial=0)])
            axes.set_ylim(*(ends + np.ptp(ends) * np.array([-0.05, 0.15])))
    return figure

"""The figures that compare a run's strategies."""

from collections.abc import Callable, Collection, Iterator

import numpy as np
import polars as pl
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backtest.accounting.measures import SOURCES
from backtest.reports.figures import best_possible, market_figures, spread_axis, style
from backtest.reports.figures.story import story
from backtest.reports.figures.style import Look
from backtest.reports.figures.waterfall import waterfall
from backtest.reports.tables import cells
from backtest.store.run import SavedRun

_OF_NOTIONAL = "% of tranche notional"
_RANGES: dict[float, Look] = {
    0.5: {"color": "#08306B", "linewidth": 12},
    0.9: {"color": "#2171B5", "linewidth": 9},
    0.99: {"color": "#6BAED6", "linewidth": 6},
    0.999: {"color": "#9ECAE1", "linewidth": 2.5},
}
_CAUSES: tuple[str, ...] = ("spread", "default", "carry", "cost")


def _legend(run: SavedRun, markers: bool) -> dict[str, Look]:
    legend = style.looks(run.strategies)
    return legend if markers else style.lines_only(legend)


def _series(
    run: SavedRun, table: pl.DataFrame, tranche: str, markers: bool = False
) -> Iterator[tuple[pl.DataFrame, Look]]:
    """A recorded strategy has rows for its own book alone."""
    for label, look in _legend(run, markers).items():
        if len(rows := table.filter(tranche=tranche, strategy=label)):
            yield rows, look


def _by_tranche(
    run: SavedRun, across: str, up: str, markers: bool = False
) -> tuple[Figure, Iterator[tuple[str, Axes]]]:
    figure, axes = style.panels(run.tranches, across, up, _legend(run, markers))
    return figure, zip(run.tranches, axes, strict=True)


def dots(table: pl.DataFrame, series: str, colour: str | None = None) -> Figure:
    """RMS errors with their 95% intervals, a cluster per tranche, a dot for each of `series`."""
    table = cells.as_ranked(table)
    tranches = table["tranche"].unique(maintain_order=True).to_list()
    legend = style.looks(table[series].unique(maintain_order=True).to_list(), colour)
    key = {label: look | {"linestyle": ""} for label, look in legend.items()}
    if table["predicted_rmse"].count():
        key["predicted if continuous"] = {
            "color": style.INK,
            "marker": "_",
            "markersize": 9,
            "linestyle": "",
        }
    across = "Tranche" if len(tranches) <= 8 else ""  # more labels are turned, and need its room
    figure, (axes,) = style.panels([""], across, f"{cells.measure(table)}, {_OF_NOTIONAL}", key)
    # A prediction of next to nothing sits at the foot, and does not stretch the scale.
    sizeable = pl.when(pl.col("predicted_rmse") > pl.col("rmse") / 100).then("predicted_rmse")
    shown = table.select("rmse", sizeable, half=pl.col("rmse") / 2)
    foot = style.logarithmic(axes.yaxis, 100 * shown.to_numpy(), 4)
    for position, (label, look) in enumerate(legend.items()):
        rows = table.filter(pl.col(series) == label)
        x = np.array([tranches.index(label) for label in rows["tranche"]]) + 0.75 * (
            (position + 0.5) / len(legend) - 0.5
        )
        y = 100 * rows["rmse"].to_numpy()
        axes.vlines(x, *style.interval(rows, axes.yaxis), color=look["color"], linewidth=1.2)
        axes.plot(x, np.maximum(y, foot), linestyle="", markersize=6, clip_on=False, **look)
        predicted = np.maximum(100 * rows["predicted_rmse"].to_numpy(), foot)
        axes.plot(x, predicted, "_", color=style.INK, markersize=9, clip_on=False)
    style.categories(axes.xaxis, tranches)
    axes.set_xlim(-0.5, len(tranches) - 0.5)
    for edge in range(1, len(tranches)):
        axes.axvline(edge - 0.5, color="#CCCCCC", linewidth=0.6)
    return figure


def comparison(run: SavedRun) -> Figure | None:
    return dots(run.summary, "strategy") if run.manifest.paths > 1 else None


def distributions(run: SavedRun) -> Figure | None:
    """Draw, for each strategy, nested bars over the errors of ever more of the paths."""
    if run.manifest.paths == 1:
        return None
    ranges = {
        share: look for share, look in _RANGES.items() if (1 - share) * run.manifest.paths >= 1
    }
    legend: dict[str, Look] = {f"{100 * share:g}% of paths": look for share, look in ranges.items()}
    legend["worst path"] = {"color": style.COLOURS[1], "marker": "x", "linestyle": ""}
    labels = run.strategies
    across = f"Hedge error, {_OF_NOTIONAL}; losses are to the left"
    figure, panels = style.rows_of(run.tranches, labels, across, legend, columns=3)
    for tranche, axes in zip(run.tranches, panels, strict=True):
        bins = run.table("distribution").filter(tranche=tranche)
        rows = run.summary.filter(tranche=tranche)  # recorded hedges are of their own book alone
        heights = [labels.index(label) for label in rows["strategy"]]
        for share, look in reversed(ranges.items()):
            ends = [_middle(bins.filter(strategy=label), share) for label in rows["strategy"]]
            axes.hlines(heights, *np.transpose(ends), **look)
        axes.plot(100 * rows["worst"], heights, **legend["worst path"])
    return figure


def _middle(bins: pl.DataFrame, share: float) -> np.ndarray:
    """The errors, in percent, between which the middle `share` of the paths lie."""
    below = bins["probability"].cum_sum().to_numpy()
    first, last = np.searchsorted(below, [(1 - share) / 2, (1 + share) / 2]).clip(0, len(below) - 1)
    return 100 * np.array([bins["low"][int(first)], bins["high"][int(last)]])


def tracking_error(run: SavedRun) -> Figure:
    table = cells.tracking_errors(run.dates, run.summary)
    single = run.manifest.paths == 1
    dated = "date" in table.columns
    up = f"{'Cumulative P&L' if single else 'RMS tracking error'}, {_OF_NOTIONAL}"
    figure, panels = _by_tranche(run, "" if dated else "Years", up)
    for tranche, axes in panels:
        for rows, look in _series(run, table, tranche):
            rows = rows if single else rows[1:]
            axes.plot(
                rows["date" if dated else "time"],
                100 * rows["mean" if single else "rmse"],
                **look,
            )
        if dated:
            style.calendar(axes.xaxis)
        if not single:
            style.logarithmic(
                axes.yaxis, 100 * table.filter(pl.col("time") > 0, tranche=tranche)["rmse"], 3
            )
    return figure


def attribution(run: SavedRun) -> Figure:
    """The sources of the risk left, or else each cause's share of it; on one path, its P&L."""
    single = run.manifest.paths == 1
    table = run.summary.with_columns(mean_cost=-pl.col("cost"))
    prefix, causes = "mean" if single else "share", _CAUSES
    if not single and cells.has_split(table):
        prefix, causes = "risk", SOURCES
        table = table.filter(pl.col("risk_default").is_not_null().any().over("strategy"))
    labels = table["strategy"].unique(maintain_order=True).to_list()
    causes = tuple(cause for cause in causes if table[f"{prefix}_{cause}"].abs().sum()) or causes
    colours = dict(zip(_CAUSES, style.COLOURS, strict=False)) | {"waiting": style.COLOURS[4]}
    legend: dict[str, Look] = {cause: {"color": colours[cause], "linewidth": 6} for cause in causes}
    if single:
        legend["total"] = {"color": style.INK, "marker": "D", "linestyle": ""}
    across = f"P&L by cause, {_OF_NOTIONAL}" if single else "Share of the mean square error, %"
    figure, axes = style.rows_of(run.tranches, labels, across, legend, columns=5)
    for tranche, axis in zip(run.tranches, axes, strict=True):
        rows = table.filter(tranche=tranche)
        heights = [labels.index(label) for label in rows["strategy"]]
        ends = np.zeros((2, len(rows)))
        for cause in causes:
            size = 100 * rows[f"{prefix}_{cause}"].fill_null(0).to_numpy()
            start = np.where(size < 0, ends[0], ends[1])
            axis.hlines(heights, start, start + size, color=legend[cause]["color"], linewidth=11)
            ends += [np.minimum(size, 0), np.maximum(size, 0)]
        if single:
            axis.plot(100 * rows["mean"], heights, **legend["total"])
    return figure


def by_defaults(run: SavedRun) -> Figure | None:
    table = run.table("by_defaults")
    if table["defaults"].n_unique() < 2:
        return None
    # Counts beyond eight are pooled in doubling bands, since each has few paths.
    band = (
        pl.when(pl.col("defaults") <= 8)
        .then("defaults")
        .otherwise(5 + pl.col("defaults").log(2).ceil())
    )
    chance = pl.col("probability")
    table = table.group_by(
        "tranche", "strategy", band.cast(pl.Int64).alias("band"), maintain_order=True
    ).agg(rmse=((chance * pl.col("rmse") ** 2).sum() / chance.sum()).sqrt())
    pooled = (table["band"] > 8).any()
    across = "Defaults by maturity" + " (pooled in doubling bands above 8)" * pooled
    figure, panels = _by_tranche(run, across, f"RMS hedge error, {_OF_NOTIONAL}", markers=True)
    for tranche, axes in panels:
        foot = style.logarithmic(axes.yaxis, 100 * table.filter(tranche=tranche)["rmse"], 4)
        for rows, look in _series(run, table, tranche, markers=True):
            y = np.maximum(100 * rows["rmse"], foot)
            axes.plot(rows["band"], y, markersize=3, linewidth=1.1, **look)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, steps=[1, 2, 4, 10]))
        axes.xaxis.set_major_formatter(
            lambda at, _: f"{at:g}" if at <= 8 else f"≤{2 ** (at - 5):g}"
        )
    return figure


def cost_and_risk(run: SavedRun) -> Figure | None:
    table = cells.as_ranked(run.summary)
    if run.manifest.paths == 1 or not table["turnover"].sum():
        return None
    if "frontier" in run.tables:
        return best_possible.frontier(run)
    paid = table["cost"].sum() > 0
    table = table.with_columns(spent=100 * pl.col("cost") if paid else pl.col("turnover"))
    across = f"Mean cost, {_OF_NOTIONAL}" if paid else "Turnover, in multiples of tranche notional"
    figure, panels = _by_tranche(run, across, f"RMS hedge error, {_OF_NOTIONAL}", markers=True)
    for tranche, axes in panels:
        foot = style.logarithmic(axes.yaxis, 100 * table.filter(tranche=tranche)["rmse"], 4)
        spent = table.filter(pl.col("spent") > 0, tranche=tranche)["spent"].to_numpy()
        if len(spent) and spent.max() > 10 * np.median(spent):
            style.widening(axes.xaxis, 0.0, spent.max(), float(np.median(spent)) / 5)
        for rows, look in _series(run, table, tranche, markers=True):
            y = np.maximum(100 * rows["rmse"], foot)
            axes.plot(rows["spent"], y, markersize=7, alpha=0.85, clip_on=False, **look)
    return figure


def ratios_by_name(run: SavedRun) -> Figure | None:
    table = run.table("positions").filter(~pl.col("reference").is_in(["index", *run.tranches]))
    if table["spread"].round(7).n_unique() < 2:
        return None
    table = table.group_by("tranche", "strategy", "reference", "spread", maintain_order=True).agg(
        pl.col("ratio").sum()
    )
    looks = style.looks(run.strategies)
    legend: dict[str, Look] = {
        label: look | {"linestyle": ""}
        for label, look in looks.items()
        if label in table["strategy"]
    }
    up = "Today's hedge, per unit of tranche notional"
    spreads, across = spread_axis.in_bp(table["spread"], "The name's spread, bp")
    table = table.with_columns(spread=spreads)
    figure, axes = style.panels(run.tranches, across, up, legend)
    for tranche, axis in zip(run.tranches, axes, strict=True):
        foot = style.logarithmic(axis.xaxis, spreads)
        for label, look in legend.items():
            rows = table.filter(tranche=tranche, strategy=label)
            axis.plot(
                np.maximum(rows["spread"], foot),
                rows["ratio"],
                markersize=3.5,
                alpha=0.75,
                **look,
            )
    return figure


def error_by_names(run: SavedRun) -> Figure | None:
    """Draw the error against the number of names in the hedge.

    It is drawn for the kind of strategy that was run with the most different numbers of names.
    """
    terms = pl.DataFrame([strategy.model_dump() for strategy in run.manifest.strategies])
    with_names = terms.filter(instruments="names")
    counts = with_names.group_by("kind", maintain_order=True).agg(pl.col("references").n_unique())
    if counts.is_empty() or (most := counts.sort("references", descending=True).row(0))[1] < 2:
        return None
    chosen = with_names.filter(kind=most[0])
    table = cells.as_ranked(run.summary).join(chosen, left_on="strategy", right_on="label")
    legend: dict[str, Look] = style.looks([most[0]])
    legend["predicted if continuous"] = {"color": style.INK, "linestyle": "--", "linewidth": 1}
    across, up = "Number of riskiest names in the hedge", f"{cells.measure(table)}, {_OF_NOTIONAL}"
    figure, axes = style.panels(run.tranches, across, up, legend)
    for tranche, axis in zip(run.tranches, axes, strict=True):
        rows = table.filter(tranche=tranche).sort("references")
        for column, look in zip(("rmse", "predicted_rmse"), legend.values(), strict=True):
            axis.plot(rows["references"], 100 * rows[column], clip_on=False, **look)
        axis.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        axis.set_ylim(bottom=0)
    return figure


def losses(run: SavedRun) -> Figure | None:
    return market_figures.losses(run.table("losses")) if "losses" in run.tables else None


def intensity(run: SavedRun) -> Figure | None:
    return market_figures.intensity(run.table("intensity")) if "intensity" in run.tables else None


_ALL: tuple[Callable[[SavedRun], Figure | None], ...] = (
    comparison,
    distributions,
    tracking_error,
    attribution,
    waterfall,
    by_defaults,
    cost_and_risk,
    best_possible.bands,
    story,
    ratios_by_name,
    error_by_names,
    losses,
    intensity,
)


@style.styled
def draw_all(run: SavedRun) -> dict[str, Figure]:
    """Those that this run has anything to show in."""
    return {draw.__name__: figure for draw in _ALL if (figure := draw(run)) is not None}


NAMES = [draw.__name__ for draw in _ALL]
FROM_LATE_TABLES = ("waterfall", "story", "cost_and_risk", "bands")


@style.styled
def rendered(run: SavedRun, names: Collection[str]) -> list[tuple[str, bytes]]:
    """The files of those that this run has anything to show in."""
    figures = {draw.__name__: draw(run) for draw in _ALL if draw.__name__ in names}
    return [
        file
        for name, figure in figures.items()
        if figure is not None
        for file in style.rendered(f"figures/{name}", figure)
    ]

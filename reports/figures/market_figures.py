"""Figures of today's market: the skew, the loss distribution, and the papers' figures."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from backtest.reports.figures import style

_BLUE, _RED = style.COLOURS[:2]
_MOST_BARS = 250


@style.styled
def skew(table: pl.DataFrame) -> Figure:
    figure, (axes,) = style.panels(
        ["Base correlation"], "Detachment, % of the pool", "Correlation, %", {}
    )
    axes.plot(100 * table["strike"], 100 * table["base_correlation"], color=_BLUE)
    quoted = table.filter("quoted")
    axes.plot(
        100 * quoted["strike"], 100 * quoted["base_correlation"], "o", color=_BLUE, clip_on=False
    )
    axes.set(xlim=(0, None), ylim=(0, 100))
    return figure


@style.styled
def losses(table: pl.DataFrame) -> Figure:
    """Negative probabilities, which a skew with arbitrage implies, are drawn in red."""
    pooled = np.arange(0, len(table), -(-len(table) // _MOST_BARS))
    loss, chance = (
        100 * table["loss"].to_numpy()[pooled],
        100 * np.add.reduceat(table["probability"].to_numpy(), pooled),
    )
    negative, width = chance < -1e-4, 0.8 * (loss[1] - loss[0] if len(loss) > 1 else 1)
    legend = {"negative: arbitrage": {"color": _RED, "linewidth": 6}} if negative.any() else {}
    titles = ["Loss distribution", "On a logarithmic scale"]
    figure, (linear, logarithmic) = style.panels(
        titles, "Pool loss by maturity, %", "Probability, %", legend
    )
    foot = style.logarithmic(logarithmic.yaxis, np.abs(chance), 7)
    for axes, heights, shown in (
        (linear, chance, np.abs(chance) > 2e-3 * chance.max()),
        (logarithmic, np.abs(chance), np.abs(chance) > foot),
    ):
        axes.bar(
            loss[shown],
            heights[shown],
            width,
            color=np.where(negative, _RED, _BLUE)[shown],
            linewidth=0,
        )
    return figure


def risk_files(tables: dict[str, pl.DataFrame]) -> Iterator[tuple[str, bytes]]:
    yield from style.rendered("figures/skew", skew(tables["skew"]))
    yield from style.rendered("figures/losses", losses(tables["losses"]))


@style.styled
def _lines(table: pl.DataFrame, title: str, across: str, up: str) -> Figure:
    """Every later column against the first."""
    legend = style.lines_only(style.in_turn(table.columns[1:]))
    figure, (axes,) = style.panels([title], across, up, legend)
    for column, look in legend.items():
        axes.plot(table[:, 0], table[column], **look)
    return figure


def kazemi_files(data: dict[str, pl.DataFrame]) -> Iterator[tuple[str, bytes]]:
    title = "One draw of the two intensities, correlation 0.8"
    yield from style.rendered(
        "figures/kazemi-1", _lines(data["intensities"], title, "Years", "Intensity per year")
    )
    title, across = "Three-year tranches, independent names", "Intensity of the second name"
    yield from style.rendered("figures/kazemi-2", _lines(data["prices"], title, across, "Price"))


@style.styled
def _name_hedges(table: pl.DataFrame) -> Figure:
    """Draw a panel for each tranche, and in it a line for each number of hedging names."""
    tranches = table["tranche"].unique(maintain_order=True).to_list()
    legend = style.in_turn(table["strategy"].unique(maintain_order=True).to_list())
    across = "Name, from the widest spread down"
    figure, panels = style.panels(tranches, across, "CDS bought per unit of tranche", legend)
    for tranche, axes in zip(tranches, panels, strict=True):
        for strategy, look in legend.items():
            rows = table.filter(tranche=tranche, strategy=strategy).sort("rank")
            axes.plot(rows["rank"], rows["ratio"], markersize=3, linewidth=1, **look)
        axes.set_xscale("log")
        axes.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
        axes.minorticks_off()
    return figure


def cousin_files(data: dict[str, pl.DataFrame]) -> Iterator[tuple[str, bytes]]:
    yield from style.rendered("figures/cousin-losses", losses(data["losses"]))
    yield from style.rendered("figures/cousin-hedges", _name_hedges(data["hedges"]))


@style.styled
def intensity(table: pl.DataFrame) -> Figure:
    """A curve for each time at which the local intensity has a knot."""
    times = (
        table["time"].unique(maintain_order=True).to_list()[:: -(-table["time"].n_unique() // 8)]
    )
    legend = style.lines_only(style.in_turn([f"{time:.3g} years" for time in times]))
    up = "Each survivor's default intensity, % per year"
    figure, (axes,) = style.panels(["Local intensity"], "Defaults so far", up, legend)
    foot = style.logarithmic(axes.yaxis, 100 * table["intensity"], 7)
    for time, look in zip(times, legend.values(), strict=False):
        rows = table.filter(time=time)
        axes.plot(rows["defaults"], np.maximum(100 * rows["intensity"], foot), **look)
    axes.set_xlim(left=0)
    return figure

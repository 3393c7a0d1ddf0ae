"""This module draws the bands into which tranche trades were sorted, and the check on them."""

import re
from collections.abc import Iterator, Mapping

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backtest.reports.figures import style

_MOST_MATURITIES = 3
_LEFT_OUT: style.Look = {"color": "0.55", "marker": "x", "linestyle": "", "markersize": 3}


def _draw_trades(axes: Axes, trades: pl.DataFrame, legend: Mapping[str, style.Look]) -> None:
    for (tranche,), rows in trades.drop_nulls("tranche").group_by("tranche"):
        axes.plot(rows["date"], 100 * rows["upfront"], **legend[tranche])
    left_out = trades.drop_nulls("left_out")
    found = 100 * trades["upfront"].drop_nulls().to_numpy()
    floor = min(1.2 * found.min(), 0.0) if len(found) else -100.0
    for reading in ("if_paid", "if_received"):
        possible = left_out.filter(100 * pl.col(reading) > floor)
        axes.plot(possible["date"], 100 * possible[reading], **_LEFT_OUT)
    axes.set_yscale("asinh", linear_width=max(-floor, 1.0))
    low, high = axes.get_ylim()
    ticks = (-20, -10, 0, 10, 20, 40, 60) if floor < -10 else (-4, -2, 0, 2, 5, 10, 20, 40)
    style.fixed_ticks(axes.yaxis, [tick for tick in ticks if low <= tick <= high])


@style.styled
def bands(trades: pl.DataFrame, gaps: pl.DataFrame) -> Figure:
    """Draw one index's most traded maturities: each one's trades, and below them its gaps."""
    counts = trades["maturity"].value_counts().sort("count", "maturity")
    maturities = counts["maturity"][-_MOST_MATURITIES:].sort().to_list()
    tranches = trades.drop_nulls("tranche").sort("attach")["tranche"].unique(maintain_order=True)
    legend = {
        label: look | {"linestyle": "", "markersize": 2.5}
        for label, look in style.in_turn(tranches.to_list()).items()
    }
    legend["left out, either sign"] = _LEFT_OUT
    titles = [f"Trades of {maturity:%B %Y}" for maturity in maturities]
    titles += ["Tranches less index"] * len(maturities)
    across = f"{trades['index'][0]}, by the day of the trade"
    figure, panels = style.panels(titles, across, "Points upfront", legend, len(maturities), 2.6)
    for maturity, above, below in zip(maturities, panels, panels[len(maturities) :], strict=False):
        _draw_trades(above, trades.filter(maturity=maturity), legend)
        own = gaps.filter(maturity=maturity)
        below.sharex(above)
        below.axhline(0, color="0.55", linewidth=0.6)
        below.plot(own["date"], 100 * own["gap"], ".", color=style.COLOURS[0])
        if own.is_empty():
            text = "No week has all four tranches"
            below.text(0.5, 0.6, text, ha="center", transform=below.transAxes)
        style.calendar(above.xaxis)
    return figure


def figures(tables: Mapping[str, pl.DataFrame]) -> dict[str, Figure]:
    """Return a figure for each index among the `tables` of an inspection, by its file's name."""
    if "trades" not in tables:
        return {}
    return {
        "bands-" + re.sub(r"\W+", "-", index).lower(): bands(
            trades, tables["gaps"].filter(index=index)
        )
        for (index,), trades in tables["trades"].group_by("index", maintain_order=True)
    }


def files(tables: Mapping[str, pl.DataFrame]) -> Iterator[tuple[str, bytes]]:
    for name, figure in figures(tables).items():
        yield from style.rendered(f"figures/{name}", figure)

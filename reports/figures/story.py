"""One path's story: its spreads, its defaults, the positions taken and the gains made."""

from matplotlib import ticker
from matplotlib.figure import Figure

from backtest.reports.figures import spread_axis, style
from backtest.store.run import SavedRun

_SPREAD = "Index spread, bp"
_DEFAULTS = "Defaults"
_POSITION = "Hedge, per unit of tranche"
_GAINS = "Hedged P&L, % of notional"


def story(run: SavedRun) -> Figure:
    """Draw the path on which a tranche's best strategy did worst.

    The tranche is the first book with recorded hedges, or else the first of all.
    """
    traded = run.summary.filter(run.summary["strategy"].is_in(run.recorded_hedges))["tranche"]
    chosen = min(run.manifest.stories, key=lambda each: each.tranche not in traded)
    table = run.table("stories").filter(path=chosen.path, tranche=chosen.tranche)
    clock = "date" if "date" in table.columns else "time"
    legend = style.lines_only(style.looks(run.strategies))
    legend = {label: look for label, look in legend.items() if label in table["strategy"]}
    alone: style.Look = {"color": style.INK, "linestyle": ":", "linewidth": 1.1}
    where = f"{style.short(chosen.tranche)} tranche"
    where += f", path {chosen.path}" * (run.manifest.paths > 1)
    across = where if clock == "date" else f"Years ({where})"
    market = table.unique("time", keep="first").sort("time")
    most_defaults = market["defaults"][-1]
    quoted = market.filter(market["index_spread"] > 0)  # a matured or wiped-out index has none
    spreads, spread_title = spread_axis.in_bp(quoted["index_spread"], _SPREAD)
    titles = [spread_title, *[_DEFAULTS] * (most_defaults > 0), _POSITION, _GAINS]
    figure, axes = style.panels(titles, across, "", legend | {"tranche alone": alone}, left=0.6)
    spread, *_, position, gains = axes
    spread.plot(quoted[clock], spreads, color=style.INK, linewidth=1.1)
    if len(quoted) and spreads.to_numpy().max() > 20 * spreads[0]:
        style.logarithmic(spread.yaxis, spreads)
    if most_defaults:
        defaults = axes[titles.index(_DEFAULTS)]
        defaults.step(market[clock], market["defaults"], where="post", color=style.INK)
        defaults.set_ylim(-0.04 * most_defaults, 1.06 * most_defaults)
        defaults.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    for label, look in legend.items():
        rows = table.filter(strategy=label)
        position.step(rows[clock][:-1], rows["position"][:-1], where="post", linewidth=1.1, **look)
        gains.plot(rows[clock], 100 * rows["error"], **look)
    gains.plot(market[clock], 100 * market["tranche_gains"], **alone)
    for axis in axes:
        axis.set_xlim(market[clock][0], market[clock][-1])
        if clock == "date":
            style.calendar(axis.xaxis)
    return figure

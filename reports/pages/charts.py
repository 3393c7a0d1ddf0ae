"""The data of the page's charts and their still figures, one for each tranche or book.

A chart is a stack of panels on one time axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from backtest.reports.figures import spread_axis
from backtest.reports.figures.colours import INK, colours_of
from backtest.reports.tables import cells, money
from backtest.store.manifest import Story
from backtest.store.run import SavedRun

Chart = dict[str, Any]

ROLLING_PERIODS = 60
_FEWEST_PERIODS = 10
_MOST_STRATEGIES = 12
_WIDEST_LINEAR = 20  # the most that a spread may multiply by on a linear axis
_TALL, _SHORT, _STRIP = 230, 140, 90


class _Denomination(NamedTuple):
    """This is the unit in which a tranche's P&L is shown."""

    scale: float
    name: str


class _Stack:
    """Stack the charts of one tranche. `table` has its rows, by strategy and time."""

    def __init__(self, run: SavedRun, tranche: str, table: pl.DataFrame, title: str) -> None:
        self._table = table
        self._colours = colours_of(run.strategies)
        self._is_dated = "date" in table.columns and run.manifest.recorded
        self._market = table.unique("time", keep="first").sort("time")
        ranked = cells.as_ranked(run.summary).filter(tranche=tranche).sort("rmse")
        best = ranked["strategy"][:_MOST_STRATEGIES].to_list()
        recorded = [own.label for own in run.manifest.strategies if own.role == "recorded"]
        self.labels = [label for label in run.strategies if label in (*best, *recorded)]
        self._title = title
        if len(self.labels) < len(ranked):
            self._title += f", for the {len(best)} best hedges"
            self._title += " and those recorded" * (len(self.labels) > len(best))
        self.note = ""
        self._panels: list[Chart] = []
        self.unit = _Denomination(100.0, "% of notional")
        if tranche in money.with_notional(run):
            currency = run.manifest.currency
            name = f"thousands of {currency}" if currency else "thousands"
            self.unit = _Denomination(ranked["notional"][0] / 1000, name)

    def _series(self, label: str, colour: str, rows: pl.DataFrame, value: pl.Expr) -> Chart:
        own = rows.select(
            "time", value.cast(pl.Float64).round_sig_figs(6).fill_nan(None).alias("y")
        )
        values = self._market.select("time").join(own, "time", "left", maintain_order="left")["y"]
        return {"label": label, "colour": colour, "values": values.to_list()}

    def of_strategies(self, title: str, value: pl.Expr, height: int, stepped: bool = False) -> None:
        """Every other line is dashed, so that one that lies on the last leaves it visible."""
        series = [
            self._series(label, self._colours[label], self._table.filter(strategy=label), value)
            | {"dashed": position > 1 and position % 2 == 1}
            for position, label in enumerate(self.labels)
        ]
        self._panels.append(
            {"title": title, "height": height, "stepped": stepped, "series": series}
        )

    def of_market(self, title: str, label: str, value: pl.Expr, is_count: bool = False) -> None:
        """What is not a count must be positive, as its axis may be logarithmic."""
        panel = {"title": title, "height": _STRIP if is_count else _SHORT}
        series = [self._series(label, INK, self._market, value)]
        known = [own for own in series[0]["values"] if own is not None]
        if not is_count and known and max(known) > _WIDEST_LINEAR * known[0]:
            panel |= {"title": f"{title}, on a logarithmic scale", "logarithmic": True}
        self._panels.append(panel | {"stepped": is_count, "whole": is_count, "series": series})

    @property
    def chart(self) -> Chart:
        x = self._market["date"].dt.epoch("s") if self._is_dated else self._market["time"].round(6)
        return {
            "title": self._title,
            "note": self.note,
            "dated": self._is_dated,
            "x": x.to_list(),
            "panels": self._panels,
        }


def _path_view(run: SavedRun, story: Story) -> Chart:
    tranche = story.tranche
    table = run.table("stories").filter(tranche=tranche, path=story.path)
    where = f": path {story.path}, on which {story.strategy} does worst"
    stack = _Stack(run, tranche, table, tranche + where * (run.manifest.paths > 1))
    unit = stack.unit
    stack.of_strategies(f"P&L so far, {unit.name}", unit.scale * pl.col("error"), _TALL)
    held = "Protection bought as a hedge, per unit of notional"
    stack.of_strategies(held, pl.col("position"), _SHORT, stepped=True)
    # An index that has matured or is wiped out has no spread.
    spread = pl.when(pl.col("index_spread") > 0).then(1e4 * pl.col("index_spread"))
    _, title = spread_axis.in_bp(table["index_spread"], "Index spread, bp")
    stack.of_market(title, "index", spread.clip(upper_bound=spread_axis.WIDEST))
    if table["defaults"].sum():
        stack.of_market("Names in default", "defaults", pl.col("defaults"), is_count=True)
    return stack.chart


def _on_history(run: SavedRun, tranche: str) -> Chart:
    table = run.dates.filter(tranche=tranche)
    if "is_quoted" not in table.columns:  # an earlier release did not say
        table = table.with_columns(is_quoted=True)
    pnl = pl.col("mean")
    squares = pnl.diff() ** 2
    rolling = squares.rolling_mean(ROLLING_PERIODS, min_samples=_FEWEST_PERIODS).clip(0).sqrt()
    table = table.with_columns(
        rolling=pl.when("is_quoted").then(rolling.over("strategy", "is_quoted"))
    )
    stack = _Stack(run, tranche, table, tranche)
    scale, unit = stack.unit
    stack.of_strategies(f"Drawdown, {unit}", scale * (pnl - pnl.clip(0).cum_max()), _TALL)
    if table["rolling"].count():
        title = f"RMS P&L over up to the last {ROLLING_PERIODS} periods between quotes, {unit}"
        stack.of_strategies(title, scale * pl.col("rolling"), _TALL)
    if not table["is_quoted"].all():
        title = "Marks: 1 where it was really quoted, and 0 where its mark was modelled"
        stack.of_market(title, "quoted", pl.col("is_quoted"), is_count=True)
    return stack.chart


def _over_paths(run: SavedRun, tranche: str) -> Chart:
    table = cells.tracking_errors(run.dates, run.summary).filter(tranche=tranche)
    stack = _Stack(run, tranche, table, tranche)
    scale, unit = stack.unit
    is_last = pl.col("time") == pl.col("time").max()
    stack.of_strategies(f"RMS tracking error, {unit}", scale * pl.col("rmse"), _TALL)
    ends = table.filter(is_last, pl.col("strategy").is_in(stack.labels))
    plain = [
        f"{cells.figure(scale * sampled)} for “{label}”"
        for label, sampled, key in ends.select("strategy", "plain_rmse", "rmse").iter_rows()
        if cells.figure(scale * sampled) != cells.figure(scale * key)
    ]
    if plain:
        stack.note = (
            "Each line ends at its hedge's key figure, which draws on the exact error before "
            "costs and so has less noise. Where costs are paid, the earlier points come from the "
            f"paths alone, which would end at {'; '.join(plain)}. The difference is noise in "
            "the paths, and no change in risk."
        )
    return stack.chart


def charts(run: SavedRun, tranches: Sequence[str]) -> dict[str, dict[str, Chart]]:
    """Return the charts by their names, and then by tranche."""
    by_name = {"path": {story.tranche: _path_view(run, story) for story in run.manifest.stories}}
    if run.manifest.paths > 1:
        by_name["time"] = {tranche: _over_paths(run, tranche) for tranche in tranches}
    elif run.manifest.recorded:
        by_name["time"] = {tranche: _on_history(run, tranche) for tranche in tranches}
    return by_name

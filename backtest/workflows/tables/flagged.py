"""What each strategy made or lost on the dates on which a faulty quote moved the marks."""

from datetime import date

import polars as pl

from backtest.inputs.values import listed
from backtest.market.cleaning import CORRELATIONS_CARRIED, HELD_BACK, LEFT_OUT
from backtest.workflows.execution.chunks import RunChunks

_ANY = "any"
_MOVE_THE_MARKS = ("spike", "infeasible curve", "new version, no default")
_FREEZE_THE_MARKS = ("gap", "not positive", "impossible price", "stale")
_LARGE_PNL = 0.05  # of notional


def _affected_dates(quality: pl.DataFrame, days: list[date]) -> pl.DataFrame:
    """A bad print moves the marks on its own dates, and a frozen quote on the date after them."""
    index_of_day = {day: number for number, day in enumerate(days)}
    rows = []
    for finding in quality.iter_rows(named=True):
        fault = finding["fault"]
        if fault not in _MOVE_THE_MARKS + _FREEZE_THE_MARKS:
            continue
        if finding["treatment"] in (CORRELATIONS_CARRIED, LEFT_OUT):  # nothing was frozen
            continue
        after = index_of_day[finding["end"]] + 1
        is_frozen = fault in _FREEZE_THE_MARKS or finding["treatment"] == HELD_BACK
        affected = (
            days[after : after + 1] if is_frozen else days[index_of_day[finding["start"]] : after]
        )
        rows += [(finding["series"], fault, day) for day in affected]
    schema = {"series": pl.String, "fault": pl.String, "date": pl.Date}
    table = pl.DataFrame(rows, schema=schema, orient="row")
    together = table.with_columns(series=pl.lit(_ANY), fault=pl.lit(_ANY))
    return pl.concat([together, table]).unique(maintain_order=True)


def flagged_pnl(parts: RunChunks, quality: pl.DataFrame) -> pl.DataFrame:
    """A row per tranche, strategy, series and fault. With windows, the P&L is their mean."""
    hedge = ["tranche", "strategy"]
    steps = pl.concat(
        frame.select(*hedge, "time", "step", pnl=pl.col("error").diff().over(hedge))
        for frame in parts.date_sums()
    )
    windows = (pl.col("step") == 0).sum().over(hedge)
    steps = parts.labelled(steps.with_columns(pl.col("pnl") / windows).drop_nulls("pnl"))
    days = list(parts.setup.built.days)
    table = (
        steps.join(_affected_dates(quality, days), on="date", maintain_order="left_right")
        .group_by(*hedge, "series", "fault", maintain_order=True)
        .agg(dates=pl.col("date").n_unique().cast(pl.Int64), pnl=pl.col("pnl").sum())
    )
    first_row = pl.int_range(pl.len()).min().over(hedge)
    return table.sort(first_row, pl.col("fault") != _ANY, -pl.col("pnl").abs(), maintain_order=True)


def large_effects(table: pl.DataFrame) -> list[str]:
    """A warning that names the quotes on which much of a result rests."""
    large = table.filter(pl.col("fault") != _ANY, pl.col("pnl").abs() > _LARGE_PNL)
    large = large.sort(pl.col("pnl").abs(), descending=True, maintain_order=True)
    if large.is_empty():
        return []
    named = [
        f"{row['pnl']:+.1%} for {row['strategy']} on {row['tranche']} "
        f"({row['fault']}, {row['series']})"
        for row in large.iter_rows(named=True)
    ]
    return [
        f"Much P&L falls on the dates of flagged quotes: {listed(named, 3)}. The table 'flagged' "
        "lists each; model.spikes and model.confirm_after hold bad prints back."
    ]

"""A sweep's figures: against its first key, one for each combination of the others;
and that of a study of model risk."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from backtest.notes import Note, Topic
from backtest.reports.figures import lettering, style
from backtest.reports.findings import model_risk
from backtest.reports.tables import cells

_MOST_FIGURES = 12


@style.styled
def against_key(table: pl.DataFrame, key: str, measure: str, fixed: str) -> Figure:
    tranches, labels = (
        table[key].unique(maintain_order=True).to_list() for key in ("tranche", "strategy")
    )
    values, legend = table[key].unique(maintain_order=True), style.looks(labels)
    across, x = key, pl.col(key).replace_strict(values, range(len(values)))
    if numeric := values.dtype.is_numeric():
        scale, unit = cells.key_unit(key)
        across += f", {unit}" if unit else ", times per year" if key.endswith("rebalance") else ""
        x = pl.col(key) * scale
    table = table.with_columns(_x=x).sort("_x", maintain_order=True)
    up = (cells.measure(table) if measure == "rmse" else "Mean cost") + ", % of tranche notional"
    figure, panels = style.panels(tranches, across + fixed, up, legend)
    for tranche, axes in zip(tranches, panels, strict=True):
        own, foot = table.filter(tranche=tranche), 0.0
        if measure == "rmse":
            foot = style.logarithmic(axes.yaxis, 100 * own["rmse"], 4)
        for label, look in legend.items():
            rows = own.filter(strategy=label)
            y = 100 * rows[measure].to_numpy()
            axes.plot(rows["_x"], np.maximum(y, foot), **look)
            if measure == "rmse":
                axes.fill_between(
                    rows["_x"],
                    *style.interval(rows, axes.yaxis),
                    color=look["color"],
                    alpha=0.15,
                    linewidth=0,
                )
        if not numeric:
            names = lettering.shortened([str(value) for value in values], 36 // len(values) + 4)
            style.categories(axes.xaxis, names)
        elif 0 < 20 * table["_x"][0] < table["_x"][-1]:
            style.logarithmic(axes.xaxis, table["_x"])
    return figure


def left_out(table: pl.DataFrame, keys: Sequence[str]) -> list[Note]:
    """Return a warning if the later keys have more combinations than are drawn."""
    count = table.select(keys[1:]).n_unique() if keys[1:] else 1
    if count <= _MOST_FIGURES:
        return []
    text = f"Drew the first {_MOST_FIGURES} of {count} combinations; the table has all."
    return [Note(Topic.METHOD, text)]


def files(table: pl.DataFrame, keys: list[str]) -> Iterator[tuple[str, bytes]]:
    table = cells.as_ranked(table)
    groups = list(table.group_by(keys[1:], maintain_order=True)) if keys[1:] else [((), table)]
    settings = {
        key: lettering.shortened([str(values[column]) for values, _ in groups])
        for column, key in enumerate(keys[1:])
    }
    for number, (_, rows) in enumerate(groups[:_MOST_FIGURES], 1):
        fixed = "".join(f"; {key} = {names[number - 1]}" for key, names in settings.items())
        for measure in ["rmse", "cost"] if rows["cost"].sum() > 0 else ["rmse"]:
            name = f"figures/{measure}" + (f"-{number}" if len(groups) > 1 else "")
            yield from style.rendered(name, against_key(rows, keys[0], measure, fixed))


def model_risk_files(worst: pl.DataFrame, money: str | None = None) -> Iterator[tuple[str, bytes]]:
    yield from style.rendered("figures/model-risk", worst_cases(worst, money))


@style.styled
def worst_cases(table: pl.DataFrame, money: str | None = None) -> Figure:
    """Draw each hedge's RMS error in each world. `money` names the unit, if they are amounts."""
    worlds = model_risk.worlds_of(table)
    tranches = table["tranche"].unique(maintain_order=True).to_list()
    labels = table["strategy"].unique(maintain_order=True).to_list()
    legend: dict[str, style.Look] = {
        name: look | {"linestyle": ""} for name, look in style.in_turn(worlds).items()
    }
    band: style.Look = {"color": "#F3E3A1", "linewidth": 9}
    key = {f"{name} world": look for name, look in legend.items()} | {
        "least worst case, or tied": band
    }
    across = f"RMS P&L, {money}" if money else "RMS hedge error, % of tranche notional"
    figure, panels = style.rows_of(tranches, labels, across, key, columns=3)
    for tranche, axes in zip(tranches, panels, strict=True):
        rows = table.filter(tranche=tranche)
        errors = (1 if money else 100) * rows.select(worlds).to_numpy()
        foot = style.logarithmic(axes.xaxis, errors, 3)
        errors = errors.clip(foot)
        axes.hlines(range(len(rows)), errors.min(axis=1), errors.max(axis=1), color="#BBBBBB")
        for column, look in enumerate(legend.values()):
            axes.plot(errors[:, column], range(len(rows)), markersize=6, clip_on=False, **look)
        for row in rows["best_set"].arg_true():
            axes.axhspan(row - 0.4, row + 0.4, color=band["color"], zorder=0)
    return figure

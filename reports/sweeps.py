"""A sweep's figures: against its first key, one for each combination of the others."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from . import cells, style

_MOST_FIGURES = 12
_MEASURES = {"rmse": "RMS hedge error", "cost": "Mean cost"}


@style.styled
def _figure(table: pl.DataFrame, key: str, measure: str, fixed: str) -> Figure:
    tranches, labels = (
        table[each].unique(maintain_order=True).to_list() for each in ("tranche", "strategy")
    )
    values, legend = table[key].unique(maintain_order=True), style.looks(labels)
    across, x = key, pl.col(key).replace_strict(values, range(len(values)))
    if numeric := values.dtype.is_numeric():
        scale, unit = cells.key_unit(key)
        across += f", {unit}" if unit else ", times per year" if key.endswith("rebalance") else ""
        x = pl.col(key) * scale
    table = table.with_columns(_x=x).sort("_x", maintain_order=True)
    up = f"{_MEASURES[measure]}, % of tranche notional"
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
                noise = style.error_bars(rows)
                axes.fill_between(
                    rows["_x"],
                    np.maximum(y - noise, foot),
                    y + noise,
                    color=look["color"],
                    alpha=0.15,
                    linewidth=0,
                )
        if not numeric:
            style.categories(
                axes.xaxis, [style.short(str(each), 36 // len(values) + 4) for each in values]
            )
        elif 0 < 20 * table["_x"][0] < table["_x"][-1]:
            style.logarithmic(axes.xaxis, table["_x"])
    return figure


def files(table: pl.DataFrame, keys: list[str], notes: list[str]) -> Iterator[tuple[str, bytes]]:
    table = cells.as_ranked(table)
    groups = list(table.group_by(keys[1:], maintain_order=True)) if keys[1:] else [((), table)]
    if len(groups) > _MOST_FIGURES:
        notes.append(
            f"Drew the first {_MOST_FIGURES} of {len(groups)} combinations; the table has all."
        )
    for number, (values, rows) in enumerate(groups[:_MOST_FIGURES], 1):
        fixed = "".join(
            f"; {key} = {style.short(str(v))}" for key, v in zip(keys[1:], values, strict=True)
        )
        for measure in _MEASURES if rows["cost"].sum() > 0 else ["rmse"]:
            name = f"figures/{measure}" + (f"-{number}" if len(groups) > 1 else "")
            yield from style.rendered(name, _figure(rows, keys[0], measure, fixed))

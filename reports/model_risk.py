"""A sweep over worlds: each hedge in each, and the one whose worst case is least."""

from collections.abc import Iterator

import polars as pl
from matplotlib.figure import Figure

from . import cells, style
from .verdict import Answer

KEY = "model"
"""A sweep of this key alone is a study of model risk."""


def worst_cases(sweep: pl.DataFrame) -> pl.DataFrame:
    """A row per tranche and strategy, with its RMS error in each world and the largest of them."""
    table = cells.as_ranked(sweep).pivot(KEY, index=["tranche", "strategy"], values="rmse")
    table = table.with_columns(worst_rmse=pl.max_horizontal(table.columns[2:]))
    return table.with_columns(least=pl.col("worst_rmse") == pl.min("worst_rmse").over("tranche"))


def shown(table: pl.DataFrame) -> pl.DataFrame:
    """`worst_cases` for people."""
    worlds = table.columns[2:-2]
    as_text = (pl.Series(each, map(cells.percent, table[each])) for each in worlds)
    return table.with_columns(as_text).drop("least")


def answers(table: pl.DataFrame) -> list[Answer]:
    worlds = table.columns[2:-2]
    return [
        Answer(
            row["tranche"],
            row["strategy"],
            f"has the least worst case: an RMS error of {cells.percent(row['worst_rmse'])} of "
            f"notional, in the {max(worlds, key=row.__getitem__)} world.",
        )
        for row in table.filter("least").iter_rows(named=True)
    ]


def files(table: pl.DataFrame) -> Iterator[tuple[str, bytes]]:
    yield from style.rendered("figures/model-risk", _figure(table))


@style.styled
def _figure(table: pl.DataFrame) -> Figure:
    worlds = table.columns[2:-2]
    tranches = table["tranche"].unique(maintain_order=True).to_list()
    labels = table["strategy"].unique(maintain_order=True).to_list()
    legend: dict[str, style.Look] = {
        name: look | {"linestyle": ""} for name, look in style.looks(worlds).items()
    }
    key = {f"{name} world": look for name, look in legend.items()}
    key["least worst case"] = {"color": "#F3E3A1", "linewidth": 9}
    across = "RMS hedge error, % of tranche notional"
    figure, panels = style.rows_of(tranches, labels, across, key, columns=3)
    for tranche, axes in zip(tranches, panels, strict=True):
        rows = table.filter(tranche=tranche)
        errors = 100 * rows.select(worlds).to_numpy()
        foot = style.logarithmic(axes.xaxis, errors, 3)
        errors = errors.clip(foot)
        axes.hlines(range(len(rows)), errors.min(axis=1), errors.max(axis=1), color="#BBBBBB")
        for column, look in enumerate(legend.values()):
            axes.plot(errors[:, column], range(len(rows)), markersize=6, clip_on=False, **look)
        for row in rows["least"].arg_true():
            axes.axhspan(row - 0.4, row + 0.4, color=key["least worst case"]["color"], zorder=0)
    return figure

"""The tables of a run forward from a date, in money and for people."""

import polars as pl

from backtest.reports.tables import money
from backtest.store.manifest import ForwardManifest

MISFIT_CAPTION = "upfronts in % of notional; P&L counts from a world's own marks, so no gap is P&L"

_ROUNDING = 1e-12  # per unit of notional

_HEADINGS = {
    "mean": "mean P&L",
    "rmse": "risk",
    "var_95": "VaR 95%",
    "var_99": "VaR 99%",
    "es_99": "ES 99%",
    "cost": "cost",
}


def horizon_in_words(years: float) -> str:
    """Return a horizon in whole months if it is that, or else in days."""
    months = 12 * years
    is_months = abs(months - round(months)) < 1e-9
    count, unit = (round(months), "month") if is_months else (round(365 * years), "day")
    return f"{count} {unit}" + ("" if count == 1 else "s")


def headline(manifest: ForwardManifest) -> str:
    """Return which book was run on, from when and how far."""
    return f"{manifest.book}: {horizon_in_words(manifest.horizon)} on from {manifest.date}"


def caption(manifest: ForwardManifest) -> str:
    """Return what the amounts of `in_money` are."""
    return (
        f"{money.caption(manifest.currency)}, ± a standard error; risk is the RMS P&L after "
        "costs, and VaR and ES are losses"
    )


def _labelled(table: pl.DataFrame, manifest: ForwardManifest) -> pl.DataFrame:
    kept = {manifest.kept: f"{manifest.kept} (keep what I hold)"}
    return table.with_columns(pl.col("strategy").replace(kept))


def in_money(forward: pl.DataFrame, manifest: ForwardManifest) -> pl.DataFrame:
    """Return each hedge's main figures in each world. One scripted path has a P&L and no risk."""

    def cell(row: dict[str, float | None], column: str) -> str:
        value, noise, notional = row[column], row.get(f"{column}_se"), row["notional"] or 1.0
        if value is None or (row["paths"] == 1 and column not in ("mean", "cost")):
            return ""
        text = money.amount(value * notional)
        # A quantile on an atom, such as the paths with no default, has only rounding for noise.
        if not noise or noise <= _ROUNDING * max(abs(value), 1.0):
            return text
        return f"{text} ± {money.amount(noise * notional)}"

    rows = forward.to_dicts()
    figures = (
        pl.Series(heading, [cell(row, column) for row in rows])
        for column, heading in _HEADINGS.items()
    )
    return _labelled(forward, manifest).select("world", "strategy", *figures)


def worst_in_money(
    worst: pl.DataFrame, worlds: list[str], manifest: ForwardManifest
) -> pl.DataFrame:
    """Return each hedge's risk in each world, and the largest, from amounts in those columns."""
    table = _labelled(money.as_amounts(worst, *worlds, "worst_rmse"), manifest)
    return table.select("strategy", *worlds, pl.col("worst_rmse").alias("in its worst world"))


def misfits(misfit: pl.DataFrame) -> pl.DataFrame:
    """Return the marks and each world's gaps to them, as upfronts in percent."""
    headings = {"market": "the mark", "model": "in the world", "gap": "the gap"}
    figures = (
        pl.Series(heading, [f"{round(100 * value, 3) + 0.0:.3f}" for value in misfit[column]])
        for column, heading in headings.items()
    )
    return misfit.select("world", "contract", *figures)


def largest_misfits(misfit: pl.DataFrame) -> pl.DataFrame:
    """Return the mark that each world is furthest from."""
    furthest = pl.all().get(pl.col("gap").abs().arg_max())
    return misfits(misfit.group_by("world", maintain_order=True).agg(furthest))

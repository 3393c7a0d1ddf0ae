"""A sweep's tables, as people read them."""

import polars as pl

from backtest.reports.tables import cells


def of_sweep(table: pl.DataFrame) -> pl.DataFrame:
    """Its keys, and the summary's main columns."""
    keys = table.columns[: table.columns.index("tranche")]
    shown = pl.concat([table.select(keys), cells.comparison(table)], how="horizontal")
    return shown.with_columns(_setting(table[key]) for key in keys)


def of_walk(table: pl.DataFrame) -> pl.DataFrame:
    """The cell that is best in hindsight is named in the summary alone."""
    keys = [name for name in table.columns if "." in name]
    table = table.with_columns(_setting(table[key]) for key in keys)
    table = cells.as_pnl(table.drop("hindsight_pnl"), "pnl")
    if "switches" in table.columns:
        return table.rename({key: key.replace("hindsight_", "best ") for key in keys})
    return table.drop(key for key in keys if key.startswith("hindsight_"))


def _setting(values: pl.Series) -> pl.Series:
    if not values.dtype.is_numeric():
        return values.cast(pl.String)
    scale, unit = cells.key_unit(values.name)
    return pl.Series(values.name, [f"{scale * value:.10g} {unit}".strip() for value in values])

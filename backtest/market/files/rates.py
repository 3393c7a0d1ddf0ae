"""This module reads files of zero rates, with a row per date and a column per tenor."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from backtest.inputs.values import UNITS
from backtest.market.data import MarketData
from backtest.market.files.headings import heading
from backtest.market.files.table import Table
from backtest.notes import Topic

_SURELY_PERCENT = 0.25  # as a decimal, no bare rate is this high
_SURELY_BP = 25.0
_RATE_WORDS = {"zero", "zeros", "yield", "ois", "sofr", "estr", "usd", "eur", "gbp", "swap", "r"}


def read_rates(tables: Sequence[Table]) -> MarketData:
    """Read continuously compounded zero rates, as quotes of the kind "rate"."""
    rates = pl.concat(map(_rates, tables))
    if rates.select("date", "tenor").is_duplicated().any():
        raise tables[0].error(f"two of the files of {tables[0].section}.file have the same date")
    return MarketData.of("a column per tenor", rates)


def _rates(table: Table) -> pl.DataFrame:
    dates = table.dates()
    tenors = {}
    for column in table.unused:
        parts = heading(table.headers[column])
        if len(parts.tenors) == 1 and not (parts.numbers or set(parts.words) - _RATE_WORDS):
            tenors[column] = parts.tenors[0]
    if dates is None or not tenors:
        raise table.error('zero rates need a Date column, and columns headed like "1Y" and "5Y"')
    if len(set(tenors.values())) < len(tenors):
        raise table.error(f"two columns have one tenor; see {table.section}.ignore_columns")
    values, own_unit = table.numbers(list(tenors))
    is_bare = np.isnan(own_unit) & ~np.isnan(values)
    unit = table.keys.unit
    if unit is None and is_bare.any():
        unit = _unit(table, np.abs(values[is_bare]).max())
    rates = table.rates(list(tenors), unit)
    for row, position in np.argwhere((rates < -0.5) | (rates >= 1))[:1]:
        column = list(tenors)[position]
        hint = f"is no interest rate; check {table.section}.unit"
        raise table.bad_cell(column, table.cells[column][row], hint)
    kept = table.settle([(day,) for day in dates], range(len(dates)))
    table.finish()
    return pl.concat(
        pl.DataFrame({"date": dates, "tenor": tenor, "kind": "rate", "level": column})[kept]
        for tenor, column in zip(tenors.values(), rates.T, strict=True)
    )


def _unit(table: Table, largest: float) -> str:
    if not _SURELY_PERCENT < largest < _SURELY_BP:
        units = " or ".join(f'"{unit}"' for unit in UNITS)
        raise table.error(
            f"rates of up to {largest:g} could be in more than one unit; set "
            f"{table.section}.unit = {units}"
        )
    table.inferred["unit"] = "percent"
    table.note(
        Topic.ASSUMPTION,
        f"took rates of up to {largest:g} to be in percent; see {table.section}.unit",
    )
    return "percent"

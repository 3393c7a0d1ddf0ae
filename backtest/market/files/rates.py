"""This module reads files of zero rates, with a row per date and a column per tenor."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from backtest.inputs.values import UNITS, listed
from backtest.market.data import MarketData
from backtest.market.files import parsing
from backtest.market.files.headings import word
from backtest.market.files.layout import DATE_WORDS, NAME_WORDS
from backtest.market.files.rate_columns import (
    are_as_the_treasurys,
    names_a_curve,
    one_curve,
    rate_column,
)
from backtest.market.files.table import Table
from backtest.notes import Topic

_SURELY_PERCENT = 0.25  # as a decimal, no bare rate is this high
_SURELY_BP = 25.0


def read_rates(tables: Sequence[Table]) -> MarketData:
    """Read continuously compounded zero rates, as quotes of the kind "rate"."""
    rates = pl.concat(map(_rates, tables))
    if rates.select("date", "tenor").is_duplicated().any():
        raise tables[0].error(f"two of the files of {tables[0].section}.file have the same date")
    if rates["level"].is_nan().all():
        raise tables[0].error("it holds no rates")
    return MarketData.of("a column per tenor", rates)


def looks_like_rates(table: Table) -> bool:
    """Return whether the headers show that the table holds interest rates."""
    if not set(NAME_WORDS).isdisjoint(map(word, table.headers)):
        return False
    has_code = any(held and held.is_code for held in map(rate_column, table.headers))
    if has_code or 2 * sum(map(names_a_curve, table.headers)) >= len(table.headers):
        return True
    # One name's spreads may be headed as the Treasury's yields are, but are larger numbers.
    if not are_as_the_treasurys(table.headers[1:]) or not parsing.readings(table.cells[0][0]):
        return False
    numbers = filter(
        None, (parsing.split_number(cell) for cells in table.cells[1:] for cell in cells)
    )
    return all(
        unit is None and (parsing.to_float(digits, table.decimal_mark) or 0.0) < _SURELY_BP
        for digits, unit in numbers
    )


def _rates(table: Table) -> pl.DataFrame:
    published = table.find("date", *DATE_WORDS, "observationdate", "timeperiod")
    dates = table.dates() if published is None else table.dates_in(published)
    found = {column: rate_column(table.headers[column]) for column in table.unused}
    curve = one_curve({column: held for column, held in found.items() if held is not None})
    tenors = {column: held.tenor for column, held in curve.items()}
    if dates is None or not tenors:
        raise table.error(
            'zero rates need a Date column, and columns headed like "1Y" and "5Y"; its columns '
            f"are {listed(table.headers)}"
        )
    if len(set(tenors.values())) < len(tenors):
        raise table.error(f"two columns have one tenor; see {table.section}.ignore_columns")
    values, own_unit = table.numbers(list(tenors))
    is_bare = np.isnan(own_unit) & ~np.isnan(values)
    unit = table.keys.unit
    if unit is None and is_bare.any():
        is_published = all(held.is_code for held in curve.values())
        unit = _unit(table, np.abs(values[is_bare]).max(), is_published)
    rates = table.rates(list(tenors), unit)
    for row, position in np.argwhere((rates < -0.5) | (rates >= 1))[:1]:
        column = list(tenors)[position]
        hint = f"is no interest rate; check {table.section}.unit"
        raise table.bad_cell(column, table.cells[column][row], hint)
    headers = [table.headers[column] for column in curve]
    par = [table.headers[column] for column, held in curve.items() if held.is_par]
    if are_as_the_treasurys(headers):
        par = headers
    if par:
        table.note(
            Topic.ASSUMPTION,
            f"the column(s) {listed(par)} are headed as par yields, and are taken as zero rates; "
            "they are not bootstrapped",
        )
    kept = table.settle([(day,) for day in dates], range(len(dates)))
    table.finish()
    return pl.concat(
        pl.DataFrame({"date": dates, "tenor": tenor, "kind": "rate", "level": column})[kept]
        for tenor, column in zip(tenors.values(), rates.T, strict=True)
    )


def _unit(table: Table, largest: float, is_published: bool) -> str:
    """Return the unit of bare rates. Publishers give percent, however low the rates are."""
    if largest >= _SURELY_BP or (largest <= _SURELY_PERCENT and not is_published):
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

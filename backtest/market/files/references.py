"""This module tells whether the reference of a tranche's quote is a spread or a price.

A header such as "Ref" does not say. Such a level is a price if it lies near the index's price of
the same date, in any of the files, and no nearer to the index's spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.market.files.quote_columns import SidedColumn
from backtest.market.files.table import Table
from backtest.notes import Topic

_NEAR_PRICE = 4.0  # points
_LEVELS = {"day": pl.Int32, "family": pl.String, "kind": pl.String, "level": pl.Float64}


class QuoteTable(NamedTuple):
    """This class holds a table, with each row's date and contract, and what each column holds."""

    table: Table
    rows: pl.DataFrame
    by_row: bool  # whether the rows have strikes
    columns: list[SidedColumn]
    is_guess: bool  # whether the form of some quotes had to be inferred


def _as_written(quoted: QuoteTable, entry: SidedColumn) -> pl.DataFrame:
    """Return a column's numbers, with the `_LEVELS` and the strikes of each row."""
    what, _, column = entry
    return quoted.rows.select(
        "attach",
        "detach",
        day=pl.col("date").cast(pl.Int32).fill_null(0),
        family=pl.lit(what.parts.family, pl.String).fill_null(pl.col("family")),
        kind=pl.lit(what.kind),
        level=pl.Series(quoted.table.numbers([column])[0][:, 0]),
    )


def index_levels(tables: Sequence[QuoteTable]) -> pl.DataFrame:
    """Return the index's prices and spreads as they are written, with the columns `_LEVELS`."""
    is_index = pl.col("attach").is_null() | ((pl.col("attach") == 0) & (pl.col("detach") == 1))
    frames = [pl.DataFrame(schema=_LEVELS)]
    for quoted in tables:
        for entry in quoted.columns:
            what = entry[0]
            may_be_index = what.is_index or (quoted.by_row and not what.parts.numbers)
            if what.kind in ("price", "spread") and may_be_index:
                levels = _as_written(quoted, entry).filter(is_index | what.is_index)
                frames.append(levels.select(list(_LEVELS)))
    return pl.concat(frames).filter(pl.col("level").is_not_nan())


def _gap(references: pl.DataFrame, index: pl.DataFrame) -> float:
    """Return the median distance of the references from the index on the nearest date."""
    if index.is_empty():
        return np.inf
    days = index.select("day", nearest="day").unique().sort("day")
    dated = references.with_row_index().sort("day").join_asof(days, on="day", strategy="nearest")
    pairs = dated.join(index, left_on="nearest", right_on="day", suffix="_of_index")
    gaps = pairs.group_by("index").agg((pl.col("level") - pl.col("level_of_index")).abs().min())
    return float(np.median(gaps["level"].to_numpy()))


def _are_prices(references: pl.DataFrame, index: pl.DataFrame) -> pl.Series:
    """Return, for each row, whether its reference is a price. Each index is judged on its own."""
    are_prices = pl.repeat(False, len(references), eager=True)
    given = references.filter(pl.col("level").is_not_nan())
    for (family,), own in given.group_by("family"):
        alike = index
        if family is not None:
            alike = index.filter(pl.col("family").fill_null(family) == family)
        from_price = _gap(own, alike.filter(kind="price"))
        if from_price < _NEAR_PRICE and from_price <= _gap(own, alike.filter(kind="spread")):
            are_prices |= references["family"].eq_missing(family)
    return are_prices


def with_references_settled(quoted: QuoteTable, index: pl.DataFrame) -> QuoteTable:
    """Return the table with the kind "reference_price" for its references that are prices."""
    table = quoted.table
    columns = []
    for what, side, column in quoted.columns:
        if what.kind != "reference" or _says_spread(table, column):
            columns.append((what, side, column))
            continue
        references = _as_written(quoted, (what, side, column))
        are_prices = _are_prices(references, index)
        are_spreads = ~are_prices & references["level"].is_not_nan()
        if not are_prices.any():
            columns.append((what, side, column))
            continue
        table.note(
            Topic.ASSUMPTION,
            f"took the column {table.headers[column]!r} for prices, as the index's are; if it "
            'holds spreads, head it "Ref (bp)"',
        )
        for kind, flags in (("reference_price", are_prices), ("reference", are_spreads)):
            if flags.any():
                part = table.part_of(column, flags.to_list())
                columns.append((what._replace(kind=kind), side, part))
    return quoted._replace(columns=columns)


def _says_spread(table: Table, column: int) -> bool:
    """Return whether the header or the cells say so. Percent and points may be a price's units."""
    _, own_unit = table.numbers([column])
    return "spread" in table.headings[column].kinds or bool((own_unit == 1e4).any())

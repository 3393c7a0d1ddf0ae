"""This package reads files of trades, as desks write them.

Each row is read as its writer meant it, or else an error names the row and the cause.
"""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from backtest.inputs.values import listed
from backtest.market.files.table import Table
from backtest.market.files.trades import amounts, columns, levels, standing, terms
from backtest.notes import Topic

_SCHEMA = {
    "date": pl.Date,
    "contract": pl.String,
    "bought": pl.Float64,
    "maturity": pl.Date,
    "tenor": pl.Float64,
    "coupon": pl.Float64,
    "upfront": pl.Float64,
    "spread": pl.Float64,
    "source": pl.String,
    "family": pl.String,
    "series": pl.Int64,
    "version": pl.Int64,
    "attach": pl.Float64,
    "detach": pl.Float64,
    "currency": pl.String,
    "cash": pl.Float64,
    "cash_sign": pl.Float64,
    "factor": pl.Float64,
    "reference": pl.Float64,
    "level_header": pl.String,
}
_OTHER_DATES = re.compile(
    "settle|effective|value|start|end|matur|expir|terminat|pay|accru|step|entry|book|report"
)


class Blotter(NamedTuple):
    """This holds the trades that stand, and the reason for each other row by its source."""

    trades: pl.DataFrame
    left_out: dict[str, str]


def read_trades(tables: Sequence[Table], undated: date | None = None) -> pl.DataFrame:
    """Return a row for each trade that stands, in order of date.

    `bought` is the notional of protection, in money. A price is held as its `upfront`. `contract`
    is the label as written, and the other terms are those that columns state. `cash` is never
    negative, and `cash_sign` is +1 if the file says that the holder paid it. `reference` is the
    index level as written. Whatever a row does not state is null. A file may lack dates if
    the day of `undated` trades is given.
    """
    return read_blotter(tables, undated).trades


def read_blotter(tables: Sequence[Table], undated: date | None = None) -> Blotter:
    """Return the trades as `read_trades` does, with the rows that were cancelled or amended."""
    reasons = standing.left_out(tables)
    frames = [pl.DataFrame(schema=_SCHEMA)]
    for table in tables:
        if gone := [entry.row for entry in reasons if entry.table is table]:
            table.note(Topic.BOOKING, f"left out the cancelled or amended row(s) {listed(gone)}")
            table.leave_out_rows(set(gone))
        if table.rows:
            frames.append(_trades(table, undated))
    trades = pl.concat(frames).sort("date", maintain_order=True)
    return Blotter(trades, {entry.source: reason for entry, reason in reasons.items()})


def looks_like_trades(table: Table) -> bool:
    """Return whether a table has sides, or trade dates, or dated notionals of contracts."""
    if columns.headed(table, columns.TRADE_DATES[1:]):
        return True
    has_notional = any(
        columns.name_of(header).startswith(columns.NOTIONALS) for header in table.headers
    )
    has_sides = any(all(map(amounts.is_side, set(cells))) for cells in table.cells)
    is_dated = columns.headed(table, (*columns.TRADE_DATES, *columns.PLAIN_DATES))
    of_contracts = columns.headed(table, ("contract", "instrument", *columns.SIDES))
    return has_notional and bool(has_sides or (is_dated and of_contracts))


def _dates(table: Table, undated: date | None) -> list[date]:
    """Return the trade dates. A date of settlement, or the like, is never taken for one."""
    column = columns.find(table, "date", *columns.TRADE_DATES, *columns.PLAIN_DATES)
    if column is not None:
        return table.dates_in(column)
    if undated is not None:
        return [undated] * len(table.rows)
    is_other = any(_OTHER_DATES.search(header.casefold()) for header in table.headers[:1])
    dates = None if is_other else table.dates()
    if dates is None:
        raise columns.missing(table, "date")
    return dates


def _trades(table: Table, undated: date | None) -> pl.DataFrame:
    dates = _dates(table, undated)
    money = amounts.read_amounts(table)
    labels, identities = terms.read_terms(table)
    done_at = levels.read_levels(table)
    trades = {
        "date": dates,
        "contract": labels,
        **money._asdict(),
        **done_at._asdict(),
        "source": table.sources(pl.int_range(len(dates), eager=True)),
        "attach": [own.strikes and own.strikes[0] for own in identities],
        "detach": [own.strikes and own.strikes[1] for own in identities],
        "factor": levels.read_factors(table),
        "reference": levels.read_references(table),
    }
    for term in ("maturity", "tenor", "family", "series", "version"):
        trades[term] = [getattr(own, term) for own in identities]
    is_by_cash = ~np.isnan(money.cash) & np.isnan(done_at.upfront) & np.isnan(done_at.spread)
    for column in columns.headed(table, ("accrued", "accruedinterest", "accruedcoupon")):
        if is_by_cash.any() and any("upfront" in h.casefold() for h in table.headers):
            cell = table.cells[column][is_by_cash.argmax()]
            cause = "may or may not be within the upfront's cash, which is read as net of it"
            raise columns.not_understood(table, column, cell, cause)
    columns.refuse_unread(table)
    table.finish()
    return pl.DataFrame({name: trades[name] for name in _SCHEMA}, schema=_SCHEMA).fill_nan(None)

"""Files of trades, as desks write them."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from backtest.arrays import Array
from backtest.inputs.values import tenor_years
from backtest.market.files import parsing
from backtest.market.files.headings import word
from backtest.market.files.keys import TradesKeys
from backtest.market.files.sides import in_decimals
from backtest.market.files.table import Table
from backtest.notes import Topic

_BUYS = {"buy", "b", "bought", "buyer", "buys", "bot", "long", "l"}
_SELLS = {"sell", "s", "sold", "seller", "sells", "sld", "short"}
_OF_PREMIUM = {"pay": 1, "payer": 1, "receive": -1, "receiver": -1, "rec": -1}
_OF_PROTECTION = {"protection": 1, "prot": 1, "risk": -1, "credit": -1}
_MULTIPLES = {
    **dict.fromkeys(("k", "thousand", "000s"), 1e3),
    **dict.fromkeys(("m", "mm", "mn", "mio", "mil", "mln", "million", "millions"), 1e6),
    **dict.fromkeys(("b", "bn", "billion"), 1e9),
}
_CURRENCY = re.compile(r"[$€£¥]|\b(usd|eur|gbp|jpy|chf)(?![a-z])")
_AMOUNT = re.compile(r"(.*\d)\s*([a-z]*)")
_OPTIONAL = {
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
_PRICES = ("upfront", "spread", "price")


def read_trades(tables: Sequence[Table]) -> pl.DataFrame:
    """A row per trade, in order of date.

    `bought` is the notional of protection. A price is held as its `upfront`. A maturity is in
    `maturity` if it is a date, and in `tenor` if it is a number of years.
    """
    return pl.concat(map(_trades, tables)).sort("date", maintain_order=True)


def _needed(table: Table, role: str, *words: str) -> int:
    column = table.find(role, *words)
    if column is None:
        raise table.error(
            f"found no column {role.capitalize()}; head it so, "
            f"or set {table.section}.columns.{role}"
        )
    return column


def _trades(table: Table) -> pl.DataFrame:
    dates = table.dates()
    if dates is None:
        raise table.error(f"found no column Date; head it so, or set {table.section}.columns.date")
    contract = _needed(table, "contract", "contract", "instrument", "tranche", "reference", "name")
    sides = _sides(table, _needed(table, "side", "side", "buysell", "bs", "direction"))
    headers = (word(header) for header in table.headers)
    notionals = _notionals(
        table,
        _needed(
            table,
            "notional",
            "notional",
            *(h for h in headers if h.startswith("notional")),
            "size",
            "amount",
        ),
    )
    maturities, tenors = _maturities(table)
    columns = {"coupon": table.find("coupon", "coupon", "running", "runningcoupon", "fixedrate")}
    columns |= {kind: table.find(kind, kind) for kind in _PRICES}
    values = in_decimals(table, {at: kind for kind, at in columns.items() if at is not None})
    blank = np.full(len(dates), np.nan)
    coupon, upfront, spread, price = (
        blank if column is None else values[column] for column in columns.values()
    )
    for row in np.flatnonzero((~np.isnan([upfront, spread, price])).sum(axis=0) > 1)[:1]:
        raise table.error(f"row {table.rows[row]} has more than one of Upfront, Spread and Price")
    table.finish()
    trades = {
        "date": dates,
        "contract": table.texts(contract),
        "bought": sides * notionals,
        "maturity": pl.Series(maturities, dtype=pl.Date),
        "tenor": pl.Series(tenors, dtype=pl.Float64),
        "coupon": coupon,
        "upfront": np.where(np.isnan(upfront), price, upfront),
        "spread": spread,
        "source": table.sources(pl.int_range(len(dates), eager=True)),
    }
    blanks = (pl.lit(None, kind).alias(name) for name, kind in _OPTIONAL.items())
    return pl.DataFrame(trades).fill_nan(None).with_columns(blanks)


def _sides(table: Table, column: int) -> Array:
    """+1 where protection was bought, and −1 where it was sold."""
    assert isinstance(table.keys, TradesKeys)
    usual = _OF_PROTECTION[table.keys.sides]
    known = {}
    for cell in dict.fromkeys(table.cells[column]):
        words = set(re.findall("[a-z]+", cell.casefold())) - {"of", "cds"}
        objects = [_OF_PROTECTION[name] for name in words & _OF_PROTECTION.keys()]
        verb = "".join(words - _OF_PROTECTION.keys())
        if verb in _OF_PREMIUM and not objects:
            known[cell] = _OF_PREMIUM[verb]
        elif verb in _BUYS | _SELLS and len(set(objects)) < 2:
            known[cell] = (1 if verb in _BUYS else -1) * next(iter(objects), usual)
        else:
            raise table.bad_cell(column, cell, 'is not a side like "Buy" or "Sell protection"')
        if verb in ("long", "short") and not objects and not table.keys.given("sides"):
            table.note(
                Topic.ASSUMPTION,
                f"took Long and Short to be of protection; see {table.section}.sides",
            )
    return np.array([known[cell] for cell in table.cells[column]], dtype=float)


def _notionals(table: Table, column: int) -> Array:
    in_header = re.findall(r"\w+", table.headers[column].casefold().replace("_", " "))[1:]
    usual = next((_MULTIPLES[unit] for unit in in_header if unit in _MULTIPLES), 1.0)
    known = {}
    for cell in dict.fromkeys(table.cells[column]):
        match = _AMOUNT.fullmatch(_CURRENCY.sub("", cell.casefold()).strip())
        parts = None if match is None else parsing.split_number(match[1])
        size = None if parts is None else _size(table, parts[0])
        if match is None or size is None or (match[2] and match[2] not in _MULTIPLES):
            raise table.bad_cell(column, cell, 'is not a notional like "10mm" or "10,000,000"')
        if size <= 0:
            raise table.bad_cell(column, cell, "must be above zero; the column Side has its sign")
        known[cell] = size * _MULTIPLES.get(match[2], usual)
    return np.array([known[cell] for cell in table.cells[column]])


def _size(table: Table, digits: str) -> float | None:
    """Nobody writes a notional to three decimals of zero, so those are thousands."""
    if re.fullmatch(r"[1-9]\d{0,2},000", digits):
        return parsing.to_float(digits, ".")
    readings = {parsing.to_float(digits, mark) for mark in ".,"} - {None}
    return readings.pop() if len(readings) == 1 else parsing.to_float(digits, table.decimal_mark)


def _maturities(table: Table) -> tuple[list[date | None], list[float | None]]:
    column = table.find("maturity", "maturity", "maturitydate", "expiry", "tenor")
    if column is None:
        return [None] * len(table.rows), [None] * len(table.rows)
    cells = table.cells[column]
    tenors = [
        tenor_years(cell) or (tenor_years(cell + "y") if len(cell) < 3 else None) for cell in cells
    ]
    is_date = [
        not (tenor or parsing.is_missing(cell)) for cell, tenor in zip(cells, tenors, strict=True)
    ]
    days = table.days_of(table.part_of(column, is_date))
    return [days[cell] if flag else None for cell, flag in zip(cells, is_date, strict=True)], tenors

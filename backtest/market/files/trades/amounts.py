"""This module reads a blotter's sides, notionals, cash and currencies."""

import re
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.market.files import parsing
from backtest.market.files.keys import TradesKeys
from backtest.market.files.table import Table
from backtest.market.files.trades import columns
from backtest.market.files.trades.columns import MULTIPLES, split_currency
from backtest.notes import Topic

_BUYS = {"buy", "b", "bought", "buyer", "buys", "bot", "long", "l"}
_SELLS = {"sell", "s", "sold", "seller", "sells", "sld", "short"}
_OF_PREMIUM = {"pay": 1, "payer": 1, "receive": -1, "receiver": -1, "rec": -1}
_OF_CASH = {
    **_OF_PREMIUM,
    **dict.fromkeys(("paid", "pays", "p", "out"), 1),
    **dict.fromkeys(("received", "receives", "r", "rcv", "in"), -1),
}
_OF_PROTECTION = {"protection": 1, "prot": 1, "risk": -1, "credit": -1}
_AMOUNT = re.compile(r"(.*\d)\s*([a-z]*)")
_NOTIONAL = re.compile(
    r"(original|orig|initial|traded?|signed)?(notional|nominal)"
    r"(amount|amt|value|size|traded|original|local|ccy|leg1|of|signed|k|mm?|mn|bn)*"
)
_CASH = (
    *("cash", "cashamount", "cashpaid", "cashreceived", "netcash", "cashsettlement"),
    *("cashsettlementamount", "settlementamount", "settleamount", "netamount", "netmoney"),
    *("premiumamount", "upfrontamount", "upfrontamt", "upfrontcash", "cashupfront", "upfrontfee"),
    *("upfrontpayment", "initialpayment", "paymentamount", "consideration", "proceeds"),
)
_PAY_OR_RECEIVE = ("payreceive", "payrec", "payrcv")
_CASH_DIRECTIONS = (
    *(f"{of}direction" for of in ("premium", "cash", "upfront", "payment", "fee", "settlement")),
    *(of + way for of in ("premium", "cash", "upfront", "") for way in _PAY_OR_RECEIVE),
)
_CURRENCIES = [
    of + currency
    for of in (
        "",
        "notional",
        "trade",
        "deal",
        "settlement",
        "settle",
        "premium",
        "cash",
        "upfront",
    )
    for currency in ("currency", "ccy", "curr", "cur", "crncy")
]
_UNITS = ("notionalunit", "notionalunits", "sizeunit", "unit", "units", "multiplier", "scale")


class Amounts(NamedTuple):
    """Each field has shape (rows,), and is NaN or None where a row does not state it."""

    bought: Array
    cash: Array
    cash_sign: Array
    currency: list[str | None]


def read_amounts(table: Table) -> Amounts:
    """Return each row's notional of protection bought, its cash, and their currency."""
    currencies: list[set[str]] = [set() for _ in table.rows]
    for column in columns.headed(table, _CURRENCIES):
        for own, cell in zip(currencies, columns.filled(table, column), strict=True):
            rest, codes = split_currency(re.sub(r"(?i)^euros?$", "EUR", cell))
            if rest.strip() and not re.fullmatch("[A-Za-z]{3}", cell):
                raise columns.not_understood(table, column, cell, 'is not a currency like "USD"')
            own |= codes or {cell.upper()} - {""}
        columns.take(table, column)
    bought = _bought(table, currencies)
    cash, cash_sign = _cash(table, currencies)
    for row, own in zip(table.rows, currencies, strict=True):
        if len(own) > 1:
            raise table.error(f"row {row} is in both {' and '.join(sorted(own))}")
    return Amounts(bought, cash, cash_sign, [min(own, default=None) for own in currencies])


def is_side(cell: str) -> bool:
    return _verb_and_objects(cell)[0] in {*_BUYS, *_SELLS, *_OF_PREMIUM}


def _verb_and_objects(cell: str) -> tuple[str, set[int]]:
    words = set(re.findall("[a-z]+", cell.casefold())) - {"of", "cds"}
    objects = {_OF_PROTECTION[name] for name in words & _OF_PROTECTION.keys()}
    return "".join(words - _OF_PROTECTION.keys()), objects


def _bought(table: Table, currencies: list[set[str]]) -> Array:
    assert isinstance(table.keys, TradesKeys)
    names = filter(_NOTIONAL.fullmatch, map(columns.name_of, table.headers))
    column = columns.find(
        table, "notional", *dict.fromkeys(("notional", *names, *columns.NOTIONALS))
    )
    if column is None:
        raise columns.missing(table, "notional")
    what = 'is not a notional like "10mm" or "10,000,000"'
    notionals = _money(table, column, _units(table), currencies, what)
    for row in np.flatnonzero(np.isnan(notionals) | (notionals == 0)):
        cause = what if np.isnan(notionals[row]) else "must be above zero"
        raise table.bad_cell(column, table.cells[column][row], cause)
    side = _side_column(table)
    if side is None:
        if not table.keys.given("sides"):
            if (notionals > 0).all():
                raise columns.missing(table, "side")
            table.note(
                Topic.ASSUMPTION,
                f"took a positive notional to buy protection; see {table.section}.sides",
            )
        return notionals * _OF_PROTECTION[table.keys.sides]
    sides = _sides(table, side)
    if (np.sign(notionals) != sides * _OF_PROTECTION[table.keys.sides]).any():
        for row in np.flatnonzero(notionals < 0):
            cause = "must be above zero; the column Side has its sign"
            raise table.bad_cell(column, table.cells[column][row], cause)
    return sides * np.abs(notionals)


def _side_column(table: Table) -> int | None:
    """Return the column headed as a side, or else the only one that holds nothing but sides."""
    column = columns.find(table, "side", *columns.SIDES)
    if column is not None:
        return column
    of_cash = set(_CASH_DIRECTIONS) - set(_PAY_OR_RECEIVE)
    sided = [
        column
        for column in columns.readable(table)
        if all(is_side(cell) and len(cell) > 1 for cell in set(table.cells[column]))
        and columns.name_of(table.headers[column]) not in of_cash
        and not re.search("counterparty|cpty|client|dealer", table.headers[column].casefold())
    ]
    return columns.take(table, sided[0]) if len(sided) == 1 else None


def _sides(table: Table, column: int) -> Array:
    """Return +1 where protection was bought, and −1 where it was sold."""
    assert isinstance(table.keys, TradesKeys)
    in_header = _verb_and_objects(table.headers[column])[1]
    usual = next(iter(in_header), _OF_PROTECTION[table.keys.sides])
    known = {}
    for cell in dict.fromkeys(table.cells[column]):
        verb, objects = _verb_and_objects(cell)
        if verb in _OF_PREMIUM and not objects:
            known[cell] = _OF_PREMIUM[verb]
        elif verb in _BUYS | _SELLS and len(objects) < 2:
            known[cell] = (1 if verb in _BUYS else -1) * next(iter(objects), usual)
        else:
            raise table.bad_cell(column, cell, 'is not a side like "Buy" or "Sell protection"')
        if verb in ("long", "short") and not (objects or in_header or table.keys.given("sides")):
            table.note(
                Topic.ASSUMPTION,
                f"took Long and Short to be of protection; see {table.section}.sides",
            )
    return np.array([known[cell] for cell in table.cells[column]], dtype=float)


def _multiple(text: str) -> float | None:
    """Return the multiple that a header or a unit names, as "USD mm" and "(000s)" do."""
    named = (MULTIPLES.get(part) for part in columns.spaced(text).split())
    joined = re.fullmatch(r"notional(k|mm?|mn|bn)", text.casefold())
    return MULTIPLES[joined[1]] if joined else next(filter(None, named), None)


def _units(table: Table) -> list[str]:
    """Return the cells of the column that gives each notional's unit, if there is one."""
    for column in columns.headed(table, _UNITS):
        cells = columns.filled(table, column)
        if any(map(_multiple, cells)):
            for cell in cells:
                if not _multiple(cell) and columns.spaced(cell) not in ("", "1", "units", "ones"):
                    raise columns.not_understood(table, column, cell, 'is not a unit like "mm"')
            columns.take(table, column)
            return cells
    return columns.filled(table, None)


def _money(
    table: Table, column: int, units: list[str], currencies: list[set[str]], what: str
) -> Array:
    """Return a column's signed amounts, and add the currencies that it names to each row's.

    A unit in the cell comes before the row's unit, and that before the header's.
    """
    header = table.headers[column]
    usual = _multiple(header) or 1.0
    header_codes = split_currency(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))[1]
    amounts = np.full(len(table.rows), np.nan)
    for row, (cell, unit) in enumerate(zip(columns.filled(table, column), units, strict=True)):
        if not cell:
            continue
        text, codes = split_currency(cell)
        match = _AMOUNT.fullmatch(re.sub(r"^\((.*)\)$", r"-\1", text.strip()).strip())
        parts = None if match is None else parsing.split_number(match[1])
        size = None if parts is None else _size(table, parts[0])
        if match is None or size is None or (match[2] and match[2] not in MULTIPLES):
            raise table.bad_cell(column, cell, what)
        of_row = (_multiple(unit) or 1.0) if unit else usual
        amounts[row] = size * MULTIPLES.get(match[2], of_row)
        currencies[row] |= (codes or header_codes) | split_currency(unit)[1]
    return amounts


def _size(table: Table, digits: str) -> float | None:
    """Nobody writes a notional to three decimals of zero, so those are thousands."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},000", digits):
        return parsing.to_float(digits, ".")
    readings = {parsing.to_float(digits, mark) for mark in ".,"} - {None}
    return readings.pop() if len(readings) == 1 else parsing.to_float(digits, table.decimal_mark)


def _cash(table: Table, currencies: list[set[str]]) -> tuple[Array, Array]:
    """Return the cash that changed hands, and +1 where the holder is said to have paid it."""
    signs = np.full(len(table.rows), np.nan)
    column = columns.find(table, "cash", *_CASH)
    for other in columns.headed(table, ("upfront", "premium")) if column is None else ():
        if any(split_currency(text)[1] for text in (table.headers[other], *table.cells[other])):
            column = columns.take(table, other)
            break
    if column is None:
        return signs, signs
    cash = _money(table, column, columns.filled(table, None), currencies, "is not an amount")
    in_header = columns.name_of(table.headers[column]).removeprefix("cash")
    if in_header in _OF_CASH:
        signs = _OF_CASH[in_header] * np.sign(cash)
    if (direction := columns.find(table, "cash_direction", *_CASH_DIRECTIONS)) is not None:
        for row, cell in enumerate(columns.filled(table, direction)):
            if cell and cell.casefold() not in _OF_CASH:
                raise columns.not_understood(table, direction, cell, 'is not "Pay" or "Receive"')
            signs[row] = _OF_CASH.get(cell.casefold(), signs[row])
    return np.abs(cash), np.where(np.abs(cash) > 0, signs, np.nan)

"""This module finds a blotter's columns, and stops at an unread one that could change a trade."""

import re
from collections.abc import Collection

from backtest.errors import InputError
from backtest.market.files import parsing
from backtest.market.files.headings import without_unit, word
from backtest.market.files.table import Table

MULTIPLES = {
    **dict.fromkeys(("k", "thousand", "thousands", "ths", "000", "000s", "1000", "1000s"), 1e3),
    **dict.fromkeys(("m", "mm", "mn", "mio", "mil", "mln", "million", "millions"), 1e6),
    **dict.fromkeys(("mms", "000000", "000000s", "1000000"), 1e6),
    **dict.fromkeys(("b", "bn", "bln", "billion", "billions"), 1e9),
}
_SYMBOLS = {"us$": "usd", "a$": "aud", "c$": "cad", "$": "usd", "€": "eur", "£": "gbp", "¥": "jpy"}
_CODES = "usd eur gbp jpy chf aud cad nzd sek nok dkk hkd sgd cny cnh krw inr brl mxn zar pln"
CURRENCIES = frozenset(_CODES.split())
_CODE = re.compile(rf"(?<![a-z])({'|'.join(_CODES.split())})(?=(?:k|m|mm|mn|bn)?(?![a-z]))")

TRADE_DATES = (
    *("tradedate", "tradedt", "trddate", "trddt", "dateoftrade", "datetraded", "tradedon"),
    *("dealdate", "executiondate", "execdate", "transactiondate", "tradedatetime"),
    *("executiontimestamp", "tradetimestamp"),
)
PLAIN_DATES = ("date", "dates", "asof", "asofdate", "day")
LABELS = ("contract", "instrument", "tranche", "reference", "name")
OTHER_LABELS = (
    *("security", "securityname", "securitydescription", "instrumentname", "contractname"),
    *("ticker", "underlying", "referenceentity", "entity", "description", "product"),
)
SIDES = ("side", "buysell", "bs", "direction", "buyorsell", "boughtsold", "longshort", "protection")
NOTIONALS = ("notional", "size", "amount", "nominal", "quantity", "qty", "face", "faceamount")

_DESCRIPTIVE = re.compile(
    r"\b(trader|counterparty|cpty|broker|comments?|notes?|desk|book|user|date|time|id|mark|mtm"
    r"|pnl|pv|npv|market|mid|close|delta|cs01|dv01|account|clearing|confirmation)\b"
)
_MATERIAL = re.compile(
    r"\b(status|state|action|event|cancel\w*|void\w*|deleted|amend\w*|units?|multiplier|scale"
    r"|currency|ccy|curr|fx|cash|fees?|commission|brokerage|premium|payment|proceeds|principal"
    r"|consideration|amount|amt|factor|notional|nominal|quantity|qty|size|side|direction|buy|sell"
    r"|pay|upfront|spread|price|px|level|points|coupon|cpn|maturity|expiry|tenor|series|strikes?"
    r"|attach\w*|detach\w*|active|live|protection)\b"
)
_MATERIAL_DATES = re.compile(r"\b(cancel\w*|unwind|termination|novation|maturity|end)\b")
_MATERIAL_CELL = re.compile(
    r"((full|partial|early|payer|receiver|call|put|index|cds|credit|trade) )*"
    r"(cancel(l?ed|lation)?|cxl|void(ed)?|deleted|amend(ed|ment)?|correct(ed|ion)|reversal"
    r"|terminat(e|ed|ion)|novat(e|ed|ion)|unw(ind|ound)|tear.?up|allocation|option|swaption)"
)


def split_currency(text: str) -> tuple[str, set[str]]:
    """Return the text in lower case without its currencies, and their ISO codes."""
    text = text.casefold()
    for symbol, code in _SYMBOLS.items():
        text = text.replace(symbol, f" {code} ")
    return _CODE.sub(" ", text), {code.upper() for code in _CODE.findall(text)}


def spaced(header: str) -> str:
    """Return a header's words, also where they were run together as in "TradeDate"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(header))
    text = re.sub(r"(?<=0)['’](?=s)|(?<=\d)[,.' ](?=000)", "", split_currency(text)[0])
    return " ".join(re.findall(r"\d+s?|[^\W\d_]+", text))


def name_of(header: str) -> str:
    """Return a header without its case, punctuation, currency and unit."""
    first, *others = spaced(header).split() or [""]
    return first + "".join(part for part in others if part not in {*MULTIPLES, "in", "x"} - {"b"})


def readable(table: Table) -> list[int]:
    """Return the columns that are not yet read. One that `where` has chosen by is among them."""
    return sorted({*table.unused, *table.chosen_by} - table.ignored)


def headed(table: Table, names: Collection[str]) -> list[int]:
    """Return the readable columns that have any of these names, in the order of the names."""
    own = {column: name_of(table.headers[column]) for column in readable(table)}
    return [column for name in names for column in own if own[column] == name]


def take(table: Table, column: int) -> int:
    """Mark a column as read, and return it."""
    table.used.add(column)
    table.chosen_by.discard(column)
    return column


def find(table: Table, role: str, *names: str) -> int | None:
    """Return the column that the scenario names for a role, or else the first among `names`."""
    if (named := table.find(role)) is not None:
        return take(table, named)
    columns = headed(table, names)
    if len(columns) > 1 and word(table.headers[columns[0]]) == word(table.headers[columns[1]]):
        raise table.error(f"2 columns are headed {table.headers[columns[0]]!r}")
    return take(table, columns[0]) if columns else None


def missing(table: Table, role: str) -> InputError:
    return table.error(
        f"found no column {role.capitalize()}; head it so, or set {table.section}.columns.{role}"
    )


def filled(table: Table, column: int | None) -> list[str]:
    """Return a column's cells, with marks such as "n/a" made empty. No column gives no text."""
    if column is None:
        return [""] * len(table.rows)
    return ["" if parsing.is_missing(cell) else cell for cell in table.texts(column)]


def not_understood(table: Table, column: int, cell: str, what: str) -> InputError:
    """Return the error for a cell, with the key that would leave its column out."""
    setting = f'{table.section}.ignore_columns = ["{table.headers[column]}"]'
    return table.bad_cell(column, cell, f"{what}; to book without this column, set {setting}")


def _says_live(header: str, cells: Collection[str]) -> bool:
    """Return whether a column only flags every row as standing."""
    flags = {cell.casefold() for cell in cells}
    return header.endswith(("active", "live")) and flags <= {"y", "yes", "true", "1"}


def refuse_unread(table: Table) -> None:
    """Refuse any unread column whose header or cells say that it could change what is booked."""
    read = [table.cells[column] for column in table.used - table.ignored]
    for column in table.unused:
        header = spaced(table.headers[column])
        is_material = bool(_MATERIAL.search(header)) and not _DESCRIPTIVE.search(header)
        is_material |= "date" in header and bool(_MATERIAL_DATES.search(header))
        if table.cells[column] in read or _says_live(header, table.cells[column]):
            continue
        for cell in dict.fromkeys(table.cells[column]):
            is_nothing = parsing.is_missing(cell) or re.fullmatch(r"0+([.,]0*)?", cell)
            if (is_material and not is_nothing) or _MATERIAL_CELL.fullmatch(cell.casefold()):
                raise not_understood(
                    table, column, cell, "could change what is booked, and is not read"
                )

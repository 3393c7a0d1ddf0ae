"""This module reads the headers of series that stand side by side, each with its own dates."""

import re
from collections.abc import Sequence
from datetime import date

from backtest.market.files import parsing
from backtest.market.files.headings import heading, word

_DATE = re.compile(
    r"(?<![^\W\d_])(?:(?:trade|quote|obs|observation)[ _]?)?"
    r"(?:as[ _]?of(?:[ _]?date)?|dates?|day|dt|datum|timestamp)(?![^\W\d_])",
    re.IGNORECASE,
)
_CAMEL = re.compile(r"(?<=[A-Za-z])(?=Dates?(?![a-z]))|(?<=Date)(?=[A-Z])")
_BLANK = re.compile(r"|unnamed\d*(?:level\d+)?")
_REPEAT = re.compile(r"(?<=[^\W\d])\.\d+$")  # as pandas marks a repeated header
_OF_CONTRACTS = {
    *("maturity", "mat", "matures", "expiry", "expiration", "exp", "termination", "imm"),
    *("effective", "start", "end", "settle", "settlement", "value", "roll", "launch", "issue"),
    *("coupon", "accrual", "payment", "next", "previous", "prev", "default", "auction", "event"),
    *("update", "updated", "modified", "run", "entry", "rating"),
}
_BARE_VALUES = ("value", "values", "quote", "level", "px", "cds", "rate", "data")


def _tokens(header: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", _CAMEL.sub(" ", header).casefold()))


def is_blank(header: str) -> bool:
    """Return whether a header is empty, or is what pandas writes for an empty one."""
    return bool(_BLANK.fullmatch(word(header)))


def mentions_date(header: str) -> bool:
    """Return whether a header has a word for a date in it, as "Date (IBM)" and "IBM_date" do."""
    return bool(_DATE.search(_CAMEL.sub(" ", header)))


def owner(header: str) -> str:
    """Return whose dates a header says that its column holds, or nothing if it does not say."""
    rest = " ".join(re.sub(r"[()\[\]_]", " ", _DATE.sub(" ", _CAMEL.sub(" ", header))).split())
    rest = rest.strip(" .:-/")
    return "" if is_blank(header) or rest.isdecimal() else rest


def is_of_a_contract(header: str, next_header: str) -> bool:
    """Return whether it heads dates such as maturities, and not those of the next column's quotes.

    A company may be called as such dates are, as in "Date (Next)" beside "Next".
    """
    said = _tokens(owner(header))
    is_a_name = said <= _tokens(next_header) and bool(heading(next_header).words)
    return not is_a_name and not _OF_CONTRACTS.isdisjoint(said)


def holds_dates(cells: Sequence[str], may_be_serial: bool) -> bool:
    """Return whether most of the cells are dates. One that is not is refused when it is read."""
    filled = [cell for cell in cells if not parsing.is_missing(cell)]
    dates = sum(
        bool(parsing.readings(cell) or (may_be_serial and parsing.serial_date(cell, date.min)))
        for cell in filled
    )
    return bool(filled) and 2 * dates >= len(filled)


def with_owner(headers: Sequence[str], elsewhere: set[str]) -> list[str]:
    """Return one series' headers: "Date", and then its others, which say whose quotes they hold.

    The first of the `headers` is above the dates. `elsewhere` has the other series' headers.
    """
    whose = owner(headers[0])
    others = [_REPEAT.sub("", header) for header in headers[1:]]
    others = [header.replace(f"{whose}.", f"{whose} ") for header in others]
    if not whose:
        return ["Date", *headers[1:]]
    completed = []
    for header in others:
        if is_blank(header) or word(header) in _BARE_VALUES:
            completed.append(whose)
        elif heading(header).is_field:
            completed.append(f"{whose} {header}")
        elif heading(whose).is_field and header in elsewhere:
            completed.append(f"{header} {whose}")
        else:
            completed.append(header)
    return ["Date", *completed]

"""This module tells the columns of a file of rates, from plain headers or publishers' codes."""

import re
from typing import NamedTuple

from backtest.market.files.headings import heading, without_unit

_CURVE_WORDS = {"zero", "zeros", "spot", "yield", "ois", "sofr", "estr", "sonia", "swap", "cmt"}
_RATE_WORDS = {*_CURVE_WORDS, "usd", "eur", "gbp", "r", "treasury", "ust"}
_PAR_WORDS = re.compile(r"(?<![a-z])(par|swap|cmt)(?![a-z])", re.IGNORECASE)
_TREASURY = re.compile(r"[\d.]+ (Mo|Month|Yr)")

_YEARS = r"(?P<years>\d\d?)"
_MONTHS = r"(?P<months>\d\d?)"
_ECB_TENOR = rf"(?:{_YEARS}Y)?(?:{_MONTHS}M)?"
_SWAPS = "USSO|USOSFR|USSWAP|USSW|EESWE|EUSWE|EUSA|BPSWS|BPSW|JYSO|SFSNT|CDSO|ADSO"
_YELLOW_KEY = r"(?: [A-Z]{3,4})??(?: CURNCY| INDEX)?(?:[ _-]+(?:PX_LAST|PX_MID|LAST PRICE|MID))?"
_MONTH_LETTERS = "ABCDEFGHIJK"  # Bloomberg's, for one to eleven months

_ZERO_CODES = (
    rf"SVENY{_YEARS}",  # the Federal Reserve's fitted curve
    rf"THREEFY{_YEARS}",  # its three-factor curve, at FRED
    rf"(?:.*\.)?SR_{_ECB_TENOR}\)?",  # the ECB's spot rates, alone or at the end of a series' key
)
_PAR_CODES = (
    rf"SVENPY{_YEARS}",
    rf"(?:.*\.)?PY_{_ECB_TENOR}\)?",
    rf"(?:[DW]?GS|DSWP)(?:{_YEARS}(?:YR)?|{_MONTHS}MO?)",  # FRED
    rf"RIFLGFC(?:Y{_YEARS}|M{_MONTHS})_N\.\w+",  # the Federal Reserve's H.15
    rf"BC_(?:{_YEARS}YEAR|{_MONTHS}MONTH)",  # the Treasury's feed
    rf"(?:{_SWAPS}){_YEARS}?(?P<letter>[A-K])?{_YELLOW_KEY}",
    rf"(?:{_SWAPS})(?P<weeks>[123])Z{_YELLOW_KEY}",
    rf"USGG(?:{_YEARS}YR?|{_MONTHS}M){_YELLOW_KEY}",
)


class RateColumn(NamedTuple):
    """This class says what a header tells of its column of rates."""

    tenor: float
    is_par: bool  # whether it is known to hold par yields
    is_code: bool  # whether it is a publisher's, whose rates are in percent


def _tenor_in(code: re.Match[str]) -> float:
    parts = code.groupdict()
    months = int(parts.get("months") or 0)
    if letter := parts.get("letter"):
        months = _MONTH_LETTERS.index(letter) + 1
    return int(parts.get("years") or 0) + months / 12 + int(parts.get("weeks") or 0) * 7 / 365


def rate_column(header: str) -> RateColumn | None:
    """Return what the header says, or None if it heads no zero rates or par yields."""
    text = without_unit(header).upper()
    for pattern in (*_ZERO_CODES, *_PAR_CODES):
        if (code := re.fullmatch(pattern, text)) and (tenor := _tenor_in(code)):
            return RateColumn(tenor, is_par=pattern in _PAR_CODES, is_code=True)
    parts = heading(header)
    if len(parts.tenors) != 1 or parts.numbers or set(parts.words) - _RATE_WORDS:
        return None
    return RateColumn(parts.tenors[0], is_par=bool(_PAR_WORDS.search(header)), is_code=False)


def names_a_curve(header: str) -> bool:
    """Return whether the header could head nothing but interest rates."""
    column = rate_column(header)
    if column is None:
        return False
    return column.is_code or not _CURVE_WORDS.isdisjoint(heading(header).words)


def are_as_the_treasurys(headers: list[str]) -> bool:
    """Return whether the headers are all spelled as in the US Treasury's par yield curve."""
    return bool(headers) and all(map(_TREASURY.fullmatch, headers))


def one_curve(columns: dict[int, RateColumn]) -> dict[int, RateColumn]:
    """Return the columns to use. Zero rates are preferred to the par yields published with them."""
    zero_tenors = {column.tenor for column in columns.values() if not column.is_par}
    has_others = any(not (column.is_par and column.is_code) for column in columns.values())
    return {
        position: column
        for position, column in columns.items()
        if not (column.is_par and (has_others if column.is_code else column.tenor in zero_tenors))
    }

"""The families of indices: their names, how they number their series, and when they roll."""

import re
from collections.abc import Iterable
from datetime import date

from backtest.contracts import calendar

IG = "CDX.NA.IG"
HY = "CDX.NA.HY"
EM = "CDX.EM"
MAIN = "iTraxx Europe"
CROSSOVER = "iTraxx Europe Crossover"
FAMILIES = (IG, HY, EM, MAIN, CROSSOVER)
CDX = "CDX"  # these two say no more than the maker
ITRAXX = "iTraxx"

_BY_WORD = {  # the most telling first
    "hy": HY,
    "em": EM,
    "crossover": CROSSOVER,
    "xover": CROSSOVER,
    "ig": IG,
    "main": MAIN,
    "europe": MAIN,
    "cdx": CDX,
    "itraxx": ITRAXX,
    "itrx": ITRAXX,
}
WORDS = {*_BY_WORD, "index", "na", "markit", "eur"}
"""Those of which an index's label is made."""

_SERIES_OF_SEPTEMBER_2007 = {IG: 9, HY: 9, CDX: 9, EM: 8, MAIN: 8, CROSSOVER: 8, ITRAXX: 8}
_HY_ROLL_DAY = 27
_POSTPONED: dict[date, dict[str | None, date]] = {  # by the usual date; None is any other family
    date(2008, 9, 20): {  # after Lehman's default
        IG: date(2008, 10, 2),
        CDX: date(2008, 10, 2),
        HY: date(2008, 10, 6),
        **dict.fromkeys((MAIN, CROSSOVER, ITRAXX), date(2008, 9, 29)),
    },
    date(2014, 9, 20): {HY: date(2014, 10, 9), None: date(2014, 10, 6)},  # for ISDA's definitions
}
YEARLY_TRANCHES_FROM = date(2015, 9, 20)
"""Since this roll, only the series that are launched in the autumn have had standard tranches."""


def family_in(text: str) -> str | None:
    words = re.findall("[a-z]+", text.casefold())
    family = next((family for word, family in _BY_WORD.items() if word in words), None)
    return ITRAXX if "itraxx" in words and family in (IG, HY, EM) else family


def family_named(value: object) -> str:
    """One of `FAMILIES`, from a scenario's key."""
    words = set(re.findall("[a-z]+", str(value).casefold()))
    family = family_in(str(value))
    if family not in FAMILIES or words - WORDS:
        raise ValueError(f"{value!r} is not known; choose from {', '.join(FAMILIES)}")
    return family


def distinct(families: Iterable[str]) -> list[str]:
    """Return the distinct families, less a maker's bare name if one of its families is named."""
    named = sorted(set(families))
    return [
        family
        for family in named
        if family in FAMILIES
        or not any(other.startswith(family) for other in set(named) - {family})
    ]


def usual_series_key(day: date) -> int:
    """A count of half years that stands for the series launched on the latest 20th of a roll."""
    roll = calendar.index_roll(day)
    return 2 * roll.year + (roll.month == 9)


def usual_roll(series_key: int) -> date:
    return date(series_key // 2, 9 if series_key % 2 else 3, 20)


def roll_date(series_key: int, family: str | None) -> date:
    usual = usual_roll(series_key)
    postponed = _POSTPONED.get(usual, {})
    if late := postponed.get(family, postponed.get(None)):
        return late
    return usual.replace(day=_HY_ROLL_DAY) if family == HY else usual


def on_the_run(day: date, family: str | None) -> int:
    """Return the key of the newest series on `day`."""
    series_key = usual_series_key(day)
    return series_key - (day < roll_date(series_key, family))


def series_offset(family: str) -> int:
    """Return what to add to a series' number for its key."""
    return usual_series_key(date(2007, 9, 20)) - _SERIES_OF_SEPTEMBER_2007[family]


def maturity_of(series_key: int, tenor: float) -> date:
    return calendar.maturity_from(usual_roll(series_key), tenor)


def series_key_of(maturity: date, tenor: float) -> int:
    months = 12 * maturity.year + maturity.month - 3 * max(round(4 * tenor), 1) - 3
    return (months - 3) // 6

"""The kinds of value that scenario keys take, as people write them."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, ConfigDict, PlainValidator, model_validator

from backtest.inputs.limits import MOST_DATES, MOST_YEARS

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

UNITS = {"bp": 1e4, "percent": 100.0, "decimal": 1.0}
"""How many of each make one."""

FREQUENCIES = {"daily": 252.0, "weekly": 52.0, "monthly": 12.0, "quarterly": 4.0, "yearly": 1.0}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*(bps?|basis points?|%|percent|)")
_TENOR = re.compile(r"(\d+(?:\.\d+)?)[\s_-]*(y|yrs?|years?|m|mo|mths?|months?)")

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))

Check = Callable[[Any], Any]


def plain(text: str) -> str:
    """A word without its case, and with hyphens between its parts."""
    return re.sub(r"[\s_]+", "-", text.strip().casefold())


def tidy(text: str) -> str:
    """Make no-break spaces and full-width characters plain, and leave single spaces within."""
    if text.isascii() and "  " not in text and text.isprintable():
        return text.strip()
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).split())


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint to append to a message about an unknown `word`."""
    by_plain = {plain(option): option for option in known}
    if close := difflib.get_close_matches(plain(word), by_plain, n=1, cutoff=0.6):
        return f"did you mean {by_plain[close[0]]!r}?"
    options = list(by_plain.values())
    return "choose from " + ", ".join(options[:20]) + (", …" if len(options) > 20 else "")


def listed(items: Sequence[object], most: int = 6) -> str:
    """The first few items, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def file_of(kind: str) -> tuple[str, str] | None:
    """The file and the class in `"file.py:Class"`."""
    file, _, name = kind.rpartition(":")
    return (file, name) if file.casefold().endswith(".py") else None


@cache
def installed(group: str) -> "dict[str, EntryPoint]":
    """The entry points of one group, by name."""
    from importlib import metadata  # slow to import

    return {plain(entry.name): entry for entry in metadata.entry_points(group=group)}


def tenor_years(text: str) -> float | None:
    match = _TENOR.fullmatch(text.strip().casefold())
    return None if match is None else float(match[1]) / (12 if match[2][0] == "m" else 1)


def number(low: float, high: float, open_low: bool = False) -> Check:
    def check(value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise ValueError(f"{value!r} is not a number")
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{value} is not a finite number")
        if value < low or (open_low and value == low):
            raise ValueError(f"must be {'above' if open_low else 'at least'} {low:g}, not {value}")
        if value > high:
            raise ValueError(f"{value} is over the limit of {high:,.10g}")
        return float(value)

    return check


def whole(low: int, high: int) -> Check:
    def check(value: object) -> int:
        size: float = number(low, high)(value)
        if size % 1:
            raise ValueError(f"{value} is not a whole number")
        return value if isinstance(value, int) else int(size)

    return check


def quantity(low: float, high: float, bare_below: float = math.inf, hint: str = "%") -> Check:
    """A decimal, or text such as "36bp" or "3%". A large bare number has lost its unit."""

    def check(value: object) -> float:
        bare = True
        if isinstance(value, str):
            match = _QUANTITY.fullmatch(value.strip().casefold().replace("−", "-"))
            if match is None:
                raise ValueError(f'{value!r} is not a decimal, or a value like "36bp" or "3%"')
            bare = not match[2]
            exponent = 0 if bare else -4 if match[2][0] == "b" else -2
            value = float(Decimal(match[1]).scaleb(exponent))  # so "3%" is exactly 0.03
        size = number(-1e300, 1e300)(value)
        if bare and (abs(size) >= bare_below or size > high):
            raise ValueError(
                f"a bare number is a decimal, so {value} means {100 * size:g}%; "
                f'write "{value}{hint}" if that is what you mean'
            )
        return number(low, high)(size)

    return check


def each(check: Check, alone: bool = True) -> Check:
    """A list of values, or if `alone` also a single one."""

    def checked(value: object) -> Any:
        if not isinstance(value, list | tuple):
            if not alone:
                raise ValueError(f"must be a list, such as [{value!r}]")
            return check(value)
        if not value:
            raise ValueError("the list is empty")
        return [check(item) for item in value]

    return checked


def choice(*words: str, otherwise: Check | None = None) -> Check:
    def check(value: object) -> Any:
        if isinstance(value, str) and plain(value) in words:
            return plain(value)
        if otherwise is not None and not (isinstance(value, str) and value.strip()[:1].isalpha()):
            return otherwise(value)
        raise ValueError(f"{value!r} is not known; {nearest(str(value), words)}")

    return check


def day(value: object) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(value.strip() if isinstance(value, str) else "")
    except ValueError:
        raise ValueError(f"{value!r} is not a date like 2007-09-20") from None


def years(value: object) -> float:
    if isinstance(value, str):
        if (years := tenor_years(value)) is None:
            raise ValueError(f'{value!r} is not a number of years, or a tenor like "5Y" or "6M"')
        value = years
    return number(1e-4, MOST_YEARS)(value)


def years_or_day(value: object) -> float | date:
    dated = isinstance(value, date) or (isinstance(value, str) and value.count("-") == 2)
    return day(value) if dated else years(value)


def frequency(value: object) -> float:
    given = choice(*FREQUENCIES, otherwise=number(0.01, MOST_DATES))(value)
    return float(FREQUENCIES.get(given) or given)


def label(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError(f"{value!r} is not a name")
    return str(value).strip()


def unit(value: object, *others: str) -> str:
    aliases = {"bps": "bp", "basis-points": "bp", "%": "percent", "points": "percent"}
    return choice(*UNITS, *others)(aliases.get(plain(str(value)), value))


def table(keys: Check, values: Check) -> Check:
    """A table, as pairs in the order of their keys."""

    def check(value: object) -> list[tuple[Any, Any]]:
        if not isinstance(value, dict) or not value:
            raise ValueError("must be a table, such as { key = value }")
        pairs = {keys(key): values(item) for key, item in value.items()}
        if len(pairs) < len(value):
            raise ValueError("two of its keys mean the same")
        return sorted(pairs.items())

    return check


spread = quantity(0, 100, bare_below=1, hint="bp")
rate = quantity(-0.5, 0.99, bare_below=1)
fraction = quantity(0, 1)
recovery = quantity(0, 0.999)
correlation = quantity(0, 0.999)
intensity = quantity(0, 100, bare_below=10, hint="bp")

Spread = Annotated[float, PlainValidator(spread)]
Fraction = Annotated[float, PlainValidator(fraction)]
Recovery = Annotated[float, PlainValidator(recovery)]
Correlation = Annotated[float, PlainValidator(correlation)]
Years = Annotated[float, PlainValidator(years)]
Day = Annotated[date, PlainValidator(day)]
Label = Annotated[str, PlainValidator(label)]
Labels = Annotated[list[str], PlainValidator(each(label, alone=False))]
Unit = Annotated[str, PlainValidator(lambda value: unit(value))]
Frequency = Annotated[float, PlainValidator(frequency)]
PerName = float | list[float]


class Keys(BaseModel):
    """A table of the scenario file. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> Any:
        if not isinstance(data, dict):
            raise ValueError(f"must be a table of keys, not {type(data).__name__}")
        for key in data:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {nearest(str(key), cls.model_fields)}")
        return data

    def given(self, *keys: str) -> list[str]:
        return [key for key in keys if key in self.model_fields_set]

    def refuse(self, reason: str, *keys: str, within: str = "") -> None:
        """A key that would change nothing is an error."""
        for key in self.given(*keys):
            raise ValueError(f"{within}{key} does not apply {reason}")

    def at_most_one(self, *keys: str) -> None:
        if len(given := self.given(*keys)) > 1:
            raise ValueError(f"give {given[0]} or {given[1]}, not both")


MAPPINGS = ("none", "atm", "probability", "tlp")
MappingRule = Annotated[str, PlainValidator(choice(*MAPPINGS))]
EXTRAPOLATIONS = ("flat", "linear")
Extrapolation = Annotated[str, PlainValidator(choice(*EXTRAPOLATIONS))]

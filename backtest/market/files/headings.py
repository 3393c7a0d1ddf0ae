"""This module reads a column's heading: whose quote it holds, in what form, for which contract."""

import re
from dataclasses import dataclass
from datetime import date

from backtest.inputs.values import tenor_years
from backtest.market.families import family_in

UNIT_IN_HEADER = re.compile(
    r"[\s_(\[]+(?:in )?(bps?|%|pct|percent|pts|points)[)\]]?$", re.IGNORECASE
)

_KINDS = {
    "spread": "spread spreads sprd parspread cdsspread",
    "upfront": "upfront upf",
    "price": "price",
    "base_correlation": "corr correlation basecorr basecorrelation",
    "coupon": "coupon running cpn",
    "reference": "ref reference",
    "recovery": "recovery recoveryrate rr",
}
_SIDES = {"mid": "mid", "bid": "bid", "ask": "ask offer", "last": "last close"}
_KIND_OF = {word: kind for kind, words in _KINDS.items() for word in words.split()}
_SIDE_OF = {word: side for side, words in _SIDES.items() for word in words.split()}
_FILLERS = ("par", "cds", "px", "quote", "quoted", "level", "rate", "base")

_MONTHS = {"mar": 3, "jun": 6, "sep": 9, "dec": 12}
_MATURITY = re.compile(r"\b(\d{4}-\d\d-\d\d)\b|\b(mar|jun|sep|dec)[a-z]*[ -]?(?:20)?(\d\d)\b")
_TENOR = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?[ -]?(?:y|yrs?|years?|m|mo|mths?|months?))(?![a-z])")
_SERIES = re.compile(
    r"\b(?:s|series|(ig|hy|em|cdx|itraxx|main|europe|crossover|xover))[ .]?"
    r"(\d+)(?![\d.]* ?(?:%|-|to))(?![\d.])"
)
_VERSION = re.compile(r"\b(?:v|version) ?(\d+)\b")
_NUMBER = re.compile(r"(?<![a-z\d])\d+(?:\.\d+)?")


def without_unit(header: str) -> str:
    return UNIT_IN_HEADER.sub("", header)


def word(header: str) -> str:
    """Return a header without its case, punctuation and unit."""
    return re.sub(r"[\W_]", "", without_unit(header).casefold())


@dataclass(frozen=True)
class Heading:
    """This class holds every part of a header, so that none is dropped unseen."""

    kinds: tuple[str, ...] = ()
    side: str | None = None
    tenors: tuple[float, ...] = ()
    maturity: date | None = None
    series: int | None = None
    family: str | None = None  # of indices
    version: int | None = None
    numbers: tuple[float, ...] = ()  # those that are none of the above, such as strikes
    words: tuple[str, ...] = ()  # likewise

    @property
    def kind(self) -> str | None:
        """Return the form of quote. A "running" or "reference" spread goes by that word."""
        others = [kind for kind in self.kinds if kind != "spread"]
        return others[0] if others else "spread" if self.kinds else None

    @property
    def is_mixed(self) -> bool:
        """Return whether it names two forms of quote, or two tenors."""
        forms = set(self.kinds) - {"coupon", "reference"}
        return len(forms) > 1 or len(self.tenors) > 1

    @property
    def tenor(self) -> float | None:
        return self.tenors[0] if self.tenors else None

    @property
    def is_field(self) -> bool:
        """Return whether it says only what is quoted, and not of whom."""
        says_what = bool(self.kinds or self.side or self.tenors)
        return says_what and not (self.words or self.numbers or self.is_mixed)


def heading(header: str) -> Heading:
    """Split a header into its parts."""
    text = re.sub(r"(?<=[a-z])(?!Traxx)(?=[A-Z][a-z])", " ", without_unit(header)).casefold()
    text = re.sub(r"up[ -]front", "upfront", text.replace("_", " ").replace("–", "-"))
    text = re.sub(r"composite ?(?=price|spread|upfront)", "", text)
    maturity = None
    if match := _MATURITY.search(text):
        try:
            iso = match[1] or f"20{match[3]}-{_MONTHS[match[2]]:02}-20"
            maturity = date.fromisoformat(iso)
            text = text.replace(match[0], " ", 1)
        except ValueError:
            pass  # its digits stay among the numbers, where they are refused
    tenors = tuple(
        years for tenor_text in _TENOR.findall(text) if (years := tenor_years(tenor_text))
    )
    text = _TENOR.sub(" ", text)
    family = family_in(text)
    series = version = None
    if match := _VERSION.search(text):
        version = int(match[1])
        text = text.replace(match[0], " ", 1)
    # In "CDX 0 3", the first number is a strike, since one would otherwise be left alone.
    if (match := _SERIES.search(text)) and len(
        _NUMBER.findall(text.replace(match[0], " ", 1))
    ) != 1:
        series = int(match[2])
        text = text.replace(match[0], f" {match[1] or ''} ", 1)
    numbers = tuple(map(float, _NUMBER.findall(text)))
    words = re.findall(r"[^\W\d]\w*", _NUMBER.sub(" ", text))
    words = [part for word in words for part in _split(word) if part not in _FILLERS]
    return Heading(
        kinds=tuple(dict.fromkeys(_KIND_OF[word] for word in words if word in _KIND_OF)),
        side=next((_SIDE_OF[word] for word in words if word in _SIDE_OF), None),
        tenors=tenors,
        maturity=maturity,
        series=series,
        family=family,
        version=version,
        numbers=numbers,
        words=tuple(word for word in words if word not in _KIND_OF and word not in _SIDE_OF),
    )


_PARTS = "|".join(
    sorted({*_KIND_OF, *_SIDE_OF, *_FILLERS, "index", "delta", "lvl"}, key=len, reverse=True)
)


def _split(text: str) -> list[str]:
    """Split known words that were run together, as in "indexmid"."""
    return re.findall(_PARTS, text) if re.fullmatch(f"(?:{_PARTS})+", text) else [text]

"""The one reader of contracts' labels, for quotes, blotters and a scenario's instruments.

Nothing here imports numpy, so a scenario's labels are checked at once.
"""

import re
from dataclasses import replace

from backtest.contracts.identity import ContractId, Strikes
from backtest.market import families
from backtest.market.files import parsing
from backtest.market.files.headings import Heading, heading

_DOT_BETWEEN_WORDS = re.compile(r"(?<=[A-Za-z])\.|\.(?=[A-Za-z])")
_DATE = re.compile(
    r"(?i)\b(?:20[-/ ]?(?:mar|jun|sep|dec)[a-z]*[-/ ]?(?:20)?\d\d|\d\d?/\d\d?/(?:20)?\d\d"
    r"|\d\d?-[a-z]{3}-(?:20)?\d\d|20\d{6})\b"
)
_OF_A_MAKER = re.compile(r"(?i)\b(cdx|itraxx|itrx)")
_SPELLINGS = [  # of the labels that name their maker, and what each stands for
    (re.compile(pattern, re.IGNORECASE), plain)
    for pattern, plain in (
        (r"\bna(ig|hy)", r"NA \1"),
        (r"(ig|hy|em|europe|xover)(s\d)", r"\1 \2"),
        (r"(?<=\d)[-.]?(v\d+)[-.]?", r" \1 "),
        (r"(?<=[a-z.]\d\d)[-.](\d\d?y)", r" \1"),
        (r"\b(cdsi|corp|prc)\b", " "),
        (r"\b(xo|x-over)\b", "xover"),
        (r"(?<!/)\b06/(?:20)?(\d\d)\b(?!/)", r"Jun\1"),
        (r"(?<!/)\b12/(?:20)?(\d\d)\b(?!/)", r"Dec\1"),
    )
]


def label_parts(label: str) -> Heading:
    """Split a label such as "S42", "Series 42 Version 1" or "CDX.NA.IG.42 5Y" into its parts."""
    label = _DATE.sub(_in_iso_form, label)
    if _OF_A_MAKER.search(label):
        for spelling, plain in _SPELLINGS:
            label = spelling.sub(plain, label)
    return heading(_DOT_BETWEEN_WORDS.sub(" ", label))


def _in_iso_form(match: re.Match[str]) -> str:
    """Rewrite a date that has only one reading."""
    text = re.sub(r"^(\d+)([A-Za-z]+)(\d+)$", r"\1-\2-\3", match[0])
    days = set(parsing.readings(text).values())
    return str(days.pop()) if len(days) == 1 else match[0]


def strikes_of(parts: Heading) -> Strikes | None:
    """Return the strikes, if the label's only loose numbers are two rising percentages."""
    if len(parts.numbers) != 2 or not parts.numbers[0] < parts.numbers[1] <= 100:
        return None
    return round(parts.numbers[0] / 100, 12), round(parts.numbers[1] / 100, 12)


def identity_of(parts: Heading) -> ContractId:
    """Return what a label or a header says of its contract. Its other words are passed over."""
    return ContractId(
        family=parts.family,
        series=parts.series,
        strikes=strikes_of(parts),
        tenor=parts.tenor,
        maturity=parts.maturity,
        version=parts.version,
    )


def read_label(label: str) -> ContractId | None:
    """Return the index or the tranche that a label names, or None if any of it is not understood.

    The label of a single name gives None, as only the pool knows its names.
    """
    parts = label_parts(label)
    identity = identity_of(parts)
    known = families.WORDS | ({"tranche"} if identity.strikes else set())
    if set(parts.words) - known or parts.is_mixed:
        return None
    if identity.family == families.ITRAXX and "eur" in parts.words:  # Bloomberg's name for Main
        identity = replace(identity, family=families.MAIN)
    if identity.strikes is None and (parts.numbers or not parts.words):
        return None
    return identity

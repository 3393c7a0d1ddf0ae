"""The one reader of contracts' labels, for quotes, blotters and a scenario's instruments.

Nothing here imports numpy, so a scenario's labels are checked at once.
"""

import re

from backtest.contracts.identity import ContractId, Strikes
from backtest.market import families
from backtest.market.files.headings import Heading, heading

_DOT_BETWEEN_WORDS = re.compile(r"(?<=[A-Za-z])\.|\.(?=[A-Za-z])")


def label_parts(label: str) -> Heading:
    """Split a label such as "S42", "Series 42 Version 1" or "CDX.NA.IG.42 5Y" into its parts."""
    return heading(_DOT_BETWEEN_WORDS.sub(" ", label))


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
    if set(parts.words) - families.WORDS or parts.is_mixed:
        return None
    if identity.strikes is None and (parts.numbers or not parts.words):
        return None
    return identity

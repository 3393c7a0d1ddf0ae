"""What tells one contract from another, in the words that the market uses.

Nothing here imports numpy, so a scenario's labels are checked at once.
"""

from dataclasses import dataclass, fields, replace
from datetime import date
from typing import Self

Strikes = tuple[float, float]


@dataclass(frozen=True)
class ContractId:
    """This names a contract: an index, a tranche of one, or a CDS on a single name.

    A label, a header or a row seldom gives every term, and a term that is not given is None. Two
    things are the same contract only if no term that both of them give differs. The `tenor` is the
    contract's life in years when its series was launched. The `version` of a series rises after
    each default.
    """

    family: str | None = None
    series: int | None = None
    strikes: Strikes | None = None  # as shares of the pool; None for an index or a name
    tenor: float | None = None
    maturity: date | None = None
    coupon: float | None = None
    version: int | None = None
    name: str | None = None

    def disagreements(self, other: "ContractId") -> list[str]:
        """Return the terms that both identities give, and on which they differ."""
        terms = (term.name for term in fields(self))
        return [term for term in terms if _differ(term, getattr(self, term), getattr(other, term))]

    def completed_by(self, other: "ContractId") -> Self:
        """Return this identity, with the other's value for each term that it does not give."""
        missing = [term.name for term in fields(self) if getattr(self, term.name) is None]
        return replace(self, **{term: getattr(other, term) for term in missing})

    def __str__(self) -> str:
        """Return words for a message, such as "3-7% series 42 5y"."""
        words = [self.name or (strikes_label(self.strikes) if self.strikes else "index")]
        if self.series is not None:
            words.append(f"series {self.series}")
        if self.tenor is not None:
            words.append(f"{self.tenor:g}y")
        elif self.maturity is not None:
            words.append(str(self.maturity))
        return " ".join(words)


def strikes_label(strikes: Strikes) -> str:
    """Return a tranche's usual label, such as "0-3%"."""
    attach, detach = strikes
    return f"{100 * attach:g}-{100 * detach:g}%"


def _differ(term: str, first: object, second: object) -> bool:
    if first is None or second is None:
        return False
    if term == "family":  # a maker's bare name, "CDX" or "iTraxx", fits any of its families
        makers = [str(family).replace(".", " ").split()[0] for family in (first, second)]
        if first in makers or second in makers:
            return makers[0] != makers[1]
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) > 1e-12
    return first != second

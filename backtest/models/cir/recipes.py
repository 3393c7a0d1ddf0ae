"""Every figure of a book on two names, as a linear combination of a few sums.

A contract's expected loss and notional are linear in four probabilities: one, that the first name
survives, that the second does, and that both do. So its legs, their slopes and its jumps are linear
in those probabilities' weighted sums over time, with coefficients that depend on who is alive now.
That *pattern* is alive₁ + 2 alive₂.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Book
from backtest.contracts.pool import CreditStates, Pool
from backtest.models.states import Kind, Pattern

FIRST, SECOND, BOTH, CERTAIN = range(4)
PROTECTION, ANNUITY, DEFERRED, IMMEDIATE = range(4)
SHOCKS = [Kind.DEFAULT] * 2 + [Kind.SPREAD] * 3
"""Each name's default, each name's own motion, and the motion that they share."""

_ALIVE = np.array([[0, 1, 0, 1], [0, 0, 1, 1]], dtype=bool)
_ROUNDING = 1e-11


class Recipe(NamedTuple):
    """The figures that one maturity's sums make."""

    sums: Ints  # (sums, 3): value or slope in λ₁ or λ₂, who survives, weight
    rows: Ints  # (figures,): where each goes
    starts: Ints  # (figures + 1,): each one's first term
    source: Ints  # (terms,): a place in `sums`
    coefficient: Array  # (terms, patterns)

    @classmethod
    def of(cls, figures: dict[int, Array]) -> "Recipe":
        """From each row's coefficients: (slope, who, weight, pattern)."""
        dense = np.array(list(figures.values()))
        used = np.abs(dense).max(axis=-1) > _ROUNDING
        needed = used.any(axis=0)
        figure, source = np.nonzero(used[:, needed])
        starts = np.searchsorted(figure, np.arange(len(figures) + 1))
        sums = np.argwhere(needed).copy()
        return cls(sums, np.array(list(figures)), starts, source.copy(), dense[used])


class Plan(NamedTuple):
    """The rows are protection legs, annuities, tranches' gains by shock, then the CDS' gains."""

    rows: int
    recipes: dict[float, Recipe]
    shared: Ints  # (links, 3): a row of the shared motion, one of a name's own, and that name
    pattern: Pattern | None


def survival(who: int, weight: int) -> Array:
    """The coefficients of one sum alone."""
    figure = np.zeros((3, 4, 4, 4))
    figure[0, who, weight] = 1.0
    return figure


def _expected(amount: Array, weight: int) -> Array:
    """Of an `amount` that depends on the pattern to come."""
    none, first, second, both = amount
    return (
        none * survival(CERTAIN, weight)
        + (first - none) * _ALIVE[0] * survival(FIRST, weight)
        + (second - none) * _ALIVE[1] * survival(SECOND, weight)
        + (both - first - second + none) * _ALIVE.all(axis=0) * survival(BOTH, weight)
    )


def _gains(value: Array, loss: Array, paid: int) -> list[Array]:
    """On each name's default, then on a unit rise in each intensity."""
    gains = [np.zeros_like(value) for _ in range(4)]
    for name in (FIRST, SECOND):
        after = np.arange(4) & (2 - name)
        gains[name] = value[..., after] - value + (loss[after] - loss) * survival(CERTAIN, paid)
        gains[2 + name][1 + name, [name, BOTH]] = value[0, [name, BOTH]]
    return gains


@lru_cache(maxsize=64)
def plan(book: Book, pool: Pool, shocks: bool) -> Plan:
    count, tranches = len(book), len(book.tranches)
    first_cds = 2 * count + len(SHOCKS) * tranches * shocks
    figures: dict[float, dict[int, Array]] = {}
    links: list[tuple[int, int, int]] = []
    entries: list[tuple[int, int, int]] = []
    for place, (loss, left) in enumerate(
        zip(*book.exposure(CreditStates(pool, _ALIVE)), strict=True)
    ):
        contract, funded = book.contracts[place], book.funded[place, 0]
        own, settled = figures.setdefault(contract.maturity, {}), DEFERRED if funded else PROTECTION
        own[place] = _expected(loss, settled) - loss * survival(CERTAIN, settled)
        own[count + place] = _expected(left, ANNUITY)
        if not shocks:
            continue
        if place < tranches:
            names = [FIRST, SECOND]
            rows = {shock: 2 * count + shock * tranches + place for shock in range(len(SHOCKS))}
        else:
            name = int(book.name_of_cds[place - tranches])
            names = [FIRST, SECOND] if name < 0 else [name]
            moving = [*names, *(2 + name for name in names), 4]
            rows = {shock: first_cds + len(entries) + at for at, shock in enumerate(moving)}
            entries += [(shock, place - tranches, row - first_cds) for shock, row in rows.items()]
        value = own[place] - contract.coupon * own[count + place]
        gains = [*_gains(value, loss, DEFERRED if funded else IMMEDIATE), 0 * value]
        own |= {row: gains[shock] for shock, row in rows.items()}
        links += [(rows[4], rows[2 + name], name) for name in names]
    return Plan(
        first_cds + len(entries),
        {maturity: Recipe.of(each) for maturity, each in figures.items()},
        np.array(links, dtype=np.int64).reshape(-1, 3),
        Pattern.of(SHOCKS, entries) if shocks else None,
    )

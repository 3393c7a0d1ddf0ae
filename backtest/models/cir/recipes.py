"""Every figure of some contracts on two names, as a linear combination of a few sums.

A contract's expected loss and notional are linear in four probabilities: one, that the first name
survives, that the second does, and that both do. So its legs, their slopes and its jumps are linear
in those probabilities' weighted sums over time, with coefficients that depend on who is alive now.
That *pattern* is alive₁ + 2 alive₂.

A *figure* is such a combination: an array of coefficients (derivative, who, weight, pattern).
Figures add and scale as the numbers that they stand for do.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.contracts.instruments import Contracts
from backtest.contracts.pool import CreditStates, Pool
from backtest.models.shocks import Kind, Pattern

LEVEL = 0
"""The derivative that is none. Those in the two intensities follow it."""

FIRST, SECOND, BOTH, CERTAIN = range(4)
"""Who survives."""

PROTECTION, ANNUITY, DEFERRED, IMMEDIATE = range(4)
"""Weights over time: those of a `TimeGrid`, and one for a payment now."""

SHOCKS = [Kind.DEFAULT] * 2 + [Kind.SPREAD] * 3
"""Each name's default, each name's own motion, and the motion that they share."""

_OWN_MOTION = 2  # the first name's, among the shocks
_SHARED_MOTION = 4
_PATTERNS = np.arange(4)
_ALIVE = np.array([[0, 1, 0, 1], [0, 0, 1, 1]], dtype=bool)  # (names, patterns)
_ROUNDING = 1e-11

Figure = Array


class Recipe(NamedTuple):
    """The figures that one maturity's sums make, with the zero coefficients left out."""

    sums: Ints  # (sums, 3): derivative, who survives, weight
    rows: Ints  # (figures,): where each goes
    starts: Ints  # (figures + 1,): each one's first term
    source: Ints  # (terms,): a place in `sums`
    coefficient: Array  # (terms, patterns)

    @classmethod
    def of(cls, by_row: dict[int, Figure]) -> "Recipe":
        figures = np.array(list(by_row.values()))
        is_term = np.abs(figures).max(axis=-1) > _ROUNDING
        is_needed = is_term.any(axis=0)
        figure, source = np.nonzero(is_term[:, is_needed])
        return cls(
            sums=np.argwhere(is_needed).copy(),
            rows=np.array(list(by_row)),
            starts=np.searchsorted(figure, np.arange(len(by_row) + 1)),
            source=source.copy(),
            coefficient=figures[is_term],
        )


class Plan(NamedTuple):
    """The rows are protection legs, annuities, tranches' gains by shock, then the CDS' gains."""

    rows: int
    recipes: dict[float, Recipe]  # by maturity
    shared: Ints  # (links, 3): a row of the shared motion, one of a name's own, and that name
    pattern: Pattern | None


def survival(who: int, weight: int) -> Figure:
    """Return one sum alone."""
    figure = np.zeros((3, 4, 4, len(_PATTERNS)))
    figure[LEVEL, who, weight] = 1.0
    return figure


def _expected(amount: Array, weight: int) -> Figure:
    """Return the expectation of an `amount` (patterns,) that depends on who will be alive."""
    none, first, second, both = amount
    return (
        none * survival(CERTAIN, weight)
        + (first - none) * _ALIVE[FIRST] * survival(FIRST, weight)
        + (second - none) * _ALIVE[SECOND] * survival(SECOND, weight)
        + (both - first - second + none) * _ALIVE.all(axis=0) * survival(BOTH, weight)
    )


def _gains(value: Figure, loss: Array, paid: int) -> list[Figure]:
    """Return the gain on each shock.

    The shared motion's is left at zero, since it is not linear in the sums.
    """
    gains = [np.zeros_like(value) for _ in SHOCKS]
    for name in (FIRST, SECOND):
        after = _PATTERNS & ~(1 << name)
        payment = (loss[after] - loss) * survival(CERTAIN, paid)
        gains[name] = value[..., after] - value + payment
        gains[_OWN_MOTION + name][LEVEL + 1 + name, [name, BOTH]] = value[LEVEL, [name, BOTH]]
    return gains


@lru_cache(maxsize=64)
def plan(contracts: Contracts, pool: Pool, shocks: bool) -> Plan:
    count = len(contracts)
    tranches = len(contracts.tranches)
    first_tranche_gain = 2 * count
    first_cds_gain = first_tranche_gain + len(SHOCKS) * tranches * shocks
    losses, outstanding = contracts.exposure(CreditStates(pool, _ALIVE))
    by_maturity: dict[float, dict[int, Figure]] = {}
    links: list[tuple[int, int, int]] = []
    entries: list[tuple[int, int, int]] = []  # of the pattern: shock, CDS, row

    for contract_index, contract in enumerate(contracts.all):
        is_funded = contracts.funded[contract_index, 0]
        settled = DEFERRED if is_funded else PROTECTION
        protection = _expected(losses[contract_index], settled) - losses[contract_index] * survival(
            CERTAIN, settled
        )
        annuity = _expected(outstanding[contract_index], ANNUITY)
        figures = by_maturity.setdefault(contract.maturity, {})
        figures[contract_index] = protection
        figures[count + contract_index] = annuity
        if not shocks:
            continue

        names = [FIRST, SECOND]
        if contract_index < tranches:
            first = first_tranche_gain + contract_index
            row_of_shock = {shock: first + shock * tranches for shock in range(len(SHOCKS))}
        else:
            cds = contract_index - tranches
            if contracts.name_of_cds[cds] >= 0:
                names = [int(contracts.name_of_cds[cds])]
            row_of_shock = {}
            for shock in (*names, *(_OWN_MOTION + name for name in names), _SHARED_MOTION):
                row_of_shock[shock] = first_cds_gain + len(entries)
                entries.append((shock, cds, len(entries)))
        value = protection - contract.coupon * annuity
        gains = _gains(value, losses[contract_index], DEFERRED if is_funded else IMMEDIATE)
        figures |= {row: gains[shock] for shock, row in row_of_shock.items()}
        shared = row_of_shock[_SHARED_MOTION]
        links += [(shared, row_of_shock[_OWN_MOTION + name], name) for name in names]

    return Plan(
        rows=first_cds_gain + len(entries),
        recipes={maturity: Recipe.of(figures) for maturity, figures in by_maturity.items()},
        shared=np.array(links, dtype=np.int64).reshape(-1, 3),
        pattern=Pattern.of(SHOCKS, entries) if shocks else None,
    )

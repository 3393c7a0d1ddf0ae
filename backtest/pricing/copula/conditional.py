"""Unequal names given the copula's factor: their chances, and their effects on a put on the sum.

The lanes are eight values of the factor. A *position* is where a name comes in the recursion.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.compiled import inner
from backtest.pricing.copula.amounts import Amounts
from backtest.pricing.copula.normal import EDGE, cdf_and_pdf
from backtest.pricing.recursion import Outcomes, remove_names
from backtest.pricing.vectors import (
    LANES,
    Vector,
    floor,
    gather,
    greater,
    greatest_lane,
    in_every_lane,
    lane_numbers,
    lesser,
    load,
    store,
    vectors,
)

CENTRE, Q_CENTRE, SLOPE = range(3)
"""A name's `terms`: it defaults with probability p = Φ(centre − slope × factor). Its q, which only
random recovery needs, has a centre of its own."""

_P, _P_DENSITY, _SIZE, _Q_DENSITY = range(4)

THROUGH_P, THROUGH_Q, ON_JUMP, UNDER_CAP = range(4)
"""A name's `sums` over the factor of its effects on the put E[(cap − sum)⁺]. The last is the chance
that it defaults and the sum stays under the cap."""


class Workspace(NamedTuple):
    """What one thread works in."""

    terms: Array  # (names, 3); a dead name's centre is −∞
    name_at: Ints  # (positions,)
    shape: Outcomes
    chance: Array  # (positions, slots, lanes), as the recursion takes it
    density: Array  # (layers, points, lanes)
    is_random: bool  # whether recovery is


class RiskWorkspace(NamedTuple):
    """What it needs for risks as well."""

    figures: Array  # (positions, 4, lanes): p, its density, a random amount, and q's density
    payoff: Array  # (2, points, lanes)
    given: Array  # as `chance`: the put, given each outcome of each name
    sums: Array  # (names, 4, lanes)


def workspaces(
    amounts: Amounts, points: int, is_random: bool, for_risks: bool
) -> tuple[Workspace, RiskWorkspace | None]:
    """Allocate a workspace, and one for risks if they are wanted.

    They suit `amounts` (sides, names), and sums that are capped within so many `points`.
    """
    names = amounts.shape[1]
    slots = int(amounts["width"].max()) + 1
    name_at, low, width, reach = np.empty((4, names + 1), np.int64)
    work = Workspace(
        terms=np.empty((names, 3)),
        name_at=name_at,
        shape=Outcomes(low, width, reach),
        chance=vectors(names, slots),
        density=vectors(names + 1 if for_risks else 2, points),
        is_random=is_random,
    )
    if not for_risks:
        return work, None
    return work, RiskWorkspace(
        figures=vectors(names, 4),
        payoff=vectors(2, points),
        given=vectors(names, slots),
        sums=vectors(names, 4),
    )


@inner
def condition_on(
    factor: Vector, amounts: Amounts, work: Workspace, risk_work: RiskWorkspace | None
) -> tuple[int, Vector]:
    """Order the names. Return their number, and their mean sum if recovery is fixed.

    Those that are safe at these values of the factor are left out, unless risks are wanted.
    """
    terms, name_at, shape, chance, _, is_random = work
    best = greatest_lane(factor)
    worst = -greatest_lane(0 - factor)
    least_centre = -EDGE if risk_work is None else -np.inf
    mean = in_every_lane(0.0)
    position = np.uint64(0)  # unsigned, which spares numba a check for negative indices
    for name in range(len(terms)):
        centre = terms[name, CENTRE]
        slope = terms[name, SLOPE]
        if centre - slope * (worst if slope > 0 else best) <= least_centre:
            continue
        amount = amounts[name]
        name_at[position] = name
        shape.low[position] = amount.low
        shape.width[position] = amount.width
        p, density = cdf_and_pdf(centre - slope * factor)
        mean += p * amount.usual
        store(chance, (position, 0), 1 - p)
        if risk_work is not None:
            store(risk_work.figures, (position, _P), p)
            store(risk_work.figures, (position, _P_DENSITY), density)
        if is_random:
            q, density = cdf_and_pdf(terms[name, Q_CENTRE] - slope * factor)
            size = amount.base + amount.swing * lesser(q / p, 1.0)
            for slot in range(1, amount.width + 1):
                gap = size - (amount.low + slot - 1)
                store(chance, (position, slot), p * greater(1 - greater(gap, 0 - gap), 0.0))
            if risk_work is not None:
                store(risk_work.figures, (position, _SIZE), size)
                store(risk_work.figures, (position, _Q_DENSITY), density)
        elif amount.width == 1:
            store(chance, (position, 1), p)
        else:
            store(chance, (position, 1), p * (1 - amount.upper))
            store(chance, (position, 2), p * amount.upper)
        position += np.uint64(1)
    return int(np.int64(position)), mean


@inner
def _add(sums: Array, name: int, which: int, value: Vector) -> None:
    store(sums, (name, which), load(sums, (name, which)) + value)


@inner
def _on_default(given: Array, position: int, size: float, width: int) -> Vector:
    """Return the change in the put if a name adds `size` units more than its lowest point."""
    lower = max(min(int(size), width - 2), 0)
    put = load(given, (position, 1 + lower))
    if width > 1:
        put += (size - lower) * (load(given, (position, 2 + lower)) - put)
    return put - load(given, (position, 0))


@inner
def _add_random_recovery(
    amounts: Amounts, work: Workspace, risk_work: RiskWorkspace, position: int, weight: Vector
) -> None:
    """Add the effects of one name whose recovery is random.

    The amount differs from lane to lane, and with it the lattice points on either side.
    """
    figures, _, given, sums = risk_work
    name = work.name_at[position]
    amount = amounts[name]
    size = load(figures, (position, _SIZE))
    below = greater(lesser(floor(size - amount.low), amount.width - 2), 0.0)
    by_slot = given[position, 1:]
    at_below = gather(by_slot, below * LANES + lane_numbers())
    at_above = gather(by_slot, lesser(below + 1, amount.width - 1) * LANES + lane_numbers())
    per_size = at_above - at_below
    change = at_below + per_size * (size - amount.low - below) - load(given, (position, 0))
    by_p = change - per_size * (size - amount.base)
    by_q = per_size * amount.swing
    _add(sums, name, ON_JUMP, 0 - weight * load(figures, (position, _P)) * change)
    _add(sums, name, THROUGH_P, weight * load(figures, (position, _P_DENSITY)) * by_p)
    _add(sums, name, THROUGH_Q, weight * load(figures, (position, _Q_DENSITY)) * by_q)


@inner
def add_effects(
    amounts: Amounts,
    work: Workspace,
    risk_work: RiskWorkspace,
    name_count: int,
    cap: float,
    weight: Vector,
    for_recovery: bool,
) -> None:
    """Sweep back through the recursion in `work`, and add each lane's `weight` to the sums."""
    figures, payoff, given, sums = risk_work
    points = int(cap + 1e-9) + 1
    for sweep in range(2 if for_recovery and not work.is_random else 1):
        # The second is for a larger amount, which counts only while the sum stays under the cap.
        for point in range(points):
            value = cap - point if sweep == 0 else (1.0 if point < cap - 1e-9 else 0.5)
            store(payoff, (0, point), value)
            store(payoff, (1, point), value)
        remove_names(work.density, work.chance, work.shape, 0, name_count, payoff, points, given)
        for position in range(name_count):
            name = work.name_at[position]
            amount = amounts[name]
            # A default now pays the usual amount, in place of any that might have come.
            size = amount.usual - amount.low if work.is_random else amount.upper
            change = weight * _on_default(given, position, size, amount.width)
            p = load(figures, (position, _P))
            if sweep == 1:
                _add(sums, name, UNDER_CAP, p * (change + weight * load(given, (position, 0))))
            elif work.is_random:
                _add(sums, name, ON_JUMP, change)
                _add_random_recovery(amounts, work, risk_work, position, weight)
            else:
                _add(sums, name, ON_JUMP, change * (1 - p))
                _add(sums, name, THROUGH_P, change * load(figures, (position, _P_DENSITY)))


@inner
def add_uncapped_effects(
    amounts: Amounts, work: Workspace, risk_work: RiskWorkspace, name_count: int, weight: Vector
) -> None:
    """Add the names' effects as `add_effects` does, where the cap is out of reach.

    A default then takes its whole amount off the put.
    """
    figures, _, _, sums = risk_work
    for position in range(name_count):
        name = work.name_at[position]
        p = load(figures, (position, _P))
        change = weight * -amounts[name].usual
        _add(sums, name, UNDER_CAP, weight * p)
        _add(sums, name, ON_JUMP, change * (1 - p))
        _add(sums, name, THROUGH_P, change * load(figures, (position, _P_DENSITY)))

"""The loss distribution of independent names on a lattice, and its adjoint.

Lanes are independent problems solved side by side: values of a copula's factor, or states and
dates of a common-shock model. `chance` is (names, slots, lanes): slot 0 holds the probability
that a name loses nothing, slot 1 + k that it loses `low + k` units, for k below its `width`.

An expectation is linear in each name's chances. Its derivative in one of them is therefore the
expectation given that outcome, which is the leave-one-out result of Lesniewski's lecture. The
backward sweep finds it for all the names at once, without dividing by a probability.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.compiled import kernel

LANES = 64
"""The most lanes to solve at once: enough to fill vector units, few enough to stay in cache."""

_UNITS_A_NAME = 8
_FEWEST_UNITS = 1000


class Outcomes(NamedTuple):
    """The lattice points that each name's default can reach."""

    low: Ints
    width: Ints
    reach: Ints  # lattice points in use before each name is added, and after the last


def lattice_unit(amounts: Array) -> float:
    """The largest unit of which all amounts are multiples, or failing that a fine one."""
    amounts = amounts[amounts > 0]
    if len(amounts) == 0:
        return 1.0
    finest = amounts.sum() / max(_UNITS_A_NAME * len(amounts), _FEWEST_UNITS)
    for parts in range(1, int(amounts.min() / finest) + 1):
        multiples = amounts / amounts.min() * parts
        if np.abs(multiples - np.round(multiples)).max() < 1e-9:
            return float(amounts.min() / parts)
    return float(finest)


@kernel
def outcomes(smallest: Array, largest: Array) -> Outcomes:
    """For names whose loss on default lies between `smallest` and `largest` units."""
    count = len(smallest)
    low, width = np.empty(count, np.int64), np.empty(count, np.int64)
    reach = np.ones(count + 1, np.int64)
    for name in range(count):
        low[name] = int(smallest[name] + 1e-9)
        high = max(int(np.ceil(largest[name] - 1e-9)), low[name])
        width[name], reach[name + 1] = high - low[name] + 1, reach[name] + high
    return Outcomes(low, width, reach)


@kernel
def share(size: float, shape: Outcomes, name: int, slot: int) -> float:
    """The part of a loss of `size` units that goes to a slot. Splitting keeps the expected loss."""
    if shape.width[name] == 1:
        return 1.0
    return max(1 - abs(size - (shape.low[name] + slot - 1)), 0.0)


@kernel
def add_names(density: Array, chance: Array, shape: Outcomes, first: int, last: int) -> None:
    """Add names `first` to `last` − 1, dropping losses beyond the lattice.

    `density` is (layers, points, lanes), and layer j modulo their number is the distribution
    before name j. Two layers suffice for a price; the backward sweep needs them all.
    """
    layers, points, lanes = density.shape
    for name in range(first, last):
        before, after = name % layers, (name + 1) % layers
        had, low = min(shape.reach[name], points), shape.low[name]
        for point in range(min(shape.reach[name + 1], points)):
            source = point - low
            if point < had and source >= 0:
                for lane in range(lanes):
                    density[after, point, lane] = (
                        chance[name, 0, lane] * density[before, point, lane]
                        + chance[name, 1, lane] * density[before, source, lane]
                    )
            elif point < had or 0 <= source < had:
                slot, source = (0, point) if point < had else (1, source)
                for lane in range(lanes):
                    density[after, point, lane] = (
                        chance[name, slot, lane] * density[before, source, lane]
                    )
            else:
                for lane in range(lanes):
                    density[after, point, lane] = 0.0
        for slot in range(2, shape.width[name] + 1):
            step = low + slot - 1
            for source in range(min(had, points - step)):
                for lane in range(lanes):
                    density[after, source + step, lane] += (
                        chance[name, slot, lane] * density[before, source, lane]
                    )


@kernel
def remove_names(
    density: Array,
    chance: Array,
    shape: Outcomes,
    first: int,
    last: int,
    payoff: Array,
    given: Array,
) -> None:
    """Sweep back over names `last` − 1 to `first`.

    `payoff` is (2, points, lanes) and zero beyond its points. Layer `last` modulo 2 goes in as the
    payoff of the loss after those names, and layer `first` modulo 2 comes out as its expectation
    given the loss before them. `given`, shaped like `chance`, receives the expected payoff given
    each outcome of each name.
    """
    _, points, lanes = payoff.shape
    for name in range(last - 1, first - 1, -1):
        after, before = (name + 1) % 2, name % 2
        had = min(shape.reach[name], points)
        for slot in range(shape.width[name] + 1):
            for lane in range(lanes):
                given[name, slot, lane] = 0.0
        for point in range(had):
            for lane in range(lanes):
                value = payoff[after, point, lane]
                given[name, 0, lane] += density[name, point, lane] * value
                payoff[before, point, lane] = chance[name, 0, lane] * value
        for slot in range(1, shape.width[name] + 1):
            step = shape.low[name] + slot - 1
            for point in range(min(had, points - step)):
                for lane in range(lanes):
                    value = payoff[after, point + step, lane]
                    given[name, slot, lane] += density[name, point, lane] * value
                    payoff[before, point, lane] += chance[name, slot, lane] * value

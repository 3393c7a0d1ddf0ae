"""The loss distribution of independent names on a lattice, and its adjoint.

Lanes are independent problems solved side by side: values of a copula's factor, or states and
dates of a common-shock model. `chance` is (names, slots, lanes): slot 0 holds the probability
that a name loses nothing, slot 1 + k that it loses `low + k` units, for k below its `width`.

An expectation is linear in each name's chances. Its derivative in one of them is therefore the
expectation given that outcome, which is the leave-one-out result of Lesniewski's lecture. The
backward sweep finds it for all the names at once, without dividing by a probability.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.compiled import inner
from backtest.pricing.vectors import fused, greatest_lane, in_every_lane, load, store

_NEGLIGIBLE = 28.0  # lattice points beyond a probability of e^−28 are dropped
_UNITS_PER_NAME = 8
_FEWEST_UNITS = 1000


class Outcomes(NamedTuple):
    """The lattice points that each name's default can reach."""

    low: Ints
    width: Ints
    reach: Ints  # lattice points in use before each name is added, and after the last


def lattice_unit(amounts: Array) -> float:
    """Return the largest unit of which all amounts are multiples, or failing that a fine one."""
    amounts = amounts[amounts > 0]
    if len(amounts) == 0:
        return 1.0
    finest = amounts.sum() / max(_UNITS_PER_NAME * len(amounts), _FEWEST_UNITS)
    for parts in range(1, int(amounts.min() / finest) + 1):
        multiples = amounts / amounts.min() * parts
        if np.abs(multiples - np.round(multiples)).max() < 1e-9:
            return float(amounts.min() / parts)
    return float(finest)


def outcomes(smallest: Array, largest: Array) -> Outcomes:
    """Return the outcomes of names that lose between `smallest` and `largest` units on default."""
    low = (smallest + 1e-9).astype(np.int64)
    high = np.maximum(np.ceil(largest - 1e-9).astype(np.int64), low)
    return Outcomes(low, high - low + 1, np.append(0, np.cumsum(high)) + 1)


def upper_share(amounts: Array) -> Array:
    """Return the part of each loss that goes to the lattice point above, to keep its mean."""
    low, width, _ = outcomes(amounts, amounts)
    return np.where(width > 1, 1 - (low + 1 - amounts), 0.0)


@inner
def is_negligible(count: float, mean: float) -> bool:
    """Return whether independent amounts of up to one can hardly reach `count`.

    Their chance of doing so is judged by Chernoff's bound.
    """
    if mean >= count:
        return False
    return mean <= 0 or count * math.log(count / mean) - count + mean >= _NEGLIGIBLE


@inner
def limit_reach(chance: Array, shape: Outcomes, names: int, points: int, keeps_all: bool) -> None:
    """Set `shape.reach` to those of the `points` that matter in any lane, or to all of them."""
    low, width, reach = shape
    largest = 1
    for name in range(names):
        largest = max(largest, low[name] + width[name] - 1)
    expected = in_every_lane(0.0)
    most = points if keeps_all else 1  # defaults of the largest size that may happen
    reach[0] = so_far = 1
    for name in range(names):
        if most * largest < points:
            for slot in range(width[name]):
                expected += load(chance, (name, 1 + slot)) * (low[name] + slot)
            mean = greatest_lane(expected) / largest
            while most * largest < points and not is_negligible(most, mean):
                most += 1
        so_far = min(so_far + low[name] + width[name] - 1, (most + 1) * largest + 1, points)
        reach[name + 1] = so_far


@inner
def layer_before(density: Array, name: int) -> int:
    """Return the layer of `density` that holds the distribution before a name is added.

    Two layers, used in turn, suffice for a price. The backward sweep needs them all.
    """
    return name if len(density) > 2 else name & 1


@inner
def add_names(density: Array, chance: Array, shape: Outcomes, first: int, last: int) -> None:
    """Add names `first` to `last` − 1 to `density` (layers, points, lanes), within their reach."""
    for name in range(first, last):
        before = density[layer_before(density, name)]
        after = density[layer_before(density, name + 1)]
        reach = shape.reach[name + 1]
        low = shape.low[name]
        survives = load(chance, (name, 0))
        defaults = load(chance, (name, 1))
        for point in range(shape.reach[name], reach):
            store(before, point, 0.0)
        for point in range(min(low, reach)):
            store(after, point, survives * load(before, point))
        for point in range(low, reach):
            stays = survives * load(before, point)
            store(after, point, stays + defaults * load(before, point - low))
        for slot in range(2, shape.width[name] + 1):
            step = low + slot - 1
            defaults = load(chance, (name, slot))
            for point in range(step, reach):
                store(after, point, load(after, point) + defaults * load(before, point - step))


@inner
def remove_names(
    density: Array,
    chance: Array,
    shape: Outcomes,
    first: int,
    last: int,
    payoff: Array,
    points: int,
    given: Array,
) -> None:
    """Sweep back over names `last` − 1 to `first`.

    `payoff` is (2, ·, lanes), and zero from `points` up. Layer `last` modulo 2 goes in as the
    payoff of the loss after those names, and layer `first` modulo 2 comes out as its expectation
    given the loss before them. `given`, shaped like `chance`, receives the expected payoff given
    each outcome of each name.
    """
    for name in range(last - 1, first - 1, -1):
        before = payoff[name & 1]
        after = payoff[1 - (name & 1)]
        so_far = density[name]
        reach = min(shape.reach[name], points)
        low = shape.low[name]
        survives = load(chance, (name, 0))
        defaults = load(chance, (name, 1))
        given_survival = in_every_lane(0.0)
        given_default = in_every_lane(0.0)
        paying = max(min(reach, points - low), 0)  # points from which a default still pays
        for point in range(paying):
            on_survival = load(after, point)
            on_default = load(after, point + low)
            given_survival = fused(load(so_far, point), on_survival, given_survival)
            given_default = fused(load(so_far, point), on_default, given_default)
            store(before, point, fused(survives, on_survival, defaults * on_default))
        for point in range(paying, reach):
            given_survival += load(so_far, point) * load(after, point)
            store(before, point, survives * load(after, point))
        store(given, (name, 0), given_survival)
        store(given, (name, 1), given_default)
        for slot in range(2, shape.width[name] + 1):
            step = low + slot - 1
            defaults = load(chance, (name, slot))
            given_default = in_every_lane(0.0)
            for point in range(min(reach, points - step)):
                on_default = load(after, point + step)
                given_default += load(so_far, point) * on_default
                store(before, point, load(before, point) + defaults * on_default)
            store(given, (name, slot), given_default)

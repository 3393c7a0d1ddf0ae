"""The copula for unequal names: the recursion, integrated over the factor.

The factor's nodes are evenly spaced, since the trapezoid rule converges geometrically on a smooth
integrand. Their spacing shrinks as correlation rises, and nodes where nothing defaults or where
the cap is surely passed are summed in closed form, so a correlation of 0.99 costs little more than
one of 0.3. The nodes do not depend on the default probabilities, so deltas agree with bumps.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import inner, kernel
from backtest.pricing.copula.amounts import JUMP, PROBABILITY, RECOVERY, Amounts
from backtest.pricing.copula.conditional import (
    CENTRE,
    ON_JUMP,
    Q_CENTRE,
    SLOPE,
    THROUGH_P,
    THROUGH_Q,
    UNDER_CAP,
    RiskWorkspace,
    Workspace,
    add_effects,
    add_uncapped_effects,
    condition_on,
)
from backtest.pricing.copula.normal import exp
from backtest.pricing.recursion import add_names, is_negligible, layer_before, limit_reach
from backtest.pricing.vectors import (
    LANES,
    Vector,
    greater,
    greatest_lane,
    in_every_lane,
    lane_numbers,
    lesser,
    load,
    store,
    sum_of_lanes,
)

_REACH = 7.0
_NO_DEFAULT = -7.5  # a conditional threshold below this is a probability under 4e-14
_FEW_POINTS = 32  # of the lattice, which are quicker to keep than to rule out
_SURELY_CAPPED = 1e-13  # a chance of staying within the cap


class FactorNodes(NamedTuple):
    """Evenly spaced values of the factor, numbered from −`last` to `last`."""

    step: float
    last: int
    scale: float  # which makes their weights sum to one


@inner
def _block(nodes: FactorNodes, top: int, bottom: int) -> tuple[Vector, Vector]:
    """Return the factor and its weight, from node `top` down.

    Those below `bottom` weigh nothing.
    """
    number = top - lane_numbers()
    factor = number * nodes.step
    is_inside = lesser(greater(number - (bottom - 1), 0.0), 1.0)
    return factor, is_inside * nodes.scale * exp(-0.5 * factor * factor)


@inner
def _weight_from(nodes: FactorNodes, bottom: int) -> float:
    """Return the total weight of node `bottom` and all the nodes above it."""
    weight = in_every_lane(0.0)
    for top in range(nodes.last, bottom - 1, -LANES):
        weight += _block(nodes, top, bottom)[1]
    return sum_of_lanes(weight)


@inner
def set_correlation(
    work: Workspace, loading: Array, alive: Array, correlation: float
) -> FactorNodes:
    """Set each name's slope, and choose the nodes. `alive` (names,) is one or zero."""
    root = math.sqrt(correlation)
    steepest = names = 0.0
    for name in range(len(loading)):
        own = loading[name] * root
        work.terms[name, SLOPE] = own / math.sqrt(1 - own * own)
        steepest = max(steepest, alive[name] * abs(work.terms[name, SLOPE]))
        names += alive[name]
    step = 1 / math.sqrt(1 / 0.7**2 + steepest**2 * max(names, 9.0) / 1.5**2)
    last = int(_REACH / step) + 1
    return FactorNodes(step, last, 1 / _weight_from(FactorNodes(step, last, 1.0), -last))


@inner
def _set_date(
    work: Workspace, thresholds: Array, alive: Array, nodes: FactorNodes
) -> tuple[int, bool]:
    """Set each name's centres, from `thresholds` (2, names) for p and q.

    Gives the highest node at which any may default, and whether all fare better higher up.
    """
    terms = work.terms
    highest = -np.inf
    is_rising = True
    for name in range(len(terms)):
        slope = terms[name, SLOPE]
        stretch = math.sqrt(1 + slope * slope)
        terms[name, CENTRE] = thresholds[0, name] * stretch if alive[name] else -np.inf
        terms[name, Q_CENTRE] = thresholds[1, name] * stretch
        if alive[name]:
            is_rising &= slope > 0
            highest = max(highest, (terms[name, CENTRE] - _NO_DEFAULT) / slope)
    if not is_rising:
        return nodes.last, False
    node = min(max(highest / nodes.step + 1, -1.0 - nodes.last), nodes.last)
    return math.floor(node), True


@inner
def _recur(work: Workspace, name_count: int, points: int) -> tuple[int, int]:
    """Return the layer of `work.density` that has the sum's distribution, and its reach."""
    limit_reach(work.chance, work.shape, name_count, points, points <= _FEW_POINTS)
    store(work.density, (0, 0), 1.0)
    add_names(work.density, work.chance, work.shape, 0, name_count)
    return layer_before(work.density, name_count), work.shape.reach[name_count]


@inner
def expected_capped(
    thresholds: Array,
    alive: Array,
    amounts: Amounts,
    cap: float,
    nodes: FactorNodes,
    work: Workspace,
    risk_work: RiskWorkspace | None,
    effects: Array,
) -> float:
    """Return E[min(sum of amounts, cap)] at one date.

    The cap is between zero and the most that the sum can be. That is the cap less a put on the sum.
    With a `risk_work`, `effects` (2 or 3, names) is filled.
    """
    highest, is_rising = _set_date(work, thresholds, alive, nodes)
    none_default = _weight_from(nodes, highest + 1)
    if risk_work is not None:
        for name in range(len(alive)):
            for which in range(risk_work.sums.shape[1]):
                store(risk_work.sums, (name, which), 0.0)
    largest = 1
    for name in range(len(alive)):
        largest = max(largest, amounts[name].low + amounts[name].width - 1)
    weighted_put = in_every_lane(0.0)
    for top in range(highest, -nodes.last - 1, -LANES):
        factor, weight = _block(nodes, top, -nodes.last)
        name_count, mean = condition_on(factor, amounts, work, risk_work)
        # Where the cap stays out of reach even after a default, the put needs only the mean.
        if not work.is_random and is_negligible(cap / largest - 1, greatest_lane(mean) / largest):
            weighted_put += weight * (cap - mean)
            if risk_work is not None:
                add_uncapped_effects(amounts, work, risk_work, name_count, weight)
            continue
        layer, reach = _recur(work, name_count, int(cap + 1e-9) + 1)
        put = in_every_lane(0.0)
        within = in_every_lane(0.0)
        for point in range(reach):
            put += (cap - point) * load(work.density, (layer, point))
            within += load(work.density, (layer, point))
        weighted_put += weight * put
        if risk_work is not None:
            add_effects(amounts, work, risk_work, name_count, cap, weight, len(effects) > RECOVERY)
        if is_rising and not work.is_random and -greatest_lane(0 - within) < _SURELY_CAPPED:
            break
    if risk_work is not None:
        _fill_effects(thresholds, amounts, cap, none_default, work.terms, risk_work.sums, effects)
    return cap - none_default * cap - sum_of_lanes(weighted_put)


@inner
def _fill_effects(
    thresholds: Array,
    amounts: Amounts,
    cap: float,
    none_default: float,
    terms: Array,
    sums: Array,
    effects: Array,
) -> None:
    for name in range(len(amounts)):
        amount = amounts[name]
        stretch = math.sqrt(1 + terms[name, SLOPE] ** 2)
        p_density = math.exp(-0.5 * thresholds[0, name] ** 2) / math.sqrt(2 * math.pi)
        by_p = -sum_of_lanes(load(sums, (name, THROUGH_P))) * stretch / p_density
        by_q = -sum_of_lanes(load(sums, (name, THROUGH_Q))) * stretch
        if by_q != 0:
            by_q /= math.exp(-0.5 * thresholds[1, name] ** 2) / math.sqrt(2 * math.pi)
            by_q /= amount.swing
        effects[PROBABILITY, name] = by_p + by_q * (amount.usual - amount.base)
        on_jump = sum_of_lanes(load(sums, (name, ON_JUMP)))
        effects[JUMP, name] = none_default * min(amount.usual, cap) - on_jump
        if len(effects) > RECOVERY:
            marginal = math.erfc(-thresholds[0, name] / math.sqrt(2)) / 2
            per_amount = sum_of_lanes(load(sums, (name, UNDER_CAP))) + by_q * marginal
            effects[RECOVERY, name] = per_amount * amount.per_recovery


@kernel
def distribution(
    thresholds: Array,
    loading: Array,
    alive: Array,
    amounts: Amounts,
    correlation: float,
    work: Workspace,
    out: Array,
) -> None:
    """Add the probability of each lattice point at one date to `out`."""
    nodes = set_correlation(work, loading, alive, correlation)
    _set_date(work, thresholds, alive, nodes)
    for top in range(nodes.last, -nodes.last - 1, -LANES):
        factor, weight = _block(nodes, top, -nodes.last)
        name_count, _ = condition_on(factor, amounts, work, None)
        layer, reach = _recur(work, name_count, len(out))
        for point in range(reach):
            out[point] += sum_of_lanes(weight * load(work.density, (layer, point)))

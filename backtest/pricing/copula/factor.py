"""The copula for unequal names: the recursion, integrated over the factor.

The factor's nodes are evenly spaced, since the trapezoid rule converges geometrically on a smooth
integrand. Their spacing shrinks as correlation rises, and nodes where nothing defaults or where
the cap is surely passed are summed in closed form, so a correlation of 0.99 costs no more than
one of 0.3. The nodes do not depend on the default probabilities, so deltas agree with bumps.

With a `floor`, a name's recovery falls towards it in bad states of the factor, while its expected
loss holds (Amraoui and Hitier, 2008): the loss given default is (1 − floor) q(s) / p(s), where q
is the conditional probability that goes with the marginal P (1 − R) / (1 − floor).
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import inlined, kernel
from backtest.pricing.copula.normal import cdf_and_pdf, fill_cdf_and_pdf
from backtest.pricing.recursion import LANES, Outcomes, add_names, outcomes, remove_names, share

PROBABILITY, JUMP, RECOVERY = range(3)
"""Rows of a table of risks: the derivative in a name's default probability, the change if it
defaults now, and the derivative in its recovery."""

_REACH = 7.0
_NO_DEFAULT = -7.5  # a conditional threshold below this is a probability under 4e-14


class Amounts(NamedTuple):
    """What each name adds on default to the sum being capped, in lattice units.

    That is `usual`; or, when recovery is random, `base + swing × q(s) / p(s)`.
    """

    usual: Array
    base: Array
    swing: Array
    per_recovery: Array  # the derivative of `usual` in the recovery rate
    random: bool


class FactorNodes(NamedTuple):
    """Evenly spaced values of the factor, with zero in the middle."""

    step: float
    below: Array  # (nodes + 1,): the probability of all the nodes before each


class Conditional(NamedTuple):
    """The names at some values of the factor. All but the first are (names, lanes)."""

    chance: Array  # (names, slots, lanes), as the recursion takes it
    probability: Array  # p, of default
    density: Array  # the normal density at p's threshold
    size: Array  # what a default adds; filled only where recovery is random, as is the next
    q_density: Array


class _RiskSums(NamedTuple):
    """Sums over the factor of each name's effects on the put E[(cap − sum)⁺]: (names,)."""

    through_p: Array
    through_q: Array
    on_jump: Array
    under_cap: Array  # the chance that the name defaults and the sum stays under the cap


@kernel
def factor_nodes(loading: Array) -> FactorNodes:
    steepest = np.abs(loading).max()
    sharpness = steepest**2 / (1 - steepest**2) * max(len(loading), 9) / 1.5**2
    step = 1 / math.sqrt(1 / 0.7**2 + sharpness)
    half = int(_REACH / step) + 1
    below = np.zeros(2 * half + 2)
    for node in range(2 * half + 1):
        below[node + 1] = below[node] + math.exp(-(((node - half) * step) ** 2) / 2)
    return FactorNodes(step, below / below[-1])


@kernel
def _surely_capped(centre: Array, slope: Array, size: Array, cap: float, factor: float) -> bool:
    """Whether a Chernoff bound puts the chance of staying under the cap below 1e-11."""
    mean = 0.0
    for name in range(len(size)):
        mean += size[name] * cdf_and_pdf(centre[name] - slope[name] * factor)[0]
    return mean > cap and (mean - cap + cap * math.log(cap / mean)) > 25 * size.max()


@kernel
def _live_nodes(
    centre: Array, slope: Array, amounts: Amounts, cap: float, step: float, count: int
) -> tuple[int, int]:
    """The range of nodes to solve. Below it the cap is passed; above it nothing defaults."""
    if slope.min() <= 0:
        return 0, count
    half = count // 2
    none_default = ((centre - _NO_DEFAULT) / slope).max()
    last = int(min(max(none_default / step + half + 2, 0.0), count))
    if amounts.random:
        return 0, last
    all_default = ((centre + _NO_DEFAULT) / slope).min()
    capped = -1
    first = last
    while first - capped > 1:
        middle = (capped + first) // 2
        factor = (middle - half) * step
        if factor < all_default or _surely_capped(centre, slope, amounts.usual, cap, factor):
            capped = middle
        else:
            first = middle
    return first, last


@kernel
def conditional_on(
    factor: Array, centre: Array, slope: Array, amounts: Amounts, shape: Outcomes
) -> Conditional:
    """Name i defaults with probability Φ(centre − slope × factor), for each `factor` (lanes,).

    `centre` is (2, names), for p and for q.
    """
    names = len(slope)
    lanes = len(factor)
    chance = np.empty((names, shape.width.max() + 1, lanes))
    probability = np.empty((names, lanes))
    density = np.empty((names, lanes))
    size = np.empty((names * amounts.random, lanes))
    q_density = np.empty_like(size)
    fill_cdf_and_pdf(centre[0], slope, factor, probability, density)
    if amounts.random:
        q = np.empty_like(size)
        fill_cdf_and_pdf(centre[1], slope, factor, q, q_density)
        for name in range(names):
            for lane in range(lanes):
                severity = min(q[name, lane] / probability[name, lane], 1.0)
                size[name, lane] = amounts.base[name] + amounts.swing[name] * severity
    for name in range(names):
        for lane in range(lanes):
            chance[name, 0, lane] = 1 - probability[name, lane]
        for slot in range(1, shape.width[name] + 1):
            if amounts.random:
                for lane in range(lanes):
                    part = share(size[name, lane], shape, name, slot)
                    chance[name, slot, lane] = probability[name, lane] * part
            else:
                part = share(amounts.usual[name], shape, name, slot)
                for lane in range(lanes):
                    chance[name, slot, lane] = probability[name, lane] * part
    return Conditional(chance, probability, density, size, q_density)


@kernel
def lattice_shape(amounts: Amounts) -> Outcomes:
    if not amounts.random:
        return outcomes(amounts.usual, amounts.usual)
    other = amounts.base + amounts.swing
    return outcomes(np.minimum(amounts.base, other), np.maximum(amounts.base, other))


@kernel
def _add_risks(
    sums: _RiskSums,
    given: Array,
    names: Conditional,
    weight: Array,
    amounts: Amounts,
    shape: Outcomes,
) -> None:
    """With fixed recovery. `given` is the put given each name's outcome: (names, slots, lanes)."""
    for name in range(len(amounts.usual)):
        through_p = on_jump = 0.0
        for slot in range(1, shape.width[name] + 1):
            part = share(amounts.usual[name], shape, name, slot)
            for lane in range(len(weight)):
                change = weight[lane] * part * (given[name, slot, lane] - given[name, 0, lane])
                through_p += change * names.density[name, lane]
                on_jump += change * (1 - names.probability[name, lane])
        sums.through_p[name] += through_p
        sums.on_jump[name] += on_jump


@kernel
def _add_risks_of_random_recovery(
    sums: _RiskSums,
    given: Array,
    names: Conditional,
    weight: Array,
    amounts: Amounts,
    shape: Outcomes,
) -> None:
    """A default now pays the usual amount, in place of the random one that might have come."""
    for name in range(len(amounts.usual)):
        through_p = through_q = on_jump = 0.0
        for slot in range(1, shape.width[name] + 1):
            part = share(amounts.usual[name], shape, name, slot)
            for lane in range(len(weight)):
                on_jump += weight[lane] * part * (given[name, slot, lane] - given[name, 0, lane])
        for lane in range(len(weight)):
            size = names.size[name, lane] - shape.low[name]
            below = max(min(int(size), shape.width[name] - 2), 0)
            above = min(below + 1, shape.width[name] - 1)
            per_size = given[name, 1 + above, lane] - given[name, 1 + below, lane]
            change = given[name, 1 + below, lane] + per_size * (size - below) - given[name, 0, lane]
            random_part = names.size[name, lane] - amounts.base[name]
            on_jump -= weight[lane] * names.probability[name, lane] * change
            through_p += (
                weight[lane] * names.density[name, lane] * (change - per_size * random_part)
            )
            through_q += weight[lane] * names.q_density[name, lane] * per_size * amounts.swing[name]
        sums.through_p[name] += through_p
        sums.through_q[name] += through_q
        sums.on_jump[name] += on_jump


@inlined
def _sweep_back(
    sums: _RiskSums,
    density: Array,
    names: Conditional,
    weight: Array,
    amounts: Amounts,
    shape: Outcomes,
    cap: float,
    for_recovery: bool,
) -> None:
    """Add one batch of lanes to the `sums`. `density` has every layer of the recursion."""
    count = len(amounts.usual)
    _, points, lanes = density.shape
    payoff = np.empty((2, points, lanes))
    given = np.empty_like(names.chance)
    for point in range(points):
        payoff[count % 2, point] = cap - point
    remove_names(density, names.chance, shape, 0, count, payoff, given)
    if amounts.random:
        _add_risks_of_random_recovery(sums, given, names, weight, amounts, shape)
        return
    _add_risks(sums, given, names, weight, amounts, shape)
    if not for_recovery:
        return
    # A larger loss on default counts only while the sum stays under the cap.
    for point in range(points):
        payoff[count % 2, point] = 1.0 if point < cap - 1e-9 else 0.5
    remove_names(density, names.chance, shape, 0, count, payoff, given)
    for name in range(count):
        for slot in range(1, shape.width[name] + 1):
            for lane in range(lanes):
                under = names.chance[name, slot, lane] * given[name, slot, lane]
                sums.under_cap[name] += weight[lane] * under


@kernel
def expected_capped(
    thresholds: Array,
    loading: Array,
    amounts: Amounts,
    cap: float,
    nodes: FactorNodes,
    risks: Array,
) -> float:
    """E[min(sum of amounts, cap)] at one date, for a cap between zero and the most it can be.

    That is the cap less a put on the sum. `thresholds` is (2, names), for p and q. `risks` is
    (0, 2 or 3 rows, names) and is filled.
    """
    count = len(loading)
    node_count = len(nodes.below) - 1
    own = np.sqrt(1 - loading * loading)
    centre = thresholds / own
    slope = loading / own
    first, last = _live_nodes(centre[0], slope, amounts, cap, nodes.step, node_count)
    shape = lattice_shape(amounts)
    points = min(int(cap + 1e-9) + 1, shape.reach[count])
    none_default = 1 - nodes.below[last]
    put = none_default * cap
    sums = _RiskSums(np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count))
    for start in range(first, last, LANES):
        lanes = (min(LANES, last - start) + 7) // 8 * 8  # whole vectors; the extra weigh nothing
        factor = np.empty(lanes)
        weight = np.zeros(lanes)
        for lane in range(lanes):
            factor[lane] = (start + lane - node_count // 2) * nodes.step
            if start + lane < last:
                weight[lane] = nodes.below[start + lane + 1] - nodes.below[start + lane]
        names = conditional_on(factor, centre, slope, amounts, shape)
        density = np.empty((count + 1 if len(risks) else 2, points, lanes))
        density[0, 0] = 1.0
        add_names(density, names.chance, shape, 0, count)
        for point in range(points):
            for lane in range(lanes):
                put += weight[lane] * density[count % len(density), point, lane] * (cap - point)
        if len(risks):
            _sweep_back(sums, density, names, weight, amounts, shape, cap, len(risks) > RECOVERY)

    for name in range(count if len(risks) else 0):
        marginal, p_density = cdf_and_pdf(thresholds[0, name])
        by_p = -sums.through_p[name] / (own[name] * p_density)
        by_q = -sums.through_q[name] / (own[name] * cdf_and_pdf(thresholds[1, name])[1])
        swing = amounts.swing[name]
        risks[PROBABILITY, name] = by_p + by_q * (amounts.usual[name] - amounts.base[name]) / swing
        risks[JUMP, name] = none_default * min(amounts.usual[name], cap) - sums.on_jump[name]
        if len(risks) > RECOVERY:
            per_amount = sums.under_cap[name] + by_q * marginal / swing
            risks[RECOVERY, name] = per_amount * amounts.per_recovery[name]
    return cap - put


@kernel
def distribution(thresholds: Array, loading: Array, amounts: Amounts) -> Array:
    """The probability of each lattice point at one date."""
    nodes = factor_nodes(loading)
    count = len(loading)
    node_count = len(nodes.below) - 1
    own = np.sqrt(1 - loading * loading)
    shape = lattice_shape(amounts)
    total = np.zeros(shape.reach[count])
    for start in range(0, node_count, LANES):
        factor = (
            np.arange(start, min(start + LANES, node_count), 1.0) - node_count // 2
        ) * nodes.step
        names = conditional_on(factor, thresholds / own, loading / own, amounts, shape)
        density = np.empty((2, len(total), len(factor)))
        density[0, 0] = 1.0
        add_names(density, names.chance, shape, 0, count)
        for point in range(len(total)):
            for lane in range(len(factor)):
                weight = nodes.below[start + lane + 1] - nodes.below[start + lane]
                total[point] += weight * density[count % 2, point, lane]
    return total

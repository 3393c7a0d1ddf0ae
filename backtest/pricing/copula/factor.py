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
from backtest.compiled import kernel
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


@kernel
def factor_nodes(loading: Array) -> tuple[float, Array]:
    """The spacing of the nodes, and the probability up to and including each."""
    steepest = np.abs(loading).max()
    sharpness = steepest**2 / (1 - steepest**2) * max(len(loading), 9) / 1.5**2
    step = 1 / math.sqrt(1 / 0.7**2 + sharpness)
    half = int(_REACH / step) + 1
    mass = np.zeros(2 * half + 2)
    for node in range(2 * half + 1):
        mass[node + 1] = mass[node] + math.exp(-(((node - half) * step) ** 2) / 2)
    return step, mass / mass[-1]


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
    half = count // 2
    if slope.min() <= 0:
        return 0, count
    quiet = ((centre - _NO_DEFAULT) / slope).max()
    last = int(min(max(quiet / step + half + 2, 0.0), count))
    sure = ((centre + _NO_DEFAULT) / slope).min()
    low, high = -1, last
    if amounts.random:
        return 0, last
    while high - low > 1:
        middle = (low + high) // 2
        factor = (middle - half) * step
        if factor < sure or _surely_capped(centre, slope, amounts.usual, cap, factor):
            low = middle
        else:
            high = middle
    return high, last


@kernel
def fill_chances(
    factor: Array, centre: Array, slope: Array, amounts: Amounts, shape: Outcomes
) -> tuple[Array, Array]:
    """Each name's chances on the lattice at each value of the factor, and their ingredients.

    `centre` is (2, names): the scaled thresholds of p and q. The ingredients are
    (4, names, lanes): p, its density, the size of the loss, and the density of q.
    """
    names, lanes = len(slope), len(factor)
    chance = np.empty((names, shape.width.max() + 1, lanes))
    parts = np.empty((4 if amounts.random else 2, names, lanes))
    fill_cdf_and_pdf(centre[0], slope, factor, parts[0], parts[1])
    if amounts.random:  # q, until the size of the loss replaces it
        fill_cdf_and_pdf(centre[1], slope, factor, parts[2], parts[3])
    for name in range(names):
        for lane in range(lanes):
            chance[name, 0, lane] = 1 - parts[0, name, lane]
        if amounts.random:
            for lane in range(lanes):
                severity = min(parts[2, name, lane] / parts[0, name, lane], 1.0)
                parts[2, name, lane] = amounts.base[name] + amounts.swing[name] * severity
        for slot in range(1, shape.width[name] + 1):
            fixed = share(amounts.usual[name], shape, name, slot)
            for lane in range(lanes):
                chance[name, slot, lane] = parts[0, name, lane] * fixed
            if amounts.random:
                for lane in range(lanes):
                    part = share(parts[2, name, lane], shape, name, slot)
                    chance[name, slot, lane] = parts[0, name, lane] * part
    return chance, parts


@kernel
def lattice_shape(amounts: Amounts) -> Outcomes:
    if not amounts.random:
        return outcomes(amounts.usual, amounts.usual)
    other = amounts.base + amounts.swing
    return outcomes(np.minimum(amounts.base, other), np.maximum(amounts.base, other))


@kernel
def _add_risks(
    given: Array, parts: Array, weight: Array, amounts: Amounts, shape: Outcomes, sums: Array
) -> None:
    """Add these lanes' parts of the risks of the put: through p, on a jump, and through q."""
    for name in range(len(amounts.usual)):
        through_p = jump = through_q = 0.0
        for slot in range(1, shape.width[name] + 1):
            fixed = share(amounts.usual[name], shape, name, slot)
            for lane in range(len(weight)):
                change = weight[lane] * fixed * (given[name, slot, lane] - given[name, 0, lane])
                through_p += change * parts[1, name, lane]
                jump += change * (1 - parts[0, name, lane] * (not amounts.random))
        if amounts.random:
            through_p = 0.0
            for lane in range(len(weight)):
                size = parts[2, name, lane] - shape.low[name]
                below = max(min(int(size), shape.width[name] - 2), 0)
                above = min(below + 1, shape.width[name] - 1)
                rise = given[name, 1 + above, lane] - given[name, 1 + below, lane]
                change = given[name, 1 + below, lane] + rise * (size - below) - given[name, 0, lane]
                drawn = parts[2, name, lane] - amounts.base[name]
                jump -= weight[lane] * parts[0, name, lane] * change
                through_p += weight[lane] * parts[1, name, lane] * (change - rise * drawn)
                through_q += weight[lane] * parts[3, name, lane] * rise * amounts.swing[name]
        sums[0, name] += through_p
        sums[1, name] += jump
        sums[2, name] += through_q


@kernel
def expected_capped(
    thresholds: Array,
    loading: Array,
    amounts: Amounts,
    cap: float,
    nodes: tuple[float, Array],
    risks: Array,
) -> float:
    """E[min(sum of amounts, cap)] at one date, for a cap between zero and the most it can be.

    `thresholds` is (2, names), for p and q. `risks` is (0, 2 or 3 rows, names) and is filled.
    """
    step, mass = nodes
    names, count = len(loading), len(mass) - 1
    own = np.sqrt(1 - loading * loading)
    centre, slope = thresholds / own, loading / own
    first, last = _live_nodes(centre[0], slope, amounts, cap, step, count)
    shape = lattice_shape(amounts)
    points = min(int(cap + 1e-9) + 1, shape.reach[names])
    quiet = 1 - mass[last]
    put, sums = quiet * cap, np.zeros((4, names))
    batches = (last - first + LANES - 1) // LANES
    for batch in range(batches):
        start = first + batch * LANES
        lanes = (min(LANES, last - start) + 7) // 8 * 8  # whole vectors; the extra weigh nothing
        factor, weight = np.empty(lanes), np.zeros(lanes)
        for lane in range(lanes):
            factor[lane] = (start + lane - count // 2) * step
            if start + lane < last:
                weight[lane] = mass[start + lane + 1] - mass[start + lane]
        chance, parts = fill_chances(factor, centre, slope, amounts, shape)
        density = np.empty((names + 1 if len(risks) else 2, points, lanes))
        density[0, 0] = 1.0
        add_names(density, chance, shape, 0, names)
        for point in range(points):
            for lane in range(lanes):
                put += weight[lane] * density[names % len(density), point, lane] * (cap - point)
        if len(risks) == 0:
            continue
        payoff, given = np.empty((2, points, lanes)), np.empty_like(chance)
        for point in range(points):
            payoff[names % 2, point] = cap - point
        remove_names(density, chance, shape, 0, names, payoff, given)
        _add_risks(given, parts, weight, amounts, shape, sums)
        if len(risks) > RECOVERY and not amounts.random:
            # A larger loss on default counts only while the sum stays under the cap.
            for point in range(points):
                payoff[names % 2, point] = 1.0 if point < cap - 1e-9 else 0.5
            remove_names(density, chance, shape, 0, names, payoff, given)
            for name in range(names):
                for slot in range(1, shape.width[name] + 1):
                    for lane in range(lanes):
                        under = chance[name, slot, lane] * given[name, slot, lane]
                        sums[3, name] += weight[lane] * under
    for name in range(names if len(risks) else 0):
        by_p = -sums[0, name] / (own[name] * cdf_and_pdf(thresholds[0, name])[1])
        by_q = -sums[2, name] / (own[name] * cdf_and_pdf(thresholds[1, name])[1])
        swing = amounts.swing[name]
        risks[PROBABILITY, name] = by_p + by_q * (amounts.usual[name] - amounts.base[name]) / swing
        risks[JUMP, name] = quiet * min(amounts.usual[name], cap) - sums[1, name]
        if len(risks) > RECOVERY:
            under = sums[3, name] + by_q * cdf_and_pdf(thresholds[0, name])[0] / swing
            risks[RECOVERY, name] = under * amounts.per_recovery[name]
    return cap - put


@kernel
def distribution(thresholds: Array, loading: Array, amounts: Amounts) -> Array:
    """The probability of each lattice point at one date."""
    step, mass = factor_nodes(loading)
    own, shape = np.sqrt(1 - loading * loading), lattice_shape(amounts)
    names, count = len(loading), len(mass) - 1
    total = np.zeros(shape.reach[names])
    for start in range(0, count, LANES):
        factor = (np.arange(start, min(start + LANES, count), 1.0) - count // 2) * step
        chance, _ = fill_chances(factor, thresholds / own, loading / own, amounts, shape)
        density = np.empty((2, len(total), len(factor)))
        density[0, 0] = 1.0
        add_names(density, chance, shape, 0, names)
        for point in range(len(total)):
            for lane in range(len(factor)):
                weight = mass[start + lane + 1] - mass[start + lane]
                total[point] += weight * density[names % 2, point, lane]
    return total

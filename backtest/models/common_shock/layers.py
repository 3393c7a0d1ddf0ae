"""Expected layers of a sum over defaulted names, and every name's effect on them.

The sum is the pool's further loss, or its further recoveries; a layer is the part of it between
two strikes. Lanes are (node, state) pairs.

A layer is its width less a put spread on the sum. The put vanishes above the upper strike, so the
recursion needs only the lattice points below it. One sweep forward gives each term's layers, and
one sweep back per layer gives every name's effect on it.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import AnyArray, Array, Bools
from backtest.compiled import inlined, kernel
from backtest.models.common_shock.terms import Recursion
from backtest.pricing.recursion import LANES, Outcomes, add_names, outcomes, remove_names, share

_NEGLIGIBLE = 28.0  # lattice points beyond a probability of e^−28 are dropped


class Problem(NamedTuple):
    """Amounts and strikes are in lattice units. An axis marked ? has length one if all share it."""

    survival: Array  # (nodes, names, states?): against each name's own shock
    alive: Bools  # (names, states)
    amounts: Array  # (names,)
    shift: Array  # (terms, nodes?, states): what the term's dead add to the sum
    odds: Array  # (terms, nodes, states?)
    strikes: Array  # (2, layers, states): lower and upper
    weights: Array  # (layers, nodes, states?): the value of a unit of each layer at each node
    responses: Array  # (moves, nodes, names, states?): the share of survival lost on each move


JUMP = 0
"""A name's first effect on a layer's value: the change if it defaults now. One follows for each
move of its own factor."""


class _Lanes(NamedTuple):
    """Unsigned, which spares numba a check for negative indices."""

    node: AnyArray
    state: AnyArray


class _Sweep(NamedTuple):
    """What the sweep forward leaves for the sweeps back."""

    chance: Array  # (names, 3, lanes): no loss, and the lattice points either side of the loss
    shape: Outcomes
    density: Array  # (names + 1, points, lanes): before each name is added
    puts: Array  # (terms of the recursion, layers, points, lanes)


@kernel
def expect(problem: Problem, recursion: Recursion, by_term: Array, effects: Array) -> None:
    """Fill the recursion's terms of `by_term` (terms, layers, nodes, states) with expected layers.

    Unless `effects` (1 + moves, layers, names, states) is empty, add every name's to it.
    """
    _, layers, nodes, states = by_term.shape
    names = len(recursion.names)
    sizes = np.empty(names)
    for place in range(names):
        sizes[place] = problem.amounts[recursion.names[place]]
    whole = outcomes(sizes, sizes)
    kept = names + 1 if len(effects) else 2
    room = np.empty(0)
    for start in range(0, nodes * states, LANES):
        count = min(LANES, nodes * states - start)
        lanes = _Lanes(np.empty(count, np.uint32), np.empty(count, np.uint32))
        for lane in range(count):
            lanes.node[lane], lanes.state[lane] = divmod(start + lane, states)
        fails, chance = _chances(problem, recursion, lanes, sizes, whole)
        shape = _within_reach(whole, sizes, fails)
        top = 0.0
        for layer in range(layers):
            top = max(top, _highest_strike(problem, lanes, layer))
        points = min(int(top) + 1, shape.reach[names])
        if len(room) < kept * points * count:  # seldom, since fresh pages are slow to get
            room = np.empty(2 * kept * points * count)
        density = room[: kept * points * count].reshape((kept, points, count))
        puts = np.empty((len(recursion.terms), layers, points, count))
        sweep = _Sweep(chance, shape, density, puts)
        _sweep_forward(problem, recursion, lanes, sweep, by_term)
        for layer in range(layers if len(effects) else 0):
            if _highest_strike(problem, lanes, layer) > 0:
                given = _sweep_back(problem, recursion, lanes, sweep, layer)
                _add_effects(problem, recursion, lanes, sweep, given, layer, effects)


@kernel
def _highest_strike(problem: Problem, lanes: _Lanes, layer: int) -> float:
    top = 0.0
    for state in lanes.state:
        top = max(top, problem.strikes[1, layer, state])
    return top


@inlined
def _chances(
    problem: Problem, recursion: Recursion, lanes: _Lanes, sizes: Array, whole: Outcomes
) -> tuple[Array, Array]:
    """Each name's chance of default by its own shock (names, lanes), and `_Sweep.chance`."""
    node, state = lanes
    fails = np.empty((len(sizes), len(node)))
    chance = np.empty((len(sizes), 3, len(node)))
    by_state = np.uint32(problem.survival.shape[2] > 1)
    for place, name in enumerate(recursion.names):
        lower = share(sizes[place], whole, place, 1)
        upper = share(sizes[place], whole, place, 2)
        for lane in range(len(node)):
            lives = problem.survival[node[lane], name, state[lane] * by_state]
            fails[place, lane] = (1 - lives) * problem.alive[name, state[lane]]
        for lane in range(len(node)):
            chance[place, 0, lane] = 1 - fails[place, lane]
            chance[place, 1, lane] = lower * fails[place, lane]
            chance[place, 2, lane] = upper * fails[place, lane]
    return fails, chance


@kernel
def _within_reach(whole: Outcomes, sizes: Array, fails: Array) -> Outcomes:
    """Keep the lattice points that matter after each name, by a Chernoff bound on every lane."""
    largest = max(math.ceil(sizes.max() - 1e-9), 1) if len(sizes) else 1
    reach = whole.reach.copy()
    expected = np.zeros(fails.shape[1])
    most = 1  # defaults of the largest size that are not yet negligible
    for place in range(len(sizes)):
        mean = 0.0
        for lane in range(len(expected)):
            expected[lane] += fails[place, lane] * sizes[place]
            mean = max(mean, expected[lane])
        mean /= largest
        most = max(most, int(mean) + 1)
        while mean > 0 and most * math.log(most / mean) - most + mean < _NEGLIGIBLE:
            most += 1
        step = whole.reach[place + 1] - whole.reach[place]
        reach[place + 1] = min(reach[place] + step, (most + 1) * largest + 1)
    return Outcomes(whole.low, whole.width, reach)


@inlined
def _sweep_forward(
    problem: Problem, recursion: Recursion, lanes: _Lanes, sweep: _Sweep, by_term: Array
) -> None:
    """Add the names, and read off each term's layers on the way."""
    node, state = lanes
    chance, shape, density, puts = sweep
    _, layers, points, count = puts.shape
    for lane in range(count):
        density[0, 0, lane] = 1.0
    by_node = np.uint32(problem.shift.shape[1] > 1)
    low = np.empty(count)
    high = np.empty(count)
    expected = np.empty(count)
    for link, term in enumerate(recursion.terms):
        stop = recursion.stops[link]
        add_names(density, chance, shape, recursion.stops[link - 1] if link else 0, stop)
        reached = density[stop % len(density)]
        for layer in range(layers):
            for lane in range(count):
                low[lane] = problem.strikes[0, layer, state[lane]]
                high[lane] = problem.strikes[1, layer, state[lane]]
                expected[lane] = high[lane] - low[lane]
                shift = problem.shift[term, node[lane] * by_node, state[lane]]
                low[lane] -= shift
                high[lane] -= shift
            for point in range(min(points, shape.reach[stop])):
                for lane in range(count):
                    put = max(high[lane] - point, 0.0) - max(low[lane] - point, 0.0)
                    puts[link, layer, point, lane] = put
                    expected[lane] -= put * reached[point, lane]
            for lane in range(count):
                by_term[term, layer, node[lane], state[lane]] = expected[lane]


@inlined
def _sweep_back(
    problem: Problem, recursion: Recursion, lanes: _Lanes, sweep: _Sweep, layer: int
) -> Array:
    """The layer's value given each name's outcome, shaped as `chance`, up to a constant."""
    node, state = lanes
    chance, shape, density, puts = sweep
    count = len(node)
    points = min(puts.shape[2], int(_highest_strike(problem, lanes, layer)) + 1)
    payoff = np.zeros((2, points, count))
    given = np.empty_like(chance)
    value = np.empty(count)  # of a unit of the layer, in this term
    weights = problem.weights[layer]
    for link in range(len(recursion.terms) - 1, -1, -1):
        stop = recursion.stops[link]
        odds = problem.odds[recursion.terms[link]]
        for lane in range(count):
            value[lane] = odds[node[lane], state[lane] * (odds.shape[1] > 1)]
            value[lane] *= weights[node[lane], state[lane] * (weights.shape[1] > 1)]
        for point in range(min(points, shape.reach[stop])):
            for lane in range(count):
                payoff[stop % 2, point, lane] -= value[lane] * puts[link, layer, point, lane]
        first = recursion.stops[link - 1] if link else 0
        remove_names(density, chance, shape, first, stop, payoff, given)
    return given


@inlined
def _add_effects(
    problem: Problem,
    recursion: Recursion,
    lanes: _Lanes,
    sweep: _Sweep,
    given: Array,
    layer: int,
    effects: Array,
) -> None:
    """A default now matters only where the name would otherwise have survived."""
    node, state = lanes
    by_state = np.uint32(problem.responses.shape[3] > 1)
    for place, name in enumerate(recursion.names):
        is_split = sweep.shape.width[place] > 1
        upper = share(problem.amounts[name], sweep.shape, place, 2) if is_split else 0.0
        for lane in range(len(node)):
            change = (1 - upper) * given[place, 1, lane] - given[place, 0, lane]
            if upper > 0:
                change += upper * given[place, 2, lane]
            change *= sweep.chance[place, 0, lane] * problem.alive[name, state[lane]]
            effects[JUMP, layer, name, state[lane]] += change
            for move in range(len(problem.responses)):
                response = problem.responses[move, node[lane], name, state[lane] * by_state]
                effects[1 + move, layer, name, state[lane]] += change * response

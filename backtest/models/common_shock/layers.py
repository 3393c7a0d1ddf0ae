"""Expected layers of a sum over defaulted names, and every name's effect on them.

The sum is the pool's further loss, or its further recoveries; a layer is the part of it between
two strikes. Lanes are (node, state) pairs.

A layer is its width less a put spread on the sum. The put vanishes above the upper strike, so the
recursion needs only the lattice points below it. One sweep forward gives each term's layers, and
one sweep back per layer gives every name's effect on it.
"""

from typing import NamedTuple

from backtest.arrays import Array
from backtest.compiled import inner, kernel
from backtest.models.common_shock.terms import Recursion
from backtest.pricing.recursion import (
    Outcomes,
    add_names,
    layer_before,
    limit_reach,
    outcomes,
    remove_names,
    upper_share,
)
from backtest.pricing.vectors import (
    LANES,
    Vector,
    floor,
    gather,
    greater,
    greatest_lane,
    lane_numbers,
    lesser,
    load,
    store,
    vectors,
)

_TILE = 16  # states at a time, so that their effects stay in the cache


class Problem(NamedTuple):
    """Amounts and strikes are in lattice units. An axis marked ? has length one if all share it."""

    survival: Array  # (nodes, names, states?): against each name's own shock
    alive: Array  # (names, states): one or zero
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
    """The last pair is repeated to fill the vector."""

    node: Vector
    state: Vector
    filled: int
    first: int  # among the pairs of a tile, which go node by node
    start: int  # the tile's first state
    width: int


class _Scratch(NamedTuple):
    """These working arrays are indexed by a name's position in the recursion."""

    upper: Array  # (positions,): the share of its amount that goes to the higher lattice point
    shape: Outcomes
    chance: Array  # (positions, 3, lanes): no loss, and the lattice points either side of the loss
    density: Array  # (positions + 1 or 2, points, lanes): before each name is added
    payoff: Array  # (2, points, lanes)
    given: Array  # as `chance`
    result: Array  # (lanes,)


def expect(problem: Problem, recursion: Recursion, by_term: Array, effects: Array) -> None:
    """Fill the recursion's terms of `by_term` (terms, layers, nodes, states) with expected layers.

    Unless `effects` (1 + moves, layers, names, states) is empty, add every name's to it.
    """
    amounts = problem.amounts[recursion.names]
    shape = outcomes(amounts, amounts)
    points = min(int(problem.strikes[1].max()) + 1, int(shape.reach[-1]))
    work = _Scratch(
        upper=upper_share(amounts),
        shape=shape,
        chance=vectors(len(amounts), 3),
        density=vectors(len(amounts) + 1 if len(effects) else 2, points),
        payoff=vectors(2, points),
        given=vectors(len(amounts), 3),
        result=vectors(),
    )
    _expect(problem, recursion, work, by_term, effects)


@kernel
def _expect(
    problem: Problem, recursion: Recursion, work: _Scratch, by_term: Array, effects: Array
) -> None:
    _, layers, nodes, states = by_term.shape
    for start in range(0, states, _TILE):
        width = min(_TILE, states - start)
        last_block = (nodes * width - 1) // LANES * LANES
        for first in range(last_block, -1, -LANES):
            pair = lesser(first + lane_numbers(), nodes * width - 1)
            node = floor((pair + 0.5) / width)
            count = min(LANES, nodes * width - first)
            lanes = _Lanes(node, start + pair - node * width, count, first, start, width)
            points = 0
            for layer in range(layers):
                points = max(points, _points(problem, lanes, work, layer))
            _set_chances(problem, recursion, lanes, work)
            if states > 1 or first == last_block:  # a lone state's last node reaches farthest
                limit_reach(work.chance, work.shape, len(recursion.names), points, False)
            _sweep_forward(problem, recursion, lanes, work, by_term)
            for layer in range(layers if len(effects) else 0):
                if greatest_lane(gather(problem.strikes[1, layer], lanes.state)) > 0:
                    _sweep_back(problem, recursion, lanes, work, layer)
                    _add_effects(problem, recursion, lanes, work, layer, effects)


@inner
def _at(table: Array, lanes: _Lanes) -> Vector:
    """Return each lane's entry of a `table` of shape (nodes?, states?)."""
    nodes, states = table.shape
    return gather(table, lanes.node * (states if nodes > 1 else 0) + lanes.state * int(states > 1))


@inner
def _first_names(table: Array, lanes: _Lanes) -> Vector:
    """Return the offsets of the first name's entries in a `table` (nodes, names, states?).

    The next name's lie `states` further on.
    """
    _, names, states = table.shape
    return lanes.node * (names * states) + lanes.state * int(states > 1)


@inner
def _points(problem: Problem, lanes: _Lanes, work: _Scratch, layer: int) -> int:
    highest = greatest_lane(gather(problem.strikes[1, layer], lanes.state))
    return min(int(highest) + 1, work.payoff.shape[1])


@inner
def _set_chances(problem: Problem, recursion: Recursion, lanes: _Lanes, work: _Scratch) -> None:
    """Set the chances of each name's default by its own shock."""
    survival = problem.survival
    start = _first_names(survival, lanes)
    for position in range(len(recursion.names)):
        name = recursion.names[position]
        lives = gather(survival, start + name * survival.shape[2])
        fails = (1 - lives) * gather(problem.alive[name], lanes.state)
        store(work.chance, (position, 0), 1 - fails)
        store(work.chance, (position, 1), (1 - work.upper[position]) * fails)
        store(work.chance, (position, 2), work.upper[position] * fails)


@inner
def _strikes(problem: Problem, lanes: _Lanes, term: int, layer: int) -> tuple[Vector, Vector]:
    """Return the layer's strikes on the sum of the names that are left, given the term's dead."""
    shift = _at(problem.shift[term], lanes)
    low = gather(problem.strikes[0, layer], lanes.state)
    high = gather(problem.strikes[1, layer], lanes.state)
    return low - shift, high - shift


@inner
def _put_spread(low: Vector, high: Vector, point: int) -> Vector:
    return greater(high - point, 0.0) - greater(low - point, 0.0)


@inner
def _sweep_forward(
    problem: Problem, recursion: Recursion, lanes: _Lanes, work: _Scratch, by_term: Array
) -> None:
    """Add the names, and read off each term's layers on the way."""
    store(work.density, (0, 0), 1.0)
    for link in range(len(recursion.terms)):
        term = recursion.terms[link]
        stop = recursion.stops[link]
        first = recursion.stops[link - 1] if link else 0
        add_names(work.density, work.chance, work.shape, first, stop)
        reached = layer_before(work.density, stop)
        for layer in range(by_term.shape[1]):
            low, high = _strikes(problem, lanes, term, layer)
            expected = gather(problem.strikes[1, layer], lanes.state)
            expected -= gather(problem.strikes[0, layer], lanes.state)
            for point in range(min(work.shape.reach[stop], int(greatest_lane(high)) + 1)):
                expected -= _put_spread(low, high, point) * load(work.density, (reached, point))
            store(work.result, 0, expected)
            for lane in range(lanes.filled):
                node, state = divmod(lanes.first + lane, lanes.width)
                by_term[term, layer, node, lanes.start + state] = work.result[lane]


@inner
def _sweep_back(
    problem: Problem, recursion: Recursion, lanes: _Lanes, work: _Scratch, layer: int
) -> None:
    """Fill `given` with the layer's value given each name's outcome, up to a constant."""
    payoff = work.payoff
    points = _points(problem, lanes, work, layer)
    for point in range(points):
        store(payoff, (0, point), 0.0)
        store(payoff, (1, point), 0.0)
    weight = _at(problem.weights[layer], lanes)
    for link in range(len(recursion.terms) - 1, -1, -1):
        term = recursion.terms[link]
        stop = recursion.stops[link]
        value = weight * _at(problem.odds[term], lanes)  # of a unit of the layer, in this term
        low, high = _strikes(problem, lanes, term, layer)
        for point in range(min(points, work.shape.reach[stop])):
            so_far = load(payoff, (stop & 1, point))
            store(payoff, (stop & 1, point), so_far - value * _put_spread(low, high, point))
        first = recursion.stops[link - 1] if link else 0
        remove_names(work.density, work.chance, work.shape, first, stop, payoff, points, work.given)


@inner
def _add_by_state(into: Array, lanes: _Lanes, within: int, values: Vector, result: Array) -> None:
    """Add each lane to its state's entry. The first lane's lies so far `within` the tile."""
    if within + LANES <= lanes.width:
        store(into, lanes.start + within, load(into, lanes.start + within) + values)
        return
    store(result, 0, values)
    for lane in range(lanes.filled):
        into[lanes.start + within] += result[lane]
        within = within + 1 if within + 1 < lanes.width else 0


@inner
def _add_effects(
    problem: Problem,
    recursion: Recursion,
    lanes: _Lanes,
    work: _Scratch,
    layer: int,
    effects: Array,
) -> None:
    """Add each name's effects on the layer's value.

    A default now matters only where the name would otherwise have survived.
    """
    within = lanes.first % lanes.width
    responses = problem.responses
    for position in range(len(recursion.names)):
        name = recursion.names[position]
        on_default = load(work.given, (position, 1))
        if work.shape.width[position] > 1:
            on_default += work.upper[position] * (load(work.given, (position, 2)) - on_default)
        change = on_default - load(work.given, (position, 0))
        change *= load(work.chance, (position, 0)) * gather(problem.alive[name], lanes.state)
        _add_by_state(effects[JUMP, layer, name], lanes, within, change, work.result)
        for move in range(len(responses)):
            start = _first_names(responses[move], lanes)
            response = gather(responses[move], start + name * responses.shape[3])
            into = effects[1 + move, layer, name]
            _add_by_state(into, lanes, within, change * response, work.result)

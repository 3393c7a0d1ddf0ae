"""Expected layers of a sum over defaulted names, and every name's effect on them.

The sum is the pool's further loss, or its further recoveries; a layer is the part of it between
two strikes. Lanes are (node, state) pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools
from backtest.compiled import kernel
from backtest.models.common_shock.terms import Chain
from backtest.pricing.recursion import LANES, Outcomes, add_names, outcomes, remove_names, share

_NEGLIGIBLE = 28.0  # lattice points beyond a probability of e^−28 are dropped


class Problem(NamedTuple):
    """Amounts and strikes are in lattice units. An axis marked ? has length one if all share it."""

    survival: Array  # (nodes, names, states?): against each name's own shock
    alive: Bools  # (names, states)
    amounts: Array  # (names,)
    shift: Array  # (terms, states): what the term's dead add to the sum
    odds: Array  # (terms, nodes, states?)
    strikes: Array  # (2, layers, states): lower and upper
    weights: Array  # (layers, nodes, states?): the value of a unit of each layer at each node
    duration: Array  # (nodes, names, states?): −∂ log survival / ∂ factor


@kernel
def _within_reach(whole: Outcomes, sizes: Array, fails: Array) -> Outcomes:
    """Keep the lattice points that matter after each name, by a Chernoff bound on every lane."""
    largest, count = max(math.ceil(sizes.max() - 1e-9), 1) if len(sizes) else 1, 1
    reach, totals = whole.reach.copy(), np.zeros(fails.shape[1])
    for place in range(len(sizes)):
        mean = 0.0
        for lane in range(len(totals)):
            totals[lane] += fails[place, lane] * sizes[place]
            mean = max(mean, totals[lane])
        mean /= largest
        count = max(count, int(mean) + 1)
        while mean > 0 and count * math.log(count / mean) - count + mean < _NEGLIGIBLE:
            count += 1
        step = whole.reach[place + 1] - whole.reach[place]
        reach[place + 1] = min(reach[place] + step, (count + 1) * largest + 1)
    return Outcomes(whole.low, whole.width, reach)


@kernel
def expect(problem: Problem, chain: Chain, by_term: Array, effects: Array) -> None:
    """Fill the chain's terms of `by_term` (terms, layers, nodes, states) with expected layers.

    Unless `effects` (2, layers, names, states) is empty, add to it the change in each layer's value
    if a name defaults now, and that value's derivative in the name's factor.
    """
    (_, layers, nodes, states), names = by_term.shape, len(chain.names)
    sizes = np.empty(names)
    for place in range(names):
        sizes[place] = problem.amounts[chain.names[place]]
    whole, room = outcomes(sizes, sizes), np.empty(0)
    for start in range(0, nodes * states, LANES):
        lanes = min(LANES, nodes * states - start)
        node, state, top = np.empty(lanes, np.uint32), np.empty(lanes, np.uint32), 0.0
        for lane in range(lanes):
            node[lane], state[lane] = divmod(start + lane, states)
            for layer in range(layers):
                top = max(top, problem.strikes[1, layer, state[lane]])
        fails, chance = np.empty((names, lanes)), np.empty((names, 3, lanes))
        each = np.uint32(problem.survival.shape[2] > 1)
        for place, name in enumerate(chain.names):
            lower, upper = (
                share(sizes[place], whole, place, 1),
                share(sizes[place], whole, place, 2),
            )
            for lane in range(lanes):
                lives = problem.survival[node[lane], name, state[lane] * each]
                fails[place, lane] = (1 - lives) * problem.alive[name, state[lane]]
            for lane in range(lanes):
                chance[place, 0, lane] = 1 - fails[place, lane]
                chance[place, 1, lane] = lower * fails[place, lane]
                chance[place, 2, lane] = upper * fails[place, lane]
        shape = _within_reach(whole, sizes, fails)
        points, kept = min(int(top) + 1, shape.reach[names]), names + 1 if len(effects) else 2
        if len(room) < kept * points * lanes:  # seldom, since fresh pages are slow to get
            room = np.empty(2 * kept * points * lanes)
        density = room[: kept * points * lanes].reshape((kept, points, lanes))
        for lane in range(lanes):
            density[0, 0, lane] = 1.0
        # The layer is its width less this put spread, which vanishes beyond the lattice.
        puts = np.empty((len(chain.terms), layers, points, lanes))
        low, high, total = np.empty(lanes), np.empty(lanes), np.empty(lanes)
        for link, term in enumerate(chain.terms):
            stop = chain.stops[link]
            add_names(density, chance, shape, chain.stops[link - 1] if link else 0, stop)
            reached = density[stop % len(density)]
            for layer in range(layers):
                for lane in range(lanes):
                    low[lane] = problem.strikes[0, layer, state[lane]]
                    high[lane] = problem.strikes[1, layer, state[lane]]
                    total[lane] = high[lane] - low[lane]
                    low[lane] -= problem.shift[term, state[lane]]
                    high[lane] -= problem.shift[term, state[lane]]
                for point in range(min(points, shape.reach[stop])):
                    for lane in range(lanes):
                        put = max(high[lane] - point, 0.0) - max(low[lane] - point, 0.0)
                        puts[link, layer, point, lane] = put
                        total[lane] -= put * reached[point, lane]
                for lane in range(lanes):
                    by_term[term, layer, node[lane], state[lane]] = total[lane]
        for layer in range(layers if len(effects) else 0):
            top = 0.0
            for lane in range(lanes):
                top = max(top, problem.strikes[1, layer, state[lane]])
            if top == 0:
                continue
            payoff, given = np.zeros((2, min(points, int(top) + 1), lanes)), np.empty_like(chance)
            for link in range(len(chain.terms) - 1, -1, -1):
                stop, odds = chain.stops[link], problem.odds[chain.terms[link]]
                weights = problem.weights[layer]
                for lane in range(lanes):
                    total[lane] = odds[node[lane], state[lane] * (odds.shape[1] > 1)]
                    total[lane] *= weights[node[lane], state[lane] * (weights.shape[1] > 1)]
                for point in range(min(payoff.shape[1], shape.reach[stop])):
                    for lane in range(lanes):
                        payoff[stop % 2, point, lane] -= (
                            total[lane] * puts[link, layer, point, lane]
                        )
                first = chain.stops[link - 1] if link else 0
                remove_names(density, chance, shape, first, stop, payoff, given)
            each = np.uint32(problem.duration.shape[2] > 1)
            for place, name in enumerate(chain.names):
                upper = share(sizes[place], shape, place, 2) if shape.width[place] > 1 else 0.0
                for lane in range(lanes):
                    change = (1 - upper) * given[place, 1, lane] - given[place, 0, lane]
                    if upper > 0:
                        change += upper * given[place, 2, lane]
                    change *= chance[place, 0, lane] * problem.alive[name, state[lane]]
                    effects[0, layer, name, state[lane]] += change
                    duration = problem.duration[node[lane], name, state[lane] * each]
                    effects[1, layer, name, state[lane]] += change * duration

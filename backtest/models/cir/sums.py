"""Weighted sums of two names' survival over a quadrature's nodes: the CIR world's inner loop."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Ints
from backtest.compiled import contracted
from backtest.models.cir.joint import Excess, add_excess
from backtest.models.cir.recipes import BOTH, CERTAIN, FIRST, SECOND, Recipe

_TILE = 256  # states at a time, so that their survival stays in the cache


class Nodes(NamedTuple):
    """A maturity's quadrature, where survival is exp(−a − bλ). The last axis is states, or one."""

    spans: Array  # (nodes, ·)
    weights: Array  # (4, nodes, ·): protection, annuity, deferred, immediate
    a: Array  # (nodes, 2, ·)
    b: Array


@contracted
def decay(x: float) -> float:
    """Return exp(−x) for x ≥ 0, to 1e-14. This form vectorises where the library's does not."""
    y = min(x, 40.0) * (-1 / 32)
    tail = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880)))
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * tail)))))
    for _ in range(5):
        value *= value
    return value


@contracted
def evaluate(
    recipe: Recipe, nodes: Nodes, excess: Excess, intensity: Array, pattern: Ints, out: Array
) -> None:
    """Fill the recipe's rows of `out` (rows, states)."""
    _, weights, a, b = nodes
    count, states = len(a), len(pattern)
    tile = _TILE if weights.shape[2] == 1 else 1
    alive, scale = np.zeros((3, count + 3, _TILE)), np.zeros(count + 3)
    sums, joint = np.empty((len(recipe.sums), _TILE)), np.flatnonzero(recipe.sums[:, 1] == BOTH)
    for start in range(0, states, tile):
        lanes, own = min(tile, states - start), start if tile == 1 else 0
        for name in range(2):
            rates = intensity[name, start:]
            for node in range(count):
                level, slope = a[node, name, own], b[node, name, own]
                for lane in range(lanes):
                    alive[name, node, lane] = decay(level + slope * rates[lane])
        for node in range(count if len(joint) else 0):
            for lane in range(lanes):
                alive[BOTH, node, lane] = alive[FIRST, node, lane] * alive[SECOND, node, lane]
        for sum_index in range(len(sums)):
            slope_in, who, weight = recipe.sums[sum_index]
            for node in range(count):
                pull = -b[node, slope_in - 1, own] if slope_in else 1.0
                scale[node] = weights[weight, node, own] * pull
            constant = scale.sum() if who == CERTAIN else 0.0
            for lane in range(lanes):
                sums[sum_index, lane] = constant
            if who != CERTAIN:
                _combine(scale, alive[who], sums[sum_index, :lanes])
        here = pattern[start : start + lanes]
        if len(joint) and len(excess.table):
            add_excess(sums, excess, recipe.sums, joint, intensity[:, start:], here)
        _figures(recipe, sums, here, out, start)


@contracted
def _figures(recipe: Recipe, sums: Array, pattern: Ints, out: Array, start: int) -> None:
    for figure, row in enumerate(recipe.rows):
        into = out[row, start:]
        for lane in range(len(pattern)):
            into[lane] = 0.0
        for term in range(recipe.starts[figure], recipe.starts[figure + 1]):
            (none, first, second, both), source = recipe.coefficient[term], recipe.source[term]
            for lane in range(len(pattern)):  # choices vectorise, where indexing would not
                at = pattern[lane]
                low, high = first if at & 1 else none, both if at & 1 else second
                into[lane] += (high if at & 2 else low) * sums[source, lane]


@contracted
def _combine(scale: Array, rows: Array, out: Array) -> None:
    """Add Σ scale × row to `out`, four rows per pass. Three zeros pad `scale`."""
    for at in range(0, len(scale) - 3, 4):
        a, b, c, d = scale[at], scale[at + 1], scale[at + 2], scale[at + 3]
        for lane in range(len(out) if a or b or c or d else 0):
            first = a * rows[at, lane] + b * rows[at + 1, lane]
            out[lane] += first + c * rows[at + 2, lane] + d * rows[at + 3, lane]


@contracted
def share_motion(out: Array, links: Ints, loading: Array) -> None:
    """Add to the shared motion's gains each name's own, times its `loading` (names, states)."""
    for link in range(len(links)):
        into, own, weight = out[links[link, 0]], out[links[link, 1]], loading[links[link, 2]]
        for state in range(len(into)):
            into[state] += own[state] * weight[state]

"""Weighted sums of two names' survival over a quadrature's nodes: the CIR world's inner loop."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import contracted

FIRST, SECOND, BOTH = range(3)
_TILE = 256  # states at a time, so that their survival stays in the cache


class Nodes(NamedTuple):
    """A maturity's quadrature, where survival is exp(−a − bλ). The last axis is states, or one."""

    spans: Array  # (nodes, ·)
    weights: Array  # (3, nodes, ·): protection, annuity, deferred
    a: Array  # (nodes, 2, ·)
    b: Array


@contracted
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0, to 1e-14, in a form that vectorises where the library's does not."""
    y = min(x, 40.0) * (-1 / 32)
    tail = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880)))
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * tail)))))
    for _ in range(5):
        value *= value
    return value


@contracted
def survival_sums(nodes: Nodes, intensity: Array, joint: bool, slopes: bool) -> Array:
    """(value and slopes in λ₁ and λ₂, who survives, weight, states), for independent names."""
    _, weights, a, b = nodes
    count, states = len(a), intensity.shape[1]
    out = np.zeros((3 if slopes else 1, 3 if joint else 2, len(weights), states))
    tile = _TILE if weights.shape[2] == 1 else 1
    alive, scale = np.zeros((3, count + 3, _TILE)), np.zeros(count + 3)
    for start in range(0, states, tile):
        lanes, own = min(tile, states - start), start if tile == 1 else 0
        for name in range(2):
            rates = intensity[name, start:]
            for node in range(count):
                level, slope = a[node, name, own], b[node, name, own]
                for lane in range(lanes):
                    alive[name, node, lane] = decay(level + slope * rates[lane])
        for node in range(count if joint else 0):
            for lane in range(lanes):
                alive[BOTH, node, lane] = alive[FIRST, node, lane] * alive[SECOND, node, lane]
        for layer in range(len(out)):
            for row in range(len(weights)):
                for node in range(count):
                    scale[node] = weights[row, node, own] * (
                        -b[node, layer - 1, own] if layer else 1
                    )
                for who in range(out.shape[1]):
                    if layer == 0 or who == layer - 1 or who == BOTH:
                        _combine(scale, alive[who], out[layer, who, row, start : start + lanes])
    return out


@contracted
def _combine(scale: Array, rows: Array, out: Array) -> None:
    """Add Σ scale × row to `out`, four rows a pass. Three zeros pad `scale`."""
    for at in range(0, len(scale) - 3, 4):
        a, b, c, d = scale[at], scale[at + 1], scale[at + 2], scale[at + 3]
        for lane in range(len(out) if a or b or c or d else 0):
            first = a * rows[at, lane] + b * rows[at + 1, lane]
            out[lane] += first + c * rows[at + 2, lane] + d * rows[at + 3, lane]

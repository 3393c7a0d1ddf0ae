"""Weighted sums of two names' survival over a quadrature's nodes: the CIR world's inner loop."""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array
from backtest.compiled import contracted

FIRST, SECOND, BOTH = range(3)
_TILE = 128  # states at a time, so that their sums stay in the fastest cache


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
    states = intensity.shape[1]
    out = np.zeros((3 if slopes else 1, 3 if joint else 2, len(weights), states))
    tile = _TILE if weights.shape[2] == 1 else 1
    alive, sums = np.empty((3, _TILE)), np.empty((3, 3, len(weights), _TILE))
    for start in range(0, states, tile):
        lanes, own = min(tile, states - start), start if tile == 1 else 0
        sums[:, :, :, :lanes] = 0.0
        for node in range(len(a)):
            for name in range(2):
                level, slope, rates = (
                    a[node, name, own],
                    b[node, name, own],
                    intensity[name, start:],
                )
                for lane in range(lanes):
                    alive[name, lane] = decay(level + slope * rates[lane])
            for lane in range(lanes):
                alive[BOTH, lane] = alive[FIRST, lane] * alive[SECOND, lane]
            for row in range(len(weights)):
                for layer in range(len(out) if weights[row, node, own] != 0 else 0):
                    scale = weights[row, node, own] * (-b[node, layer - 1, own] if layer else 1.0)
                    for who in range(out.shape[1]):
                        if layer == 0 or who == layer - 1 or who == BOTH:
                            for lane in range(lanes):
                                sums[layer, who, row, lane] += scale * alive[who, lane]
        for layer in range(len(out)):
            for who in range(out.shape[1]):
                for row in range(len(weights)):
                    into = out[layer, who, row, start:]
                    for lane in range(lanes):
                        into[lane] = sums[layer, who, row, lane]
    return out

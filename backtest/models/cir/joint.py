"""Joint survival of two correlated square-root intensities, from a backward equation.

Write it as P₁ P₂ w, with the marginals in closed form. Then w is one when the names are
independent or deterministic, and stays within a few percent of one otherwise, so a modest grid
resolves it to far better than it would resolve the joint survival itself:

    ∂w/∂τ = Σᵢ [(κθ − κλ − σ²λb) ∂ᵢ + ½σ²λ ∂ᵢ²] w + ρσ₁σ₂√(λ₁λ₂) (∂₁ − b₁)(∂₂ − b₂) w.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from backtest.arrays import Array
from backtest.compiled import kernel
from backtest.models.square_root import SquareRoot

_POINTS = 64  # even in √λ, where the solution is smooth
_STEPS_A_NODE = 8
_IMPLICIT = 0.5 + math.sqrt(3) / 6


def _derivatives(grid: Array, stencil: int = 5) -> tuple[Array, Array]:
    """First and second derivative matrices on an uneven grid, of lower order at its ends."""
    first, second = np.zeros((2, len(grid), len(grid)))
    for row in range(len(grid) - 1):
        reach = min(stencil // 2, row, len(grid) - 1 - row)
        near = np.arange(row - reach, row + reach + 1) if reach else np.arange(3)
        scale = grid[row + 1] - grid[row]
        weights = np.linalg.inv(np.vander((grid[near] - grid[row]) / scale, increasing=True))
        first[row, near], second[row, near] = weights[1] / scale, 2 * weights[2] / scale**2
    first[-1, -2:] = np.array([-1.0, 1.0]) / (grid[-1] - grid[-2])
    return first, second


@dataclass(frozen=True, eq=False)
class JointSurvival:
    """The excess of joint survival over independence, on a grid of both intensities."""

    process: SquareRoot
    grids: Array  # (2, points)
    slopes: tuple[Array, Array]  # each grid's first-derivative matrix
    ratio: CubicSpline  # w − 1 by time to go

    @classmethod
    def solve(cls, process: SquareRoot, horizon: float) -> Self:
        kappa, variance = process.reversion, process.volatility**2
        typical = np.maximum(np.maximum(process.start, process.mean), 1e-4)
        tail = variance * horizon * exprel(-kappa * horizon) / 2  # of the gamma-like law
        grids = (np.sqrt(1.5 * typical) + 4 * np.sqrt(tail)) ** 2 * np.linspace(0, 1, _POINTS) ** 2
        (d1, dd1), (d2, dd2) = _derivatives(grids[0]), _derivatives(grids[1])
        roots = process.volatility * np.sqrt(grids)
        cross, one = process.correlation * np.outer(*roots), np.eye(_POINTS)

        def operators(span: float) -> tuple[Array, Array, Array, Array]:
            b = process.exponents(np.array(span))[1]
            drift = (kappa * (process.mean - grids) - variance * grids * b)[:, :, None]
            half = (variance * grids / 2)[:, :, None]
            own = drift[0] * d1 + half[0] * dd1, drift[1] * d2 + half[1] * dd2
            return own[0], own[1], d1 - b[0] * one, d2 - b[1] * one

        def parts(at: tuple[Array, ...], w: Array) -> tuple[Array, Array, Array]:
            along, across = at[0] @ w, w @ at[1].T
            return along, across, along + across + cross * (at[2] @ (1 + w) @ at[3].T)

        nodes = max(math.ceil(horizon * process.nodes_a_year * 2), 8)
        step = horizon / (nodes * _STEPS_A_NODE)
        implicit, w = _IMPLICIT * step, np.zeros((_POINTS, _POINTS))
        saved, now = [w], operators(0.0)
        for count in range(1, nodes * _STEPS_A_NODE + 1):  # Hundsdorfer and Verwer's ADI scheme
            then = operators(count * step)
            left, right = (np.linalg.inv(one - implicit * own) for own in then[:2])
            along, across, before = parts(now, w)
            explicit = w + step * before
            guess = (left @ (explicit - implicit * along) - implicit * across) @ right.T
            along, across, after = parts(then, guess)
            explicit += step * (after - before) / 2
            w, now = (left @ (explicit - implicit * along) - implicit * across) @ right.T, then
            if count % _STEPS_A_NODE == 0:
                saved.append(w)
        return cls(process, grids, (d1, d2), CubicSpline(np.linspace(0, horizon, nodes + 1), saved))

    def table(self, spans: Array, weights: Array) -> Array:
        """Weighted sums (weights: rows, spans) of the excess, with their slopes in each intensity.

        The shape is (points, points, 3 × rows): the sums, then their slopes in λ₁, then in λ₂.
        """
        a, b = self.process.exponents(spans[:, None, None])
        survival = np.exp(-a - b * self.grids)
        excess = self.ratio(spans) * survival[:, 0, :, None] * survival[:, 1, None, :]
        sums = np.einsum("rk,kij->rij", weights, excess)
        layers = np.concatenate([sums, self.slopes[0] @ sums, sums @ self.slopes[1].T])
        return np.ascontiguousarray(layers.transpose(1, 2, 0))

    def read(self, table: Array, intensities: Array, layers: int) -> Array:
        """The first `layers` of a table at `intensities` (2, states)."""
        return _bicubic(table, (_POINTS - 1) * np.sqrt(intensities / self.grids[:, -1:]), layers)


@kernel
def _cubic(place: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of four grid points and their Lagrange weights.

    Paths pass the top of the grid with a probability under 1e-7, and keep the edge's excess.
    """
    place = min(place, _POINTS - 1.0)
    first = min(max(int(place) - 1, 0), _POINTS - 4)
    x = place - first
    low, high = x * (x - 1), (x - 2) * (x - 3)
    return first, (-(x - 1) * high / 6, x * high / 2, -low * (x - 3) / 2, low * (x - 2) / 6)


@kernel
def _bicubic(table: Array, places: Array, layers: int) -> Array:
    out = np.empty((layers, places.shape[1]))
    for state in range(places.shape[1]):
        row, down = _cubic(places[0, state])
        first, (a, b, c, d) = _cubic(places[1, state])
        left = np.uint32(first)
        for layer in range(layers):
            total = 0.0
            for offset in range(4):
                line = np.uint32(row + offset)
                total += down[offset] * (
                    a * table[line, left, layer]
                    + b * table[line, left + np.uint32(1), layer]
                    + c * table[line, left + np.uint32(2), layer]
                    + d * table[line, left + np.uint32(3), layer]
                )
            out[layer, state] = total
    return out

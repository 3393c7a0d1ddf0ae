"""Joint survival of two correlated square-root intensities, from a backward equation.

Write it as P₁ P₂ w, with the marginals in closed form. Then w is one when the names are
independent or deterministic, and stays within a few percent of one otherwise, so a modest grid
resolves it to far better than it would resolve the joint survival itself:

    ∂w/∂τ = Σᵢ [(κθ − κλ − σ²λb) ∂ᵢ + ½σ²λ ∂ᵢ²] w + ρσ₁σ₂√(λ₁λ₂) (∂₁ − b₁)(∂₂ − b₂) w.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from backtest.arrays import Array, Ints
from backtest.compiled import contracted, kernel
from backtest.models.square_root import SquareRoot

_POINTS = 64  # even in √λ, where the solution is smooth
_FATAL = 8.0  # a name survives the top of the grid with a chance of about exp(−8), at most
_STEPS_PER_NODE = 8
_IMPLICIT = 0.5 + math.sqrt(3) / 6


def _stencil(grid: Array, row: int, near: range) -> Array:
    """Return the weights of the first and second derivative in λ at one point.

    They come from a polynomial in √λ through `near`. In √λ the grid is even and the diffusion
    constant, so the differences stay stable even at a correlation of ±1. At zero the polynomial has
    no linear term, since the slope in λ is finite.
    """
    out, offsets = np.zeros((2, len(grid))), np.array(near, dtype=float) - row
    if row == 0:
        out[0, near] = np.linalg.inv(offsets[:, None] ** [0, 2, 3])[1] / grid[1]
    else:
        _, slope, bend = np.linalg.inv(np.vander(offsets, increasing=True))[:3]
        out[0, near] = slope * row / (2 * grid[row])
        out[1, near] = (2 * bend * row**2 - slope * row) / (4 * grid[row] ** 2)
    return out


def _derivatives(grid: Array, drift: Array, diffusion: Array) -> tuple[Array, Array, Array]:
    """Return matrices of the first and second derivative, and of the first as the drift needs it.

    Where the drift outruns the diffusion, central differences are unstable, so it takes the points
    on the side that it leads to.
    """
    first, second, upwind = np.zeros((3, len(grid), len(grid)))
    last, spacing = len(grid) - 1, np.gradient(grid)
    for row in range(len(grid)):
        reach = min(2, row, last - row)
        ahead = row < 2 or (drift[row] > 0 and row < last - 1)
        side = range(row, row + 3) if ahead else range(row - 2, row + 1)
        first[row] = upwind[row] = _stencil(grid, row, side)[0]
        if reach:
            first[row], second[row] = _stencil(grid, row, range(row - reach, row + reach + 1))
            if abs(drift[row]) * spacing[row] < 2 * diffusion[row]:
                upwind[row] = first[row]
    return first, second, upwind


class Excess(NamedTuple):
    """Weighted sums over time of what joint survival exceeds independence by."""

    table: Array  # (points, points, 3 × weights): the sums, then their slopes in λ₁, then in λ₂
    scale: Array  # (2,): grid points to a unit of √λ


NO_EXCESS = Excess(np.empty((0, 0, 0)), np.empty(0))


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
        fatal = 2 * typical + _FATAL / process.exponents(np.array(horizon))[1]
        top = np.minimum((np.sqrt(1.5 * typical) + 4 * np.sqrt(tail)) ** 2, fatal)
        grids = top * np.linspace(0, 1, _POINTS) ** 2
        (d1, dd1, up1), (d2, dd2, up2) = map(
            _derivatives, grids, kappa * (process.mean - grids), variance * grids / 2
        )
        roots = process.volatility * np.sqrt(grids)
        roots[:, -1] = 0.0  # nothing diffuses at the top of the grid
        cross, one = process.correlation * np.outer(*roots), np.eye(_POINTS)

        def operators(span: float) -> tuple[Array, Array, Array, Array]:
            b = process.exponents(np.array(span))[1]
            drift = (kappa * (process.mean - grids) - variance * grids * b)[:, :, None]
            half = (variance * grids / 2)[:, :, None]
            own = drift[0] * up1 + half[0] * dd1, drift[1] * up2 + half[1] * dd2
            return own[0], own[1], d1 - b[0] * one, d2 - b[1] * one

        def parts(at: tuple[Array, ...], w: Array) -> tuple[Array, Array, Array]:
            along, across = at[0] @ w, w @ at[1].T
            return along, across, along + across + cross * (at[2] @ (1 + w) @ at[3].T)

        nodes = max(math.ceil(horizon * process.nodes_per_year * 2), 8)
        step = horizon / (nodes * _STEPS_PER_NODE)
        implicit, w = _IMPLICIT * step, np.zeros((_POINTS, _POINTS))
        saved, now = [w], operators(0.0)
        for count in range(1, nodes * _STEPS_PER_NODE + 1):  # Hundsdorfer and Verwer's ADI scheme
            then = operators(count * step)
            left, right = (np.linalg.inv(one - implicit * own) for own in then[:2])
            along, across, before = parts(now, w)
            explicit = w + step * before
            guess = (left @ (explicit - implicit * along) - implicit * across) @ right.T
            along, across, after = parts(then, guess)
            explicit += step * (after - before) / 2
            w, now = (left @ (explicit - implicit * along) - implicit * across) @ right.T, then
            if count % _STEPS_PER_NODE == 0:
                saved.append(w)
        return cls(process, grids, (d1, d2), CubicSpline(np.linspace(0, horizon, nodes + 1), saved))

    def summed(self, spans: Array, weights: Array) -> Excess:
        """Return the excess summed over the `spans`, once with each row of `weights`."""
        a, b = self.process.exponents(spans[:, None, None])
        survival = np.exp(-a - b * self.grids)
        excess = self.ratio(spans) * survival[:, 0, :, None] * survival[:, 1, None, :]
        sums = np.einsum("rk,kij->rij", weights, excess)
        layers = np.concatenate([sums, self.slopes[0] @ sums, sums @ self.slopes[1].T])
        table = np.ascontiguousarray(layers.transpose(1, 2, 0))
        return Excess(table, (_POINTS - 1) / np.sqrt(self.grids[:, -1]))


@kernel
def _cubic(coordinate: float) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of four grid points and their Lagrange weights.

    The rare live name above the top of the grid keeps the edge's excess.
    """
    coordinate = min(coordinate, _POINTS - 1.0)
    first = min(max(int(coordinate) - 1, 0), _POINTS - 4)
    x = coordinate - first
    low, high = x * (x - 1), (x - 2) * (x - 3)
    return first, (-(x - 1) * high / 6, x * high / 2, -low * (x - 3) / 2, low * (x - 2) / 6)


@contracted
def add_excess(
    sums: Array, excess: Excess, kinds: Ints, joint: Ints, intensities: Array, pattern: Ints
) -> None:
    """Add it by bicubic interpolation to the `joint` rows of `sums`, where both names are alive.

    `kinds` is as `Recipe.sums`.
    """
    table, scale = excess
    for state in range(len(pattern)):
        if pattern[state] != 3:
            continue
        top, down = _cubic(scale[0] * math.sqrt(intensities[0, state]))
        first, (a, b, c, d) = _cubic(scale[1] * math.sqrt(intensities[1, state]))
        left = np.uint32(first)
        for each in joint:
            row = np.uint32(each)
            total, at = 0.0, np.uint32(kinds[row, 0] * (table.shape[2] // 3) + kinds[row, 2])
            for offset in range(4):
                line = np.uint32(top + offset)
                total += down[offset] * (
                    a * table[line, left, at]
                    + b * table[line, left + np.uint32(1), at]
                    + c * table[line, left + np.uint32(2), at]
                    + d * table[line, left + np.uint32(3), at]
                )
            sums[row, state] += total

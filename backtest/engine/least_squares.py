"""Weighted least squares on shocks, for many states at once.

Most shocks move the CDS of one reference only, so the normal equations are block diagonal, plus
one rank for each shock that several references share. With D the blocks, b their right-hand side,
U the shared shocks' rows and t the tranche's gains in them,

    h = D⁻¹ (b + Uᵀ y),   (I + U D⁻¹ Uᵀ) y = t − U D⁻¹ b,

which takes time linear in the number of names. A tiny ridge picks the smallest of several hedges.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints, pick
from backtest.compiled import kernel
from backtest.models.states import Pattern

_TILE = 512  # states at a time, so that their sums stay in the cache
MOST_LEVERAGE = 5.0
_DAMPINGS = (1 / (2 * MOST_LEVERAGE) ** 2, 0.1)
_HARMLESS_LEG = 2.0  # per unit hedged
_RIDGE = 1e-11
_ROUNDING = 1e-18  # the square of a gain too small to be told from rounding


class Layout(NamedTuple):
    """A `Pattern` cut down to one strategy's instruments, listed reference by reference."""

    starts: Ints
    instrument: Ints
    rows: Ints
    shared: Bools  # (shocks,): whether it moves more than one reference
    references: int
    maturities: int


@lru_cache(maxsize=256)
def layout(pattern: Pattern, columns: tuple[int, ...], maturities: int) -> Layout:
    place = np.full(max(pattern.cds.max(), *columns) + 1, -1)
    place[list(columns)] = np.arange(len(columns))
    shock = np.repeat(np.arange(len(pattern.kinds)), np.diff(pattern.starts))
    kept = np.flatnonzero(place[pattern.cds] >= 0)
    kept = kept[np.lexsort((place[pattern.cds[kept]], shock[kept]))]
    starts = np.searchsorted(shock[kept], np.arange(len(pattern.kinds) + 1))
    instrument, shared = place[pattern.cds[kept]], np.diff(starts) > maturities
    return Layout(
        starts, instrument, pattern.rows[kept], shared, len(columns) // maturities, maturities
    )


@kernel
def _add_product(out: Array, sign: float, first: Array, second: Array) -> None:
    for lane in range(len(out)):
        out[lane] += sign * first[lane] * second[lane]


@kernel
def _product(out: Array, first: Array, second: Array) -> None:
    for lane in range(len(out)):
        out[lane] = first[lane] * second[lane]


@kernel
def _solve_positive(matrix: Array, sides: Array) -> None:
    """Overwrite `sides` (columns, n, lanes) with solutions, by LDLᵀ on the lower triangle."""
    size, _, lanes = matrix.shape
    for pivot in range(size):
        for lane in range(lanes):
            matrix[pivot, pivot, lane] = 1 / matrix[pivot, pivot, lane]
        for row in range(pivot + 1, size):
            factor = matrix[pivot, row]  # the upper triangle keeps the multipliers
            _product(factor, matrix[row, pivot], matrix[pivot, pivot])
            for column in range(pivot + 1, row + 1):
                _add_product(matrix[row, column], -1.0, factor, matrix[column, pivot])
            for side in range(len(sides)):
                _add_product(sides[side, row], -1.0, factor, sides[side, pivot])
    for side in range(len(sides)):
        for row in range(size - 1, -1, -1):
            for lane in range(lanes):
                sides[side, row, lane] *= matrix[row, row, lane]
            for later in range(row + 1, size):
                _add_product(sides[side, row], -1.0, matrix[row, later], sides[side, later])


def guarded(
    shape: Layout, chosen: Ints, weight: Array, tranche: Array, cds: Array, max_position: float
) -> tuple[Array, Bools]:
    """`solve`, damped where the legs are too large; and where that is: (tranches, states)."""
    position, leverage = solve(shape, chosen, weight, tranche, cds, 0.0)
    damped = np.zeros(leverage.shape, dtype=bool)
    if position.shape[1] == 1:
        return position, damped
    too_large = leverage > MOST_LEVERAGE
    if too_large.any():
        too_large &= np.abs(position).max(axis=1) > _HARMLESS_LEG
    for damping in _DAMPINGS:
        if max_position < np.inf:
            too_large |= np.abs(position).max(axis=1) > max_position
        states = np.flatnonzero(too_large.any(axis=0))
        if not len(states):
            break
        again, _ = solve(
            shape, chosen, pick(weight, states), pick(tranche, states), pick(cds, states), damping
        )
        position[..., states] = np.where(too_large[:, None, states], again, position[..., states])
        damped |= too_large
        too_large[:] = False
    return position, damped


@kernel
def solve(
    shape: Layout, chosen: Ints, weight: Array, tranche: Array, cds: Array, damping: float
) -> tuple[Array, Array]:
    """The CDS (tranches, instruments, states) that come nearest each tranche, and their leverage.

    `weight` is (chosen shocks, states); `tranche` and `cds` are as in `Shocks`.
    """
    _, tranches, states = tranche.shape
    size, count = shape.maturities, shape.references * shape.maturities
    rank = 0
    for shock in chosen:
        rank += shape.shared[shock]
    out = np.empty((tranches, count, states))
    leverage = np.zeros((tranches, states))
    tile = _TILE if count < 32 else 64
    for start in range(0, states, tile):
        stop = min(start + tile, states)
        lanes = stop - start
        blocks = np.zeros((shape.references, size, size, lanes))
        sides = np.zeros((shape.references, tranches + rank, size, lanes))
        shared, misses = np.zeros((rank, count, lanes)), np.empty((tranches, rank, lanes))
        diagonal, work, ridge = np.zeros((count, lanes)), np.empty(lanes), np.zeros(lanes)
        row = 0
        for place, shock in enumerate(chosen):
            rate = weight[place, start:stop]
            for lane in range(lanes):
                ridge[lane] = max(ridge[lane], _ROUNDING * rate[lane])
            for entry in range(shape.starts[shock], shape.starts[shock + 1]):
                each, gain = shape.instrument[entry], cds[shape.rows[entry], start:stop]
                reference, maturity = each // size, each % size
                _product(work, rate, gain)
                _add_product(diagonal[each], 1.0, work, gain)
                if shape.shared[shock]:
                    for lane in range(lanes):
                        shared[row, each, lane] = np.sqrt(rate[lane]) * gain[lane]
                        sides[reference, tranches + row, maturity, lane] = shared[row, each, lane]
                    continue
                for other in range(shape.starts[shock], entry + 1):
                    into = blocks[reference, maturity, shape.instrument[other] % size]
                    _add_product(into, 1.0, work, cds[shape.rows[other], start:stop])
                for target in range(tranches):
                    gain = tranche[shock, target, start:stop]
                    _add_product(sides[reference, target, maturity], 1.0, work, gain)
            if shape.shared[shock]:
                for lane in range(lanes):
                    work[lane] = np.sqrt(rate[lane])
                for target in range(tranches):
                    _product(misses[target, row], work, tranche[shock, target, start:stop])
                row += 1
        for each in range(count):
            for lane in range(lanes):
                ridge[lane] = max(ridge[lane], _RIDGE * diagonal[each, lane], 1e-100)
        for reference in range(shape.references):
            for maturity in range(size):
                for lane in range(lanes):
                    damper = damping * diagonal[reference * size + maturity, lane]
                    blocks[reference, maturity, maturity, lane] += ridge[lane] + damper
            _solve_positive(blocks[reference], sides[reference])
        _couple(shared, sides, misses)
        for target in range(tranches):
            for each in range(count):
                into, own = out[target, each, start:stop], sides[each // size, target, each % size]
                for lane in range(lanes):
                    into[lane] = own[lane]
            if count == 1:
                continue
            legs, alone = leverage[target, start:stop], ridge * 1e-7
            for each in range(count):
                _product(work, out[target, each, start:stop], out[target, each, start:stop])
                _add_product(legs, 1.0, work, diagonal[each])
            for place, shock in enumerate(chosen):
                _product(work, tranche[shock, target, start:stop], weight[place, start:stop])
                _add_product(alone, 1.0, work, tranche[shock, target, start:stop])
            for lane in range(lanes):
                legs[lane] = np.sqrt(legs[lane] / alone[lane])
    return out, leverage


@kernel
def _couple(shared: Array, sides: Array, misses: Array) -> None:
    """Add the shared shocks' part to the blocks' own solutions, the first columns of `sides`."""
    (rank, count, lanes), tranches, size = shared.shape, len(misses), sides.shape[2]
    inner = np.zeros((rank, rank, lanes))
    for row in range(rank):
        for lane in range(lanes):
            inner[row, row, lane] = 1.0
        for each in range(count):
            reference, maturity = each // size, each % size
            for other in range(row + 1):
                spread = sides[reference, tranches + other, maturity]
                _add_product(inner[row, other], 1.0, shared[row, each], spread)
            for target in range(tranches):
                own = sides[reference, target, maturity]
                _add_product(misses[target, row], -1.0, shared[row, each], own)
    _solve_positive(inner, misses)
    for each in range(count):
        columns = sides[each // size]
        for target in range(tranches):
            for row in range(rank):
                spread = columns[tranches + row, each % size]
                _add_product(columns[target, each % size], 1.0, spread, misses[target, row])


@kernel
def residual_variance(
    shape: Layout, rate: Array, tranche: Array, cds: Array, position: Array
) -> Array:
    """Σ rate × (position's gain − tranche's gain)²: (tranches, states)."""
    shocks, tranches, states = tranche.shape
    out, work, nothing = np.zeros((tranches, states)), np.empty(_TILE), np.zeros(_TILE)
    for start in range(0, states, _TILE):
        stop = min(start + _TILE, states)
        for shock in range(shocks):
            first, last = shape.starts[shock], shape.starts[shock + 1]
            for target in range(tranches):
                left, own = tranche[shock, target, start:stop], position[target]
                if last - first > 1:
                    for lane in range(len(left)):
                        work[lane] = left[lane]
                    left = work[: len(left)]
                for entry in range(first, last - 1):
                    held = own[shape.instrument[entry], start:stop]
                    _add_product(left, -1.0, held, cds[shape.rows[entry], start:stop])
                held = gain = nothing
                if last > first:  # the last instrument shares the square's pass
                    held = own[shape.instrument[last - 1], start:stop]
                    gain = cds[shape.rows[last - 1], start:stop]
                _add_square(out[target, start:stop], rate[shock, start:stop], left, held, gain)
    return out


@kernel
def _add_square(out: Array, rate: Array, left: Array, held: Array, gain: Array) -> None:
    for lane in range(len(out)):
        miss = left[lane] - held[lane] * gain[lane]
        out[lane] += rate[lane] * miss * miss

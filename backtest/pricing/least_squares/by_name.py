"""Weighted least squares with CDS as the instruments, in time linear in the number of names.

Most shocks move the CDS of one reference only, so the normal equations are block diagonal, plus
one rank for each shock that several references share. With D the blocks, b their right-hand side,
U the shared shocks' rows and t the target's gains in them,

    h = D⁻¹ (b + Uᵀ y),   (I + U D⁻¹ Uᵀ) y = t − U D⁻¹ b.

A tiny ridge picks the smallest of several hedges that are equally good.
"""

from typing import NamedTuple

import numpy as np

from backtest.arrays import Array, Bools, Ints
from backtest.compiled import inner, kernel
from backtest.pricing.least_squares.lanes import add_product, multiply, solve_positive

RIDGE = 1e-11
"""As a share of the largest instrument's variance."""

ROUNDING = 1e-18
"""The square of a gain too small to be told from rounding."""

_TILE = 512  # states at a time, so that their sums stay in the cache


class Layout(NamedTuple):
    """Which shock moves which instrument. An entry is one such pair, and they go by shock.

    Instruments are listed reference by reference, each with the same number of maturities.
    """

    starts: Ints  # (shocks + 1,): each shock's first entry
    instrument: Ints  # (entries,)
    rows: Ints  # (entries,): where the gain is in the table of gains
    shared: Bools  # (shocks,): whether it moves more than one reference
    references: int
    maturities: int


class _Equations(NamedTuple):
    """The normal equations of a tile of states."""

    blocks: Array  # D: (references, maturities, maturities, lanes)
    sides: Array  # b, then Uᵀ: (references, targets + shared shocks, maturities, lanes)
    shared: Array  # U: (shared shocks, instruments, lanes)
    misses: Array  # t: (targets, shared shocks, lanes)
    variance: Array  # of each instrument alone: (instruments, lanes)
    coupling: Array  # I + U D⁻¹ Uᵀ: (shared shocks, shared shocks, lanes)
    scratch: Array  # (2, lanes)


@kernel
def solve(
    layout: Layout, chosen: Ints, weight: Array, targets: Array, gains: Array, damping: float
) -> tuple[Array, Array]:
    """Return the position, and each instrument's variance.

    The shapes are (targets, instruments, states) and (instruments, states). `weight` is (chosen
    shocks, states), `targets` (shocks, targets, states) and `gains` (rows, states). Each leg is
    charged `damping` times its own variance.
    """
    _, count, states = targets.shape
    size = layout.maturities
    instruments = layout.references * size
    rank = 0
    for shock in chosen:
        rank += layout.shared[shock]
    position = np.empty((count, instruments, states))
    variance = np.empty((instruments, states))
    tile = _TILE if instruments < 32 else 64
    for start in range(0, states, tile):
        stop = min(start + tile, states)
        lanes = stop - start
        equations = _Equations(
            np.zeros((layout.references, size, size, lanes)),
            np.zeros((layout.references, count + rank, size, lanes)),
            np.zeros((rank, instruments, lanes)),
            np.empty((count, rank, lanes)),
            np.zeros((instruments, lanes)),
            np.zeros((rank, rank, lanes)),
            np.zeros((2, lanes)),
        )
        _add_shocks(equations, layout, chosen, weight, targets, gains, start, stop)
        _solve_blocks(equations, weight, damping, start)
        _couple(equations)
        for leg in range(instruments):
            for target in range(count):
                solved = equations.sides[leg // size, target, leg % size]
                _copy(position[target, leg, start:stop], solved)
            _copy(variance[leg, start:stop], equations.variance[leg])
    return position, variance


@inner
def _copy(out: Array, values: Array) -> None:
    for lane in range(len(out)):
        out[lane] = values[lane]


@inner
def _add_shocks(
    equations: _Equations,
    layout: Layout,
    chosen: Ints,
    weight: Array,
    targets: Array,
    gains: Array,
    start: int,
    stop: int,
) -> None:
    blocks, sides, shared, misses, variance, _, scratch = equations
    count = len(misses)
    size = layout.maturities
    weighted = scratch[0]
    root = scratch[1]
    rank = 0
    for weight_row, shock in enumerate(chosen):
        rate = weight[weight_row, start:stop]
        is_shared = layout.shared[shock]
        if is_shared:
            for lane in range(len(root)):
                root[lane] = np.sqrt(rate[lane])
            for target in range(count):
                multiply(misses[target, rank], root, targets[shock, target, start:stop])
        for entry in range(layout.starts[shock], layout.starts[shock + 1]):
            leg = layout.instrument[entry]
            reference, maturity = divmod(leg, size)
            gain = gains[layout.rows[entry], start:stop]
            multiply(weighted, rate, gain)
            add_product(variance[leg], 1.0, weighted, gain)
            if is_shared:
                multiply(shared[rank, leg], root, gain)
                _copy(sides[reference, count + rank, maturity], shared[rank, leg])
                continue
            for other in range(layout.starts[shock], entry + 1):
                into = blocks[reference, maturity, layout.instrument[other] % size]
                add_product(into, 1.0, weighted, gains[layout.rows[other], start:stop])
            for target in range(count):
                into = sides[reference, target, maturity]
                add_product(into, 1.0, weighted, targets[shock, target, start:stop])
        rank += is_shared


@inner
def _solve_blocks(equations: _Equations, weight: Array, damping: float, start: int) -> None:
    """Turn `sides` into D⁻¹ b and D⁻¹ Uᵀ."""
    references, size, _, lanes = equations.blocks.shape
    ridge = equations.scratch[0]
    for lane in range(lanes):
        ridge[lane] = 1e-100
    for shock in range(len(weight)):
        rate = weight[shock, start:]
        for lane in range(lanes):
            ridge[lane] = max(ridge[lane], ROUNDING * rate[lane])
    for leg in range(references * size):
        own = equations.variance[leg]
        for lane in range(lanes):
            ridge[lane] = max(ridge[lane], RIDGE * own[lane])
    for reference in range(references):
        for maturity in range(size):
            diagonal = equations.blocks[reference, maturity, maturity]
            own = equations.variance[reference * size + maturity]
            for lane in range(lanes):
                diagonal[lane] += ridge[lane] + damping * own[lane]
        solve_positive(equations.blocks[reference], equations.sides[reference])


@inner
def _couple(equations: _Equations) -> None:
    """Solve for y, in the place of `misses`, and add D⁻¹ Uᵀ y to the blocks' own solutions."""
    _, sides, shared, misses, _, coupling, _ = equations
    rank, instruments, lanes = shared.shape
    count = len(misses)
    size = sides.shape[2]
    for row in range(rank):
        for lane in range(lanes):
            coupling[row, row, lane] = 1.0
        for leg in range(instruments):
            reference, maturity = divmod(leg, size)
            for other in range(row + 1):
                response = sides[reference, count + other, maturity]
                add_product(coupling[row, other], 1.0, shared[row, leg], response)
            for target in range(count):
                alone = sides[reference, target, maturity]
                add_product(misses[target, row], -1.0, shared[row, leg], alone)
    solve_positive(coupling, misses)
    for leg in range(instruments):
        reference, maturity = divmod(leg, size)
        for target in range(count):
            for row in range(rank):
                response = sides[reference, count + row, maturity]
                add_product(sides[reference, target, maturity], 1.0, response, misses[target, row])


@kernel
def hedge_gains(layout: Layout, gains: Array, position: Array) -> Array:
    """Return what a `position` (targets, instruments, states) gains: (shocks, targets, states)."""
    count, _, states = position.shape
    out = np.zeros((len(layout.shared), count, states))
    for shock in range(len(out)):
        for entry in range(layout.starts[shock], layout.starts[shock + 1]):
            for target in range(count):
                held = position[target, layout.instrument[entry]]
                add_product(out[shock, target], 1.0, held, gains[layout.rows[entry]])
    return out


@kernel
def residual_variance(
    layout: Layout, rate: Array, side: Ints, targets: Array, gains: Array, position: Array
) -> Array:
    """Return Σ rate × (target's gain − position's gain)²: (2, targets, states).

    Each shock is summed on its `side`, 0 or 1.
    """
    shocks, count, states = targets.shape
    variance = np.zeros((2, count, states))
    scratch = np.empty(_TILE)
    nothing = np.zeros(_TILE)
    for start in range(0, states, _TILE):
        stop = min(start + _TILE, states)
        for shock in range(shocks):
            first = layout.starts[shock]
            last = layout.starts[shock + 1] - 1
            for target in range(count):
                left = targets[shock, target, start:stop]
                if last > first:
                    _copy(scratch[: len(left)], left)
                    left = scratch[: len(left)]
                for entry in range(first, last):
                    held = position[target, layout.instrument[entry], start:stop]
                    add_product(left, -1.0, held, gains[layout.rows[entry], start:stop])
                # The last instrument, often the only one, shares the pass that squares.
                held = gain = nothing
                if last >= first:
                    held = position[target, layout.instrument[last], start:stop]
                    gain = gains[layout.rows[last], start:stop]
                into = variance[side[shock], target, start:stop]
                _add_square(into, rate[shock, start:stop], left, held, gain)
    return variance


@inner
def _add_square(out: Array, rate: Array, left: Array, held: Array, gain: Array) -> None:
    for lane in range(len(out)):
        miss = left[lane] - held[lane] * gain[lane]
        out[lane] += rate[lane] * miss * miss


@kernel
def is_levered(
    chosen: Ints,
    weight: Array,
    targets: Array,
    position: Array,
    variance: Array,
    leverage: float,
    size: float,
) -> Bools:
    """Return where a position passes that `leverage` and some leg that `size`.

    The shape is (targets, states).
    """
    count, instruments, states = position.shape
    out = np.empty((count, states), np.bool_)
    for target in range(count):
        alone = np.zeros(states)
        legs = np.zeros(states)
        largest = np.zeros(states)
        for weight_row, shock in enumerate(chosen):
            rate = weight[weight_row]
            gain = targets[shock, target]
            for state in range(states):
                alone[state] += rate[state] * gain[state] * gain[state]
        for leg in range(instruments):
            own = variance[leg]
            held = position[target, leg]
            for state in range(states):
                legs[state] += own[state] * held[state] * held[state]
                largest[state] = max(largest[state], abs(held[state]))
        for state in range(states):
            is_large = largest[state] > size
            out[target, state] = is_large & (legs[state] > leverage**2 * alone[state])
    return out

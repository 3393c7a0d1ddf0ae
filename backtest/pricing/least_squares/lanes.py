"""Small linear algebra on many states at once. A lane is one state, and is the last axis."""

from backtest.arrays import Array
from backtest.compiled import inner


@inner
def multiply(out: Array, first: Array, second: Array) -> None:
    for lane in range(len(out)):
        out[lane] = first[lane] * second[lane]


@inner
def add_product(out: Array, sign: float, first: Array, second: Array) -> None:
    for lane in range(len(out)):
        out[lane] += sign * first[lane] * second[lane]


@inner
def solve_positive(matrix: Array, sides: Array) -> None:
    """Overwrite `sides` (columns, n, lanes) with the solutions, by LDLᵀ.

    Only the lower triangle of `matrix` (n, n, lanes) is read. It is left with the inverse pivots on
    its diagonal and the multipliers above.
    """
    size, _, lanes = matrix.shape
    for pivot in range(size):
        for lane in range(lanes):
            matrix[pivot, pivot, lane] = 1 / matrix[pivot, pivot, lane]
        for row in range(pivot + 1, size):
            multiplier = matrix[pivot, row]
            multiply(multiplier, matrix[row, pivot], matrix[pivot, pivot])
            for column in range(pivot + 1, row + 1):
                add_product(matrix[row, column], -1.0, multiplier, matrix[column, pivot])
            for side in range(len(sides)):
                add_product(sides[side, row], -1.0, multiplier, sides[side, pivot])
    for side in range(len(sides)):
        for row in range(size - 1, -1, -1):
            for lane in range(lanes):
                sides[side, row, lane] *= matrix[row, row, lane]
            for later in range(row + 1, size):
                add_product(sides[side, row], -1.0, matrix[row, later], sides[side, later])

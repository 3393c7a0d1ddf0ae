"""Array types.

Throughout the package the axis of states (or paths) comes last. Inner loops then run over long
contiguous rows, and a per-state vector broadcasts against any table without reshaping. A state
axis of length one means "the same in every state".
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
AnyArray = NDArray[Any]


def column(values: Iterable[float]) -> Array:
    """One value a row, shaped to broadcast along the states."""
    return np.array(list(values), dtype=float).reshape(-1, 1)


def dense(values: AnyArray, shape: tuple[int, ...] | None = None) -> Array:
    """A writable C-ordered float array, so that each kernel is compiled for one layout only."""
    if shape is not None and values.shape != shape:
        values = np.broadcast_to(values, shape)
    if values.flags.c_contiguous and values.flags.writeable and values.dtype == np.float64:
        return values
    return np.array(values, dtype=float, order="C")


def pick(values: AnyArray, states: AnyArray | None) -> AnyArray:
    """The given states of `values`; all of them for None."""
    return values if states is None else values.take(states, axis=-1)


def quotient(top: Array, bottom: Array) -> Array:
    """top / bottom, and zero where bottom is: a dead contract has no spread and hedges nothing."""
    out = np.zeros(np.broadcast_shapes(top.shape, bottom.shape))
    return np.divide(top, bottom, out=out, where=bottom != 0)

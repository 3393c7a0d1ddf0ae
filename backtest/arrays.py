"""Array types.

Throughout the package the axis of states (or paths) comes last. Inner loops then run over long
contiguous rows, and a per-state vector broadcasts against any table without reshaping. A state
axis of length one means "the same in every state".
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
AnyArray = NDArray[Any]

# Lists of places, named for what they point to. The glossary in docs/architecture.md has each.
PathIndex = Ints
StateIndex = Ints
CohortIndex = Ints
MoveIndex = Ints
EventIndex = Ints
ContractIndex = Ints


def column(values: Iterable[float]) -> Array:
    """Return one value per row, shaped to broadcast along the states."""
    return np.array(list(values), dtype=float).reshape(-1, 1)


def dense(values: AnyArray, shape: tuple[int, ...] | None = None) -> Array:
    """Return a writable C-ordered float array, so that each kernel compiles for one layout."""
    if shape is not None and values.shape != shape:
        filled = np.empty(shape)
        filled[...] = values
        return filled
    if values.flags.c_contiguous and values.flags.writeable and values.dtype == np.float64:
        return values
    return np.array(values, dtype=float, order="C")


def pick(values: AnyArray, indices: AnyArray) -> AnyArray:
    """Return the `values` at the given indices along the last axis."""
    return values.take(indices, axis=-1)


def read_only(values: AnyArray) -> AnyArray:
    view = values.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Lookup:
    """A lookup gives each of some things its index among others: the state of each move, say.

    Where every thing keeps its own index, looking up costs nothing.
    """

    places: Ints
    is_identity: bool = False

    def __len__(self) -> int:
        return len(self.places)

    def take(self, values: AnyArray) -> AnyArray:
        """Return each thing's value, (..., things), from `values` of shape (..., others)."""
        return values if self.is_identity else pick(values, self.places)

    def then(self, onward: "Lookup") -> "Lookup":
        """Return this lookup followed by another."""
        if self.is_identity:
            return onward
        return self if onward.is_identity else Lookup(onward.places[self.places])


@lru_cache(maxsize=64)
def identity(count: int) -> Lookup:
    return Lookup(np.arange(count), is_identity=True)


def quotient(top: Array, bottom: Array) -> Array:
    """Return top / bottom, or zero where bottom is zero.

    A dead contract has no spread and hedges nothing.
    """
    out = np.zeros(np.broadcast(top, bottom).shape)
    return np.divide(top, bottom, out=out, where=bottom != 0)

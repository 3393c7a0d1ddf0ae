"""Eight numbers side by side, for use inside kernels.

A `Vector` holds one number of each of `LANES` independent problems. It takes + − × ÷ with another
or with a number, and each is done for all lanes at once in the processor's vector registers. Loops
of eight are too short for numba to vectorise on its own, and longer ones overflow the cache.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from backtest.arrays import Array

LANES = 8

Vector = Any
Typed = tuple[Signature, Callable[..., ir.Value]] | None  # None for types that it does not take
_Emit = Callable[..., ir.Value]
"""Takes LLVM's builder and some vectors."""

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
"""Callers leave out the first argument, `typing`, which numba supplies."""

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WHOLES = ir.VectorType(ir.IntType(32), LANES)


def vectors(*shape: int) -> Array:
    """Room for a vector at each place: (*shape, lanes). None straddles two lines of the cache."""
    room = np.empty((math.prod(shape) + 1) * LANES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) // room.itemsize % LANES
    return room[start : start - LANES].reshape(*shape, LANES)


class _VectorType(types.Type):
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _VectorType) -> None:
        super().__init__(manager, kind, _DOUBLES)


_VECTOR = _VectorType("Vector")


def _lanes(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    return [builder.extract_element(vector, cgutils.int32_t(lane)) for lane in range(LANES)]


def _joined(builder: ir.IRBuilder, numbers: list[ir.Value]) -> ir.Value:
    vector = ir.Constant(_DOUBLES, ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def _on_vectors(emit: _Emit) -> Callable[..., ir.Value]:
    """A number among the arguments stands in every lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        vectors = []
        for kind, value in zip(signature.args, values, strict=True):
            if kind == _VECTOR:
                vectors.append(value)
            else:
                number = context.cast(builder, value, kind, types.float64)
                vectors.append(_joined(builder, [number] * LANES))
        return emit(builder, *vectors)

    return generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        return getattr(builder, instruction)(left, right)

    def result(left: types.Type, right: types.Type) -> Any:
        return _VECTOR if _VECTOR in (left, right) else None

    type_callable(function)(lambda context: result)
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(function, *kinds)(_on_vectors(emit))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _llvm(name: str) -> _Emit:
    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, vectors)

    return emit


def _choice(comparison: str) -> _Emit:
    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)

    return emit


def _folded(combine: _Emit) -> _Emit:
    """In pairs, then pairs of pairs."""

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        numbers = _lanes(builder, vector)
        while half := len(numbers) // 2:
            numbers = [combine(builder, numbers[at], numbers[at + half]) for at in range(half)]
        return numbers[0]

    return emit


@intrinsic
def in_every_lane(typing: object, number: types.Type) -> Typed:
    return _VECTOR(number), _on_vectors(lambda builder, vector: vector)


@intrinsic
def lane_numbers(typing: object) -> Typed:
    """0, 1, 2 and so on."""
    return _VECTOR(), _on_vectors(lambda builder: _DOUBLES([float(n) for n in range(LANES)]))


@intrinsic
def floor(typing: object, vector: types.Type) -> Typed:
    return _VECTOR(vector), _on_vectors(_llvm("floor"))


@intrinsic
def fused(typing: object, left: types.Type, right: types.Type, addend: types.Type) -> Typed:
    """left × right + addend, in one instruction where the processor has it."""
    return _VECTOR(left, right, addend), _on_vectors(_llvm("fmuladd"))


@intrinsic
def power_of_two(typing: object, exponent: types.Type) -> Typed:
    """For whole exponents from −1022 to 1023, which are written straight into a float's bits."""
    longs = ir.VectorType(ir.IntType(64), LANES)

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        whole = builder.sext(builder.fptosi(vector, _WHOLES), longs)
        biased = builder.add(whole, longs([1023] * LANES))
        return builder.bitcast(builder.shl(biased, longs([52] * LANES)), _DOUBLES)

    return _VECTOR(exponent), _on_vectors(emit)


@intrinsic
def lesser(typing: object, left: types.Type, right: types.Type) -> Typed:
    return _VECTOR(left, right), _on_vectors(_choice("<"))


@intrinsic
def greater(typing: object, left: types.Type, right: types.Type) -> Typed:
    return _VECTOR(left, right), _on_vectors(_choice(">"))


@intrinsic
def sum_of_lanes(typing: object, vector: types.Type) -> Typed:
    return types.float64(vector), _on_vectors(_folded(ir.IRBuilder.fadd))


@intrinsic
def greatest_lane(typing: object, vector: types.Type) -> Typed:
    return types.float64(vector), _on_vectors(_folded(_choice(">")))


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
) -> ir.Value:
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.Tuple | types.UniTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_kind.types, strict=True))
    else:
        given = [(values[1], index_kind)]
    index = [context.cast(builder, *each, types.intp) for each in given]
    index += [cgutils.intp_t(0)] * (kind.ndim - len(index))
    array = context.make_array(kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, index, wraparound=False)
    return builder.bitcast(first, _DOUBLES.as_pointer())


def _places(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    whole = builder.fptosi(vector, _WHOLES)
    return [builder.zext(each, ir.IntType(64)) for each in _lanes(builder, whole)]


def _holds_vectors(array: types.Type) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(typing: object, array: types.Type, index: types.Type) -> Typed:
    """Eight numbers along the last axis, from `index` or else from zero. None may be negative."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_VECTOR(array, index), generate) if _holds_vectors(array) else None


@intrinsic
def store(typing: object, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    """`array[index] = value`, as in `load`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        as_vector = _on_vectors(lambda builder, vector: vector)
        vector = as_vector(context, builder, types.none(value), values[2:])
        builder.store(vector, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _holds_vectors(array) else None


@intrinsic
def gather(typing: object, table: types.Type, places: types.Type) -> Typed:
    """Each lane's entry of `table`, read as if it were flat. The `places` are whole numbers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        data = context.make_array(table)(context, builder, values[0]).data
        entries = [builder.load(builder.gep(data, [at])) for at in _places(builder, values[1])]
        return _joined(builder, entries)

    return (_VECTOR(table, places), generate) if _holds_vectors(table) else None


@intrinsic
def gather_pairs(typing: object, table: types.Type, rows: types.Type) -> Typed:
    """Each lane's row of a `table` of two columns, as two vectors; quicker than two gathers."""
    both = types.UniTuple(_VECTOR, 2)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        data = context.make_array(table)(context, builder, values[0]).data
        data = builder.bitcast(data, ir.VectorType(ir.DoubleType(), 2).as_pointer())
        places = _places(builder, values[1])
        pairs = [builder.load(builder.gep(data, [at]), align=8) for at in places]
        columns = [
            _joined(builder, [builder.extract_element(pair, column) for pair in pairs])
            for column in map(cgutils.int32_t, range(2))
        ]
        return context.make_tuple(builder, both, columns)

    return (both(table, rows), generate) if _holds_vectors(table) else None

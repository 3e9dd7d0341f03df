"""SIMD vectors for Numba: eight numbers, the *lanes*, that one instruction works on together.

LLVM does not vectorise a loop of eight by itself, so `SimdVector` is a Numba type with the
arithmetic operators. A scalar is broadcast to all lanes. Arrays are read in *chunks* of `WIDTH`.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_LANE = ir.IntType(32)
_BYTES = 8 * WIDTH


class SimdVector(types.Type):
    """The type of what `load` returns."""

    def __init__(self) -> None:
        super().__init__("SimdVector")


_LANES = SimdVector()


@register_model(SimdVector)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SimdVector) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned(*shape: int) -> np.ndarray:
    """Return zeros of shape (*shape, WIDTH), with each chunk on one cache line."""
    size = WIDTH * int(math.prod(shape))
    raw = np.zeros(size + WIDTH)
    first = -raw.ctypes.data % _BYTES // raw.itemsize
    return raw[first : first + size].reshape(*shape, WIDTH)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    chunk = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [chunk])


@intrinsic
def load(_: Any, array: Any, chunk: Any) -> Any:
    """Return a chunk of a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return _LANES(array, chunk), generate


@intrinsic
def store(_: Any, array: Any, chunk: Any, value: Any) -> Any:
    """Set a chunk of a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)

    return types.void(array, chunk, value), generate


def _lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return each argument as a vector, broadcasting scalars."""
    found = []
    for kind, value in zip(signature.args, arguments, strict=True):
        vector = value
        if kind != _LANES:
            vector, number = _VECTOR(None), context.cast(builder, value, kind, types.float64)
            for lane in range(WIDTH):
                vector = builder.insert_element(vector, number, _LANE(lane))
        found.append(vector)
    return found


def _generator(build: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `build(builder, *vectors)` into a code generator for Numba."""
    return lambda context, builder, *given: build(builder, *_lanes(context, builder, *given))


def _if_less(builder: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", one, other), then, otherwise)


def _maximum(builder: Any, one: Any, other: Any) -> Any:
    return _if_less(builder, one, other, other, one)


def _reduce(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    for distance in (4, 2, 1):
        partners = ir.VectorType(_LANE, WIDTH)([lane ^ distance for lane in range(WIDTH)])
        vector = join(vector, builder.shuffle_vector(vector, vector, partners))
    return builder.extract_element(vector, _LANE(0))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Return a number in every lane."""
    return _LANES(number), _generator(lambda _, lanes: lanes)


@intrinsic
def lane_indices(_: Any, chunk: Any) -> Any:
    """Return the positions of a chunk's numbers in their array."""

    def build(builder: Any, chunk: Any) -> Any:
        first = builder.fmul(chunk, _VECTOR([float(WIDTH)] * WIDTH))
        return builder.fadd(first, _VECTOR([float(lane) for lane in range(WIDTH)]))

    return _LANES(chunk), _generator(build)


@intrinsic
def if_less(_: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    """Return, in each lane, `then if one < other else otherwise`."""
    return _LANES(one, other, then, otherwise), _generator(_if_less)


@intrinsic
def maximum(_: Any, one: Any, other: Any) -> Any:
    """Return the maximum in each lane; `one` where either is NaN."""
    return _LANES(one, other), _generator(_maximum)


@intrinsic
def minimum(_: Any, one: Any, other: Any) -> Any:
    """Return the minimum in each lane; `one` where either is NaN."""
    return _LANES(one, other), _generator(lambda builder, a, b: _if_less(builder, b, a, b, a))


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Return the sum over the lanes."""
    return types.float64(lanes), _generator(lambda builder, x: _reduce(builder, x, builder.fadd))


@intrinsic
def largest(_: Any, lanes: Any) -> Any:
    """Return the maximum over the lanes."""
    return types.float64(lanes), _generator(lambda b, x: _reduce(b, x, partial(_maximum, b)))


def _define_unary(symbol: Callable[..., Any], build: Callable[[Any, Any], Any]) -> None:
    type_callable(symbol)(lambda _: lambda one: _LANES if one == _LANES else None)
    lower_builtin(symbol, SimdVector)(_generator(build))


def _define_binary(symbols: tuple[Callable[..., Any], ...], instruction: str) -> None:
    def build(builder: Any, one: Any, other: Any) -> Any:
        return getattr(builder, instruction)(one, other, flags=["contract"])

    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        lower_builtin(symbol, SimdVector, SimdVector)(_generator(build))
        lower_builtin(symbol, SimdVector, types.Float)(_generator(build))
        lower_builtin(symbol, types.Float, SimdVector)(_generator(build))


_define_unary(operator.neg, lambda builder, x: builder.fneg(x))
_define_unary(abs, lambda builder, x: _maximum(builder, x, builder.fneg(x)))
_define_binary((operator.add, operator.iadd), "fadd")
_define_binary((operator.sub, operator.isub), "fsub")
_define_binary((operator.mul,), "fmul")
_define_binary((operator.truediv,), "fdiv")

"""Give each lane a float from a place of its own, as quickly as the CPU can."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from distct.kernels.lanes import PointerType, Vector, VectorType

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


def gathered(array: Any, start: int, offsets: Vector) -> Vector:
    """Each lane's float from `start` + its offset, rounded down. No offset may be negative."""


def nearby(array: Any, start: int, offsets: Vector, shift: int, spacing: Vector) -> Vector:
    """`gathered` from `start` + `shift`, for 16 lanes that all lie within 32 floats of `start`.

    The offsets are `spacing` plus a fraction of 1. `spacing` must rise evenly from 0, by less than
    2 a lane. Up to 48 floats may be loaded.
    """


def lanes_below(lower: Vector, own: Vector) -> Vector:
    """Each lane's neighbour one lane down. The first lane's is the last of `lower`."""


def lanes_above(own: Vector, upper: Vector) -> Vector:
    """Each lane's neighbour one lane up. The last lane's is the first of `upper`."""


def _define_shift(function: Any, first: Callable[[int], int]) -> None:
    """Make `function` give a vector's worth of two vectors' lanes, from lane `first(width)` on."""
    type_callable(function)(lambda _: lambda low, high: low)

    @lower_builtin(function, VectorType, VectorType)
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        width = signature.return_type.width
        picked = [first(width) + lane for lane in range(width)]
        return builder.shuffle_vector(*values, ir.VectorType(_INT, width)(picked))


_define_shift(lanes_below, lambda width: width - 1)
_define_shift(lanes_above, lambda _: 1)
type_callable(gathered)(lambda _: lambda array, start, offsets: offsets)
type_callable(nearby)(lambda _: lambda array, start, offsets, shift, spacing: offsets)


def _first_and_indices(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(builder.bitcast(values[0], _FLOAT.as_pointer()), [start])
    return first, builder.fptosi(values[2], ir.VectorType(_INT, values[2].type.count))


def _one_by_one(builder: ir.IRBuilder, first: ir.Value, indices: ir.Value) -> ir.Value:
    result = ir.VectorType(_FLOAT, indices.type.count)(None)
    for lane in map(_INT, range(indices.type.count)):
        value = builder.load(builder.gep(first, [builder.extract_element(indices, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


@lower_builtin(gathered, PointerType, types.Integer, VectorType)
def _gathered(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return _one_by_one(builder, *_first_and_indices(context, builder, signature, values))


@lower_builtin(nearby, PointerType, types.Integer, VectorType, types.Integer, VectorType)
def _nearby(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    """Load whole vectors and permute their lanes, where the CPU has an instruction for that."""
    first, indices = _first_and_indices(context, builder, signature, values)
    shift = context.cast(builder, values[3], signature.args[3], types.int32)
    features = context.codegen().magic_tuple()[2].split(",")

    def load(place: ir.Value, width: int) -> ir.Value:
        vector = ir.VectorType(_FLOAT, width).as_pointer()
        return builder.load(builder.bitcast(builder.gep(first, [place]), vector), align=4)

    def call(name: str, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    def lanes(low: ir.Value, high: ir.Value, picked: Any) -> ir.Value:
        return builder.shuffle_vector(low, high, ir.VectorType(_INT, len(picked))(list(picked)))

    if "+avx512f" in features:
        shifts = builder.insert_element(indices, shift, _INT(0))
        indices = builder.add(indices, lanes(shifts, shifts, [0] * 16))
        return call(
            "llvm.x86.avx512.vpermi2var.ps.512", load(_INT(0), 16), indices, load(_INT(16), 16)
        )
    first = builder.gep(first, [shift])
    if "+avx2" not in features:
        return _one_by_one(builder, first, indices)
    # Each half has a window of 16 floats. Placing it by `spacing` keeps that work out of the loop.
    halves, whole = [], builder.fptosi(values[4], indices.type)
    for lane in (0, 8):
        base = builder.extract_element(whole, _INT(lane)) if lane else _INT(0)
        own = lanes(indices, indices, range(lane, lane + 8))
        own = builder.sub(own, lanes(whole, whole, [lane] * 8)) if lane else own
        windows = load(base, 8), load(builder.add(base, _INT(8), flags=["nsw"]), 8)
        low, high = (call("llvm.x86.avx2.permps", window, own) for window in windows)
        halves.append(builder.select(builder.icmp_signed("<", own, own.type([8] * 8)), low, high))
    return lanes(*halves, range(16))  # type: ignore[call-arg]

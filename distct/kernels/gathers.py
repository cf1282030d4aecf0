"""Give the lanes floats from different places, as quickly as the CPU can."""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

from distct.kernels.lanes import PointerType, Vector, VectorType

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


def permutes_quickly() -> Any:
    """Whether `nearby` is one instruction on this CPU. If not, it loads a lane at a time."""


def nearby(array: Any, start: int, offsets: Vector, shift: int) -> Vector:
    """Each of 16 lanes' float from `start` + `shift` + its offset, rounded down.

    They must lie within the 32 floats from `start` on, all of which may be loaded.
    """


def halves(array: Any, lower: int, upper: int) -> Vector:
    """Half a vector of floats from the one at `lower` on, and the other half from `upper` on."""


def by_half(like: Vector, lower: Any, upper: Any) -> Vector:
    """The number `lower` in the first half of the lanes, and `upper` in the others."""


def lanes_below(lower: Vector, own: Vector) -> Vector:
    """Each lane's neighbour one lane down. The first lane's is the last of `lower`."""


def lanes_above(own: Vector, upper: Vector) -> Vector:
    """Each lane's neighbour one lane up. The last lane's is the first of `upper`."""


type_callable(permutes_quickly)(lambda _: lambda: types.boolean)
type_callable(nearby)(lambda _: lambda array, start, offsets, shift: offsets)
type_callable(halves)(lambda _: lambda array, lower, upper: VectorType(array.width))
type_callable(by_half)(lambda _: lambda like, lower, upper: like)


def _picked(builder: ir.IRBuilder, low: ir.Value, high: ir.Value, lanes: Iterable[int]) -> ir.Value:
    """Those of both vectors' lanes, which are counted on from the first into the second."""
    picked = list(lanes)
    return builder.shuffle_vector(low, high, ir.VectorType(_INT, len(picked))(picked))


def _repeated(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    lone = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INT(0))
    return _picked(builder, lone, lone, [0] * width)


def _loaded(builder: ir.IRBuilder, array: ir.Value, start: ir.Value, width: int) -> ir.Value:
    first = builder.gep(builder.bitcast(array, _FLOAT.as_pointer()), [start])
    return builder.load(builder.bitcast(first, ir.VectorType(_FLOAT, width).as_pointer()), align=4)


def _define_shift(function: Any, first: Callable[[int], int]) -> None:
    """Make `function` give a vector's worth of two vectors' lanes, from lane `first(width)` on."""
    type_callable(function)(lambda _: lambda low, high: low)

    @lower_builtin(function, VectorType, VectorType)
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        width = signature.return_type.width
        return _picked(builder, values[0], values[1], range(first(width), first(width) + width))


_define_shift(lanes_below, lambda width: width - 1)
_define_shift(lanes_above, lambda _: 1)


def _has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


@lower_builtin(permutes_quickly)
def _permutes_quickly(context: Any, *_: Any) -> ir.Value:
    return context.get_constant(types.boolean, _has_avx512(context))


@lower_builtin(nearby, PointerType, types.Integer, VectorType, types.Integer)
def _nearby(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    shift = context.cast(builder, values[3], signature.args[3], types.int32)
    indices = builder.fptosi(values[2], ir.VectorType(_INT, 16))
    indices = builder.add(indices, _repeated(builder, shift, 16))
    low, high = (
        _loaded(builder, values[0], builder.add(start, start.type(k)), 16) for k in (0, 16)
    )
    if _has_avx512(context):
        kind = ir.FunctionType(low.type, [low.type, indices.type, high.type])
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        permute = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(permute, [low, indices, high])
    window, result = _picked(builder, low, high, range(32)), low
    for lane in map(_INT, range(16)):
        value = builder.extract_element(window, builder.extract_element(indices, lane))
        result = builder.insert_element(result, value, lane)
    return result


@lower_builtin(halves, PointerType, types.Integer, types.Integer)
def _halves(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    width = signature.return_type.width
    lower, upper = (_loaded(builder, values[0], start, width // 2) for start in values[1:])
    return _picked(builder, lower, upper, range(width))


@lower_builtin(by_half, VectorType, types.float32, types.float32)
def _by_half(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    width = signature.return_type.width
    lower, upper = (_repeated(builder, value, width // 2) for value in values[1:])
    return _picked(builder, lower, upper, range(width))

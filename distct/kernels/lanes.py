"""Teach numba a float32 vector with one lane for each slice of a packed array.

In a kernel, `image[pixel]` is that pixel in every slice at once, and arithmetic on it is LLVM
vector arithmetic: it stays in registers and compiles for any CPU. Lanes never mix here, and each
goes through the same operations at every width, so a slice can't depend on the others.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox
from numpy.typing import NDArray

Vector = Any
Mask = Any
Emit = Callable[..., ir.Value]

_FLOAT, _INT, _BIT = ir.FloatType(), ir.IntType(32), ir.IntType(1)


class _Wide(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")


class VectorType(_Wide):
    """One float32 a lane."""


class MaskType(_Wide):
    """One truth value a lane."""


class PointerType(_Wide):
    """A flat array of vectors. Indices are not checked, and don't wrap."""

    mutable = True


class IntegerPointerType(PointerType):
    """The same, as integers. A value is rounded as it is stored, and clipped to their range."""

    element: ir.IntType


class ShortPointerType(IntegerPointerType):
    element = ir.IntType(16)


class BytePointerType(IntegerPointerType):
    element = ir.IntType(8)


def _model(numba_type: type[_Wide], llvm_type: Callable[[int], ir.Type]) -> None:
    @register_model(numba_type)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, wide: _Wide) -> None:
            super().__init__(manager, wide, llvm_type(wide.width))


_model(VectorType, lambda width: ir.VectorType(_FLOAT, width))
_model(MaskType, lambda width: ir.VectorType(_BIT, width))
_model(PointerType, lambda width: ir.VectorType(_FLOAT, width).as_pointer())
_model(ShortPointerType, lambda width: ir.VectorType(ShortPointerType.element, width).as_pointer())
_model(BytePointerType, lambda width: ir.VectorType(BytePointerType.element, width).as_pointer())
_POINTER_TYPES = {
    "f": functools.cache(PointerType),
    "h": functools.cache(ShortPointerType),
    "b": functools.cache(BytePointerType),
}


class Pointer:
    """Hands a C-ordered array to a kernel, with its last axis as the lanes."""

    def __init__(self, array: NDArray[Any]) -> None:
        if array.dtype.char not in _POINTER_TYPES or not array.flags.c_contiguous:
            raise TypeError("Lanes must be a C-contiguous array of float32, int16 or int8.")
        self.array = array
        self.address = array.ctypes.data
        self._numba_type_ = _POINTER_TYPES[array.dtype.char](array.shape[-1])


@unbox(PointerType)
def _unbox_pointer(pointer_type: PointerType, pointer: ir.Value, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(pointer, "address")
    raw = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(c.builder.bitcast(raw, c.context.get_value_type(pointer_type)))


def minimum(a: Vector, b: Vector) -> Vector:
    """The smaller in each lane; `b` where either is NaN."""


def maximum(a: Vector, b: Vector) -> Vector:
    """The larger in each lane; `b` where either is NaN."""


def sqrt(a: Vector) -> Vector:
    """The square root of each lane."""


def floor(a: Vector) -> Vector:
    """Each lane, rounded down."""


def where(mask: Mask, a: Vector, b: Vector) -> Vector:
    """`a` in the lanes that `mask` picks, `b` in the others."""


def any_lane(mask: Mask) -> Any:
    """Whether `mask` picks a lane at all."""


def zero_like(array: Any) -> Vector:
    """A vector of zeros as wide as the lanes of `array`."""


def prefetch(array: Any, index: Any) -> None:
    """Ask for an element that will soon be read. The flat index may lie past the end."""


def _widen(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: Any, width: int) -> ir.Value:
    if not isinstance(kind, _Wide):
        scalar = context.cast(builder, value, kind, types.float32)
        value = builder.insert_element(ir.VectorType(_FLOAT, 1)(None), scalar, _INT(0))
    if value.type.count == width:
        return value
    return builder.shuffle_vector(value, value, ir.VectorType(_INT, width)(None))


def _define(
    function: Callable[..., Any],
    operands: tuple[type[_Wide], ...],
    result: Callable[[int], Any],
    emit: Emit,
) -> None:
    """Make `function` compile to `emit`. A number, or a single lane, goes to every lane."""

    def result_type(*given: Any) -> Any:
        widths = {kind.width for kind in given if isinstance(kind, _Wide)}
        fits = all(
            isinstance(kind, (wanted, types.Number) if wanted is VectorType else wanted)
            for kind, wanted in zip(given, operands, strict=True)
        )
        return result(max(widths)) if fits and widths and len(widths - {1}) <= 1 else None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        width = max(kind.width for kind in signature.args if isinstance(kind, _Wide))
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, width) for pair in pairs))

    # numba reads the number of arguments from the typer's own signature.
    typers = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        3: lambda a, b, c: result_type(a, b, c),
    }
    type_callable(function)(lambda _: typers[len(operands)])
    forms: list[tuple[type, ...]] = [operands]
    if operands[-2:] == (VectorType, VectorType):
        forms.append((*operands[:-2], VectorType, types.Number))
        forms.append((*operands[:-2], types.Number, VectorType))
    if len(operands) == 3:
        forms.append((MaskType, types.Number, types.Number))
    for form in forms:
        lower_builtin(function, *form)(lower)


def _arithmetic(instruction: str) -> Emit:
    # "contract" fuses a multiply and an add; nothing is reordered.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _pick(symbol: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _llvm_intrinsic(name: str) -> Emit:
    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        signature = ir.FunctionType(a.type, [a.type])
        symbol = f"llvm.{name}.v{a.type.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), [a])

    return emit


def _any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


_ONE, _TWO = (VectorType,), (VectorType, VectorType)
for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _TWO, VectorType, _arithmetic(_code))
    _define(getattr(operator, f"i{_name}"), _TWO, VectorType, _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), _TWO, MaskType, _comparison(_code))
_define(operator.and_, (MaskType, MaskType), MaskType, ir.IRBuilder.and_)
_define(operator.neg, _ONE, VectorType, ir.IRBuilder.fneg)
_define(abs, _ONE, VectorType, _llvm_intrinsic("fabs"))
_define(sqrt, _ONE, VectorType, _llvm_intrinsic("sqrt"))
_define(floor, _ONE, VectorType, _llvm_intrinsic("floor"))
_define(minimum, _TWO, VectorType, _pick("<"))
_define(maximum, _TWO, VectorType, _pick(">"))
_define(where, (MaskType, *_TWO), VectorType, ir.IRBuilder.select)
_define(any_lane, (MaskType,), lambda _: types.boolean, _any_lane)


@type_callable(zero_like)
def _type_zero_like(_: Any) -> Any:
    return lambda array: VectorType(array.width) if isinstance(array, PointerType) else None


@lower_builtin(zero_like, PointerType)
def _zero_like(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return context.get_value_type(signature.return_type)(None)


@type_callable(operator.getitem)
def _type_load(_: Any) -> Any:
    return lambda array, index: VectorType(array.width) if isinstance(array, PointerType) else None


@type_callable(operator.setitem)
def _type_store(_: Any) -> Any:
    return lambda array, index, value: types.none if isinstance(array, PointerType) else None


def _element(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _load(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    vector = builder.load(_element(context, builder, signature, values), align=1)
    is_whole = isinstance(signature.args[0], IntegerPointerType)
    return builder.sitofp(vector, ir.VectorType(_FLOAT, vector.type.count)) if is_whole else vector


@lower_builtin(operator.setitem, PointerType, types.Integer, VectorType)
@lower_builtin(operator.setitem, PointerType, types.Integer, types.Number)
def _store(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    vector = _widen(context, builder, values[2], signature.args[2], signature.args[0].width)
    if isinstance(signature.args[0], IntegerPointerType):
        element = signature.args[0].element
        most = 2.0 ** (element.width - 1) - 1
        width, vector = vector.type.count, _llvm_intrinsic("rint")(builder, vector)
        for symbol, limit in (("<", most), (">", -most)):
            vector = _pick(symbol)(builder, vector, vector.type([limit] * width))
        vector = builder.fptosi(vector, ir.VectorType(element, width))
    builder.store(vector, _element(context, builder, signature, values), align=1)
    return context.get_dummy_value()


type_callable(prefetch)(lambda _: lambda array, index: types.none)


@lower_builtin(prefetch, types.Array, types.Integer)
def _prefetch(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # data, to read and to keep
    return context.get_dummy_value()

"""Bilinear interpolation with each lane at a place of its own, and its transpose.

A *cell* is the square between four samples. It holds four floats, (a, b, c, d), such that the value
at (s, t) within it is a + b t + s (c + d t). So a lane needs one load, or one store, and not four.
`cells` is handed to a kernel as `Lanes`, with those floats as its last axis.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.extending import lower_builtin, type_callable

from distct.kernels.lanes import PointerType, Vector, VectorType

Terms = Any  # the four floats, as a tuple of vectors

_INT = ir.IntType(32)
_PLACE = PointerType, types.int64, types.int64, VectorType, VectorType
_RUN = 8  # lanes. So many cells are four AVX vectors, whose halves are transposed alike.


def read_cells(cells: Any, first: int, stride: int, s: Vector, t: Vector) -> Terms:
    """The floats of each lane's cell, `first` + `stride` s + t, with s and t rounded down."""


def add_to_cells(cells: Any, first: int, stride: int, s: Vector, t: Vector, terms: Terms) -> None:
    """Add each lane's four floats to its cell. Several lanes may have the same cell."""


type_callable(read_cells)(lambda _: lambda cells, first, stride, s, t: UniTuple(s, 4))
type_callable(add_to_cells)(lambda _: lambda cells, first, stride, s, t, terms: types.none)


def _picked(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(lanes))(list(lanes)))


def _joined(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return _picked(builder, a, b, range(2 * a.type.count))


def _transposed(builder: ir.IRBuilder, rows: Sequence[ir.Value]) -> list[ir.Value]:
    """Four vectors of eight floats, with the 4 x 4 matrix in each half transposed."""

    def mixed(pair: Sequence[ir.Value], half: Sequence[int]) -> ir.Value:
        return _picked(builder, pair[0], pair[1], [*half, *(lane + 4 for lane in half)])

    low, high = (
        [mixed(rows[k : k + 2], h) for k in (0, 2)] for h in ((0, 8, 1, 9), (2, 10, 3, 11))
    )
    return [mixed(pair, half) for pair in (low, high) for half in ((0, 1, 8, 9), (2, 3, 10, 11))]


def _addresses(builder: ir.IRBuilder, *place: ir.Value) -> list[ir.Value]:
    """The offsets go by way of memory, since taking them out of a vector one by one is slower."""
    cells, plane, stride, s, t = place
    wide = ir.VectorType(_INT, width := s.type.count)
    strides = builder.insert_element(wide(None), builder.trunc(stride, _INT), _INT(0))
    offsets = builder.mul(builder.fptosi(s, wide), _picked(builder, strides, strides, [0] * width))
    offsets = builder.shl(builder.add(offsets, builder.fptosi(t, wide)), wide([4] * width))
    builder.store(offsets, slot := cgutils.alloca_once(builder, wide))
    first = builder.bitcast(slot, _INT.as_pointer())
    start = builder.bitcast(builder.gep(cells, [plane]), cgutils.voidptr_t)
    loaded = (
        builder.load_atomic(builder.gep(first, [_INT(k)]), "monotonic", 4) for k in range(width)
    )
    return [
        builder.bitcast(builder.gep(start, [builder.zext(one, ir.IntType(64))]), cells.type)
        for one in loaded
    ]


@lower_builtin(read_cells, *_PLACE)
def _read_cells(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    loaded = [builder.load(address, align=4) for address in _addresses(builder, *values)]
    low, high = (
        _transposed(builder, [_joined(builder, run[k], run[k + 4]) for k in range(4)])
        for run in (loaded[:_RUN], loaded[_RUN:])
    )
    terms = [_joined(builder, *halves) for halves in zip(low, high, strict=True)]
    return context.make_tuple(builder, signature.return_type, terms)


@lower_builtin(add_to_cells, *_PLACE, UniTuple)
def _add_to_cells(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    addresses, terms = _addresses(builder, *values[:-1]), cgutils.unpack_tuple(builder, values[-1])
    for first in (0, _RUN):
        run = [_picked(builder, term, term, range(first, first + _RUN)) for term in terms]
        for k, pair in enumerate(_transposed(builder, run)):
            for half in (0, 4):
                address, own = addresses[first + k + half], range(half, half + 4)
                total = builder.fadd(
                    builder.load(address, align=4), _picked(builder, pair, pair, own)
                )
                builder.store(total, address, align=4)
    return context.get_dummy_value()

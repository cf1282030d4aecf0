"""Packed arrays: several slices in one float32 array, with the slice as the innermost axis.

Each slice is one *lane* of the CPU's vectors. A packed image is (y, x, lane), and a packed sinogram
(view, column, lane). A cone has more slices than a vector has lanes, so it has an axis for groups
of lanes too: its image is (group, y, x, lane), and its sinogram (view, group, column, lane).
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distct import kernels
from distct.arithmetic import ceil_div
from distct.kernels.constants import GROUP_LANES
from distct.operators import spill

Packed: TypeAlias = NDArray[np.float32]
PerLane: TypeAlias = NDArray[np.float64]
Active: TypeAlias = NDArray[np.bool_]  # (group, y, x): which vectors of an image are worked on

# Each width is compiled separately, so there are few.
WIDTHS = (1, 4, 16, 32)
_CACHE_LINE = 64
_POWER_STEPS = 12  # Power iteration then comes within a few per cent, and callers leave a margin.


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """A packed array that starts on a cache line, so that no vector straddles two. It may spill."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    return _aligned(spill.allocate(size + _CACHE_LINE, math.prod(shape))).view(dtype).reshape(shape)


def scratch(*shape: int) -> Packed:
    """The same, for work that is done with before a rank waits. It stays in memory."""
    return (
        _aligned(np.zeros(4 * math.prod(shape) + _CACHE_LINE, np.uint8)).view("f4").reshape(shape)
    )


def _aligned(memory: NDArray[np.uint8]) -> NDArray[np.uint8]:
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + len(memory) - _CACHE_LINE]


def like(array: NDArray[Any]) -> NDArray[Any]:
    return zeros(*array.shape, dtype=array.dtype)


def copy(array: NDArray[Any]) -> NDArray[Any]:
    np.copyto(copied := like(array), array)
    return copied


def even_runs(count: int, runs: int) -> list[slice]:
    """`range(count)`, cut into at most so many runs of about the same length."""
    ends = [count * k // max(min(runs, count), 1) for k in range(min(runs, count) + 1)]
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def width_for(slices: int) -> int:
    return next((width for width in WIDTHS if width >= slices), WIDTHS[-1])


def pack(slices: NDArray[np.generic]) -> Packed:
    """(slice, a, b) as the narrowest packed array that holds it. Spare lanes are zero."""
    if len(slices) > WIDTHS[-1]:  # The kernel would write past the array's end.
        raise ValueError(f"{len(slices)} slices are more than one packed array holds.")
    array = zeros(*slices.shape[1:], width_for(len(slices)))
    kernels.reductions.interleave(np.ascontiguousarray(slices, np.float32), array)
    return array


def unpack(array: Packed, out: NDArray[np.float32]) -> NDArray[np.float32]:
    """Fill `out`, which is (slice, a, b), from the first lanes."""
    kernels.reductions.separate(array, out)
    return out


def groups_for(slices: int) -> int:
    return ceil_div(slices, GROUP_LANES)


def pack_groups(slices: NDArray[Any]) -> Packed:
    """(slice, a, b) as (group, a, b, lane). Spare lanes are zero."""
    groups = zeros(groups_for(len(slices)), *slices.shape[1:], width := GROUP_LANES)
    for first, group in zip(range(0, len(slices), width), groups, strict=True):
        piece = np.ascontiguousarray(slices[first : first + width], np.float32)
        kernels.reductions.interleave(piece, group)
    return groups


def unpack_slices(image: Packed, wanted: range) -> NDArray[np.float32]:
    """The slices at those places in a packed image, with or without groups, as (z, y, x)."""
    *_, rows, columns, width = image.shape
    groups = image[None] if image.ndim == 3 else image[wanted.start // width :]
    volume = np.empty((wanted.start % width + len(wanted), rows, columns), np.float32)
    for first, group in zip(range(0, len(volume), width), groups, strict=False):
        unpack(np.ascontiguousarray(group), volume[first : first + width])
    return volume[wanted.start % width :]


def any_lane(mask: NDArray[np.bool_]) -> Active:
    """`mask.any(-1)` for a group's lanes, in a tenth of the time."""
    halves = mask.view(np.uint64)
    return np.asarray(halves[..., 0] | halves[..., 1] != 0)


def length(array: Packed) -> int:
    """How many vectors of lanes it holds."""
    return array.size // array.shape[-1]


def combine(
    a: PerLane | float,
    x: Packed,
    b: PerLane | float,
    y: Packed,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    out: Packed | None = None,
) -> Packed:
    """a x + b y within `bounds`, in one pass. `out` may be `x` or `y`."""
    out = zeros(*x.shape) if out is None else out
    low, high = map(float, bounds)
    kernels.updates.combine(per_lane(a, x), x, per_lane(b, x), y, low, high, out, length(x))
    return out


def per_lane(values: PerLane | float, like: Packed) -> Packed:
    """One number, or one for each lane, as a kernel takes it."""
    return np.full(like.shape[-1], values, np.float32)


def peak(array: Packed) -> PerLane:
    """Each lane's largest magnitude."""
    largest = per_lane(0, array)
    kernels.reductions.largest_magnitude(array, length(array), largest)
    return largest.astype(np.float64)


def total(array: Packed) -> PerLane:
    """Each lane's sum, in the same order at every width. For small arrays."""
    return np.ascontiguousarray(array.reshape(-1, array.shape[-1]).T, np.float64).sum(axis=1)


def dot(a: Packed, b: Packed) -> PerLane:
    """Each lane's inner product, summed in the same order at every width."""
    sums = np.empty((ceil_div(length(a), kernels.reductions.BLOCK), a.shape[-1]), np.float32)
    kernels.reductions.block_dots(a, b, length(a), sums)
    return total(sums)


def largest_eigenvalue(
    apply: Callable[[Packed], Packed],
    start: tuple[int, ...] | Packed,
    add_up: Callable[[PerLane], PerLane],
) -> PerLane:
    """The largest eigenvalue of the linear map `apply` in each lane, by power iteration.

    `start` is noise, which is used up, or the shape of some. `add_up` is a partition's `sum`.
    """
    rng = np.random.default_rng(0)
    probe = rng.standard_normal(start, np.float32) if isinstance(start, tuple) else start
    for _ in range(_POWER_STEPS):
        size = np.sqrt(add_up(dot(probe, probe)))
        probe /= per_lane(np.where(size > 0, size, 1), probe)
        probe = apply(probe)
    return np.sqrt(add_up(dot(probe, probe)))


def ratio(top: NDArray[Any] | float, bottom: NDArray[Any]) -> NDArray[Any]:
    """top / bottom, and 0 wherever `bottom` is not positive."""
    shape = np.broadcast_shapes(np.shape(top), bottom.shape)
    out = zeros(*shape, dtype=np.result_type(top, bottom))
    np.divide(top, bottom, out=out, where=bottom > 0)
    return out

"""Slabs: several slices in one array, with the slice as the last, innermost axis.

An image slab is (y, x, lane) and a sinogram slab (view, column, lane), both float32.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from distct import kernels

Slab: TypeAlias = NDArray[np.float32]
PerLane: TypeAlias = NDArray[np.float64]

# Each width is compiled separately, so there are few.
WIDTHS = (1, 4, 16, 32)
_CACHE_LINE = 64


def zeros(*shape: int) -> Slab:
    """A slab that starts on a cache line, so that no vector straddles two."""
    size = 4 * math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(np.float32).reshape(shape)


def width_for(slices: int) -> int:
    return next((width for width in WIDTHS if width >= slices), WIDTHS[-1])


def pack(slices: NDArray[np.generic]) -> Slab:
    """(slice, a, b) as the narrowest slab that holds it. Spare lanes are zero."""
    slab = zeros(*slices.shape[1:], width_for(len(slices)))
    kernels.reductions.interleave(np.ascontiguousarray(slices, np.float32), slab)
    return slab


def unpack(slab: Slab, out: NDArray[np.float32]) -> NDArray[np.float32]:
    """Fill `out`, which is (slice, a, b), from the first lanes."""
    kernels.reductions.separate(slab, out)
    return out


def length(slab: Slab) -> int:
    """How many vectors of lanes it holds."""
    return slab.size // slab.shape[-1]


def combine(
    a: PerLane | float,
    x: Slab,
    b: PerLane | float,
    y: Slab,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    out: Slab | None = None,
) -> Slab:
    """a x + b y within `bounds`, in one pass. `out` may be `x` or `y`."""
    out = zeros(*x.shape) if out is None else out
    low, high = map(float, bounds)
    kernels.updates.combine(per_lane(a, x), x, per_lane(b, x), y, low, high, out, length(x))
    return out


def per_lane(values: PerLane | float, like: Slab) -> Slab:
    """One number, or one for each lane, as a kernel takes it."""
    return np.full(like.shape[-1], values, np.float32)


def peak(slab: Slab) -> PerLane:
    """Each lane's largest magnitude."""
    largest = per_lane(0, slab)
    kernels.reductions.largest_magnitude(slab, length(slab), largest)
    return largest.astype(np.float64)


def total(slab: Slab) -> PerLane:
    """Each lane's sum, in the same order at every width. For small slabs."""
    return np.ascontiguousarray(slab.reshape(-1, slab.shape[-1]).T, np.float64).sum(axis=1)


def dot(a: Slab, b: Slab) -> PerLane:
    """Each lane's inner product, summed in the same order at every width."""
    sums = np.empty((-(-length(a) // kernels.reductions.BLOCK), a.shape[-1]), np.float32)
    kernels.reductions.block_dots(a, b, length(a), sums)
    return total(sums)


def norm(slab: Slab) -> PerLane:
    return np.sqrt(dot(slab, slab))


def ratio(top: NDArray[Any] | float, bottom: NDArray[Any]) -> NDArray[Any]:
    """top / bottom, and 0 wherever `bottom` is not positive."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), bottom.shape), np.result_type(top, bottom))
    np.divide(top, bottom, out=out, where=bottom > 0)
    return out

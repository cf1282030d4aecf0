"""Filters over a voxel and its 26 neighbours. Beyond an image's ends, the last voxel repeats.

They are made of whole-array operations on shifted views, which are several times faster than
SciPy's general filters.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]

SMOOTHING_VARIANCE = 0.5  # of `smoothed`, in squared voxels
_CACHED_BYTES = 2**19


def smoothed(image: Image) -> Image:
    """The binomial mean, with weights of 1, 2 and 1 along each axis."""
    sums = _combined(image, np.add, 1)
    sums *= np.float32(1 / 64)
    return sums


def dilated(image: NDArray[Any], steps: int = 1) -> NDArray[Any]:
    """The greatest value within so many voxels along every axis."""
    return _combined(image, np.logical_or if image.dtype == bool else np.maximum, steps)


def eroded(image: NDArray[Any], steps: int = 1) -> NDArray[Any]:
    """The least value within so many voxels along every axis."""
    return _combined(image, np.logical_and if image.dtype == bool else np.minimum, steps)


def with_face_neighbours(mask: Mask) -> Mask:
    grown = mask.copy()
    for axis in range(3):
        old, new = mask.swapaxes(0, axis), grown.swapaxes(0, axis)
        new[1:] |= old[:-1]
        new[:-1] |= old[1:]
    return grown


def _combined(image: NDArray[Any], combine: np.ufunc, steps: int) -> NDArray[Any]:
    """A few slices at a time go through all three axes, so that they stay in the cache."""
    height = min(max(_CACHED_BYTES // image[0].nbytes, 1), len(image))
    pairs = np.empty(np.add((height, *image.shape[1:]), 1).prod(), image.dtype)
    for _ in range(steps):
        result = np.empty(image.shape, image.dtype)
        for first in range(0, len(image), height):
            own = result[first : first + height]
            _along_axis(image, first, own, combine, pairs)
            for axis in (1, 2):
                _along_axis(own, 0, own, combine, pairs, axis)
        image = result
    return image


def _along_axis(
    source: NDArray[Any],
    first: int,
    result: NDArray[Any],
    combine: np.ufunc,
    scratch: NDArray[Any],
    axis: int = 0,
) -> None:
    """Fill `result` from the `source`'s voxels from `first` on, by combining pairs twice."""
    shape = [size + (k == axis) for k, size in enumerate(result.shape)]
    pairs = scratch[: math.prod(shape)].reshape(shape).swapaxes(0, axis)
    source, result = source.swapaxes(0, axis), result.swapaxes(0, axis)
    own, last = source[first : first + len(result)], min(first + len(result), len(source) - 1)
    combine(source[max(first - 1, 0)], own[0], out=pairs[0])
    combine(own[:-1], own[1:], out=pairs[1:-1])
    combine(own[-1], source[last], out=pairs[-1])
    combine(pairs[:-1], pairs[1:], out=result)

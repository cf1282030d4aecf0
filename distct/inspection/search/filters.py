"""Filters over a voxel and its 26 neighbours. Beyond an image's ends, the last voxel repeats.

They are made of whole-array operations on shifted views, which are several times faster than
SciPy's general filters.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]

SMOOTHING_VARIANCE = 0.5  # of `smoothed`, in squared voxels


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
    for axis in [0, 1, 2] * steps:
        values = image.swapaxes(0, axis)
        if len(values) == 1:
            image = combine(*[combine(image, image)] * 2)
            continue
        pairs, image = combine(values[:-1], values[1:]), np.empty_like(image)
        result = image.swapaxes(0, axis)
        combine(pairs[:-1], pairs[1:], out=result[1:-1])
        for end in (0, -1):
            result[end] = combine(pairs[end], combine(values[end], values[end]))
    return image

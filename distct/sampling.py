"""Smaller copies of large arrays: a regular sample, or the means of blocks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div


def regular_sample(places: int | range, most: int) -> slice:
    """At most `most` of those places, at one stride and centred among them."""
    places = places if isinstance(places, range) else range(places)
    step = ceil_div(len(places), most)
    return slice(places.start + (len(places) - 1) % step // 2, places.stop, step)


def stratified_sample(values: NDArray[Any], count: int) -> NDArray[Any]:
    """The middle value of each of `count` equal runs, or all values if they are fewer."""
    count = min(count, len(values))
    return values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]


def downsampled(values: NDArray[Any], factor: int, *axes: int) -> NDArray[Any]:
    """The means of `factor` floats along each axis. The last value fills up the last block."""
    for axis in axes:
        along = values.swapaxes(0, axis)
        sums = along[::factor].copy(order="K")
        for first in range(1, factor):
            part = along[first::factor]
            sums[: len(part)] += part
            sums[len(part) :] += along[-1]
        sums /= factor
        values = sums.swapaxes(0, axis)
    return values

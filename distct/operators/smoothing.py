"""Filters on a packed image, a group of slices at a time, so that they take little memory."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from distct import kernels
from distct.operators import packed
from distct.operators.packed import Packed
from distct.operators.partition import Partition

# The weights of a symmetric filter, from its middle outwards.
Taps: TypeAlias = NDArray[np.float32]
_WINDOWS_AT_ONCE = 1024  # That bounds their memory to a few megabytes.


def gaussian(sigma: float, reach: int) -> Taps:
    taps = np.exp(-0.5 * (np.arange(reach + 1) / sigma) ** 2)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


def over_windows(
    values: Packed,
    centres: tuple[NDArray[np.intp], ...],
    reach: tuple[int, ...],
    reduce: Callable[[Packed], NDArray[Any]],
    step: int = 1,
) -> NDArray[Any]:
    """A filter that is evaluated at a few `centres` alone, which are indices along each axis.

    `reduce` gets a row for each centre, with every `step`-th value within `reach` along each axis.
    Past the ends the values are 0.
    """
    padded = np.pad(values, [(one, one) for one in reach])
    windows = sliding_window_view(padded, tuple(2 * one + 1 for one in reach))
    windows = windows[(slice(None),) * len(reach) + (slice(None, None, step),) * len(reach)]
    size = np.prod(windows.shape[len(reach) :])
    batches = np.array_split(np.array(centres), len(centres[0]) // _WINDOWS_AT_ONCE + 1, axis=1)
    return np.concatenate([reduce(windows[*batch].reshape(-1, size)) for batch in batches])


class GroupFilter:
    """An image's groups of slices, each with the groups below and above it.

    Making one trades halos with the other ranks, if `spans_slices`. Otherwise no filter reaches
    from one slice into another. Past the volume's ends the image is 0.
    """

    def __init__(self, image: NDArray[Any], partition: Partition, *, spans_slices: bool) -> None:
        self.groups, self.spans_slices = list(image.reshape(-1, *image.shape[-3:])), spans_slices
        blank = np.zeros(image.shape[-3:], image.dtype)
        below, above = partition.halos(image[0], image[-1]) if spans_slices else (blank, blank)
        self._below = [blank if partition.is_lowest else below, *self.groups]
        self._above = [*self.groups[1:], blank if partition.is_highest else above]

    def is_below(self, k: int, value: float) -> bool:
        """Whether group `k` is, with all that a filter can reach from it."""
        reached = [self._below[k], self._above[k]] * self.spans_slices
        return all(one.max() < value for one in (self.groups[k], *reached))

    def with_halos(self, k: int, reach: int) -> Packed:
        """Group `k`, with so many slices from below it and from above it."""
        below, above = self._below[k], self._above[k]
        sides = below[..., below.shape[-1] - reach :], self.groups[k], above[..., :reach]
        return np.concatenate(sides, axis=-1)

    def across_slices(self, k: int, taps: Taps, of: Callable[[Any], Any] = np.asarray) -> Packed:
        """Group `k` of `of(image)`, filtered along z."""
        own = np.asarray(of(self.groups[k]), np.float32)
        if not self.spans_slices:
            return own
        lower, upper = (np.asarray(of(side[k]), np.float32) for side in (self._below, self._above))
        out = packed.scratch(*own.shape)
        kernels.smoothing.across_slices(lower, own, upper, packed.length(own), taps, out)
        return out

    def smoothed(self, k: int, taps: Taps, of: Callable[[Any], Any] = np.asarray) -> Packed:
        """The same, filtered along every axis."""
        group = self.across_slices(k, taps, of)
        line, out = packed.scratch(*group.shape[1:]), packed.scratch(*group.shape)
        kernels.smoothing.within_slices(group, len(group), taps, line, out)
        return out

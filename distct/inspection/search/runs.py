"""A set of voxels as its runs along x, and the connected components of such a set.

A part has a few runs in each line of a thousand voxels, so labelling runs is some thirty times
faster than labelling voxels, and a whole volume's parts and cavities fit in one process.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.inspection.indices import Indices, components, concatenated_ranges, ranges
from distct.inspection.search.filters import Mask

VolumeShape = tuple[int, int, int]
Box = tuple[range, range, range]  # of a volume's z, y and x


@dataclass(frozen=True)
class VoxelRuns:
    """Runs in the order of their voxels.

    Attributes:
        shape: The volume's.
        starts: The key of each run's first voxel. Keys count the voxels of the volume with one
            spare voxel after each line and one spare line after each slice, so no run wraps round.
        stops: The key that follows each run's last voxel.
    """

    shape: VolumeShape
    starts: Indices
    stops: Indices

    @classmethod
    def of(cls, mask: Mask, corner: Sequence[int], shape: VolumeShape) -> Self:
        """The true voxels of a box of a volume, whose first voxel is at the (z, y, x) `corner`."""
        spaced = np.pad(mask, ((0, 0), (0, 0), (0, 1)))
        edges = np.flatnonzero(np.diff(spaced.ravel(), prepend=False))
        keys = voxel_keys(np.unravel_index(edges, spaced.shape), shape) + voxel_keys(corner, shape)
        return cls(shape, keys[::2].copy(), keys[1::2].copy())

    @classmethod
    def joined(cls, pieces: Sequence[Self], shape: VolumeShape) -> Self:
        """The runs of pieces that do not overlap, in any order."""
        starts = np.concatenate([np.empty(0, np.intp), *(one.starts for one in pieces)])
        stops = np.concatenate([np.empty(0, np.intp), *(one.stops for one in pieces)])
        return cls(shape, np.sort(starts, stable=True), np.sort(stops, stable=True))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, picked: Any) -> Self:
        return type(self)(self.shape, self.starts[picked], self.stops[picked])

    @property
    def lengths(self) -> Indices:
        return self.stops - self.starts

    @property
    def origins(self) -> tuple[Indices, ...]:
        """The (z, y, x) of each run's first voxel."""
        return voxel_indices(self.starts, self.shape)

    @property
    def middles(self) -> Floats:
        """(run, 3): the fractional (z, y, x) of each run's centre."""
        z, y, x = self.origins
        return np.column_stack([z, y, x + (self.lengths - 1) / 2])

    def within(self, slices: range) -> slice:
        """Which runs lie in those slices."""
        keys = voxel_keys((np.array([slices.start, slices.stop]), 0, 0), self.shape)
        return slice(*self.starts.searchsorted(keys))

    def holding(self, keys: Indices) -> Indices:
        """The run that holds each of those voxels, or -1."""
        if not len(self):
            return np.full(np.shape(keys), -1)
        found = self.starts.searchsorted(keys, "right") - 1
        return np.where(keys < self.stops[found], found, -1)

    def contains(self, indices: Floats) -> Mask:
        """Whether it has the voxel nearest to each fractional (z, y, x) along the last axis."""
        return self.holding(nearest_keys(indices, self.shape)) >= 0

    def mask(self, box: Box) -> Mask:
        """The inverse of `of`."""
        near = self[self.within(box[0])]
        z, y, x = (at - along.start for at, along in zip(near.origins, box, strict=True))
        first, stop = np.clip([x, x + near.lengths], 0, len(box[2]))
        is_shown = (y >= 0) & (y < len(box[1])) & (first < stop)
        steps = np.zeros((len(box[0]), len(box[1]), len(box[2]) + 1), np.int8)
        if is_shown.any():
            steps[z[is_shown], y[is_shown], first[is_shown]] = 1
            steps[z[is_shown], y[is_shown], stop[is_shown]] -= 1
            steps = steps.cumsum(axis=2, dtype=np.int8)
        return steps[..., :-1] > 0

    def cut(self, most: int) -> tuple[Self, Indices]:
        """Its single voxels or, if those are over `most`, short pieces; and the run of each."""
        length = int(self.lengths.sum()) // most + 1
        owners, numbers = ranges(np.zeros(len(self), np.intp), -(-self.lengths // length))
        starts = self.starts[owners] + numbers * length
        stops = np.minimum(starts + length, self.stops[owners])
        return type(self)(self.shape, starts, stops), owners

    def touching(self, *, at_corners: bool = True) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The pairs of runs that share a face or, `at_corners`, so much as a corner."""
        line, lines = self.shape[2] + 1, self.shape[1] + 1
        steps = [1, lines, *([lines - 1, lines + 1] if at_corners else [])]
        each, slack = np.arange(len(self), dtype=np.int32), int(at_corners)
        follows = np.flatnonzero(self.stops[:-1] == self.starts[1:]).astype(np.int32)
        ones, others = [follows], [follows + 1]
        for step in steps:
            first = self.stops.searchsorted(self.starts + step * line - slack, "right")
            counts = self.starts.searchsorted(self.stops + step * line + slack) - first
            ones.append(np.repeat(each, counts))
            others.append(concatenated_ranges(first.astype(np.int32), counts))
        return np.concatenate(ones), np.concatenate(others)

    def components(self, *, at_corners: bool = True) -> Indices:
        """A number for each run, shared by all that touch it."""
        return components(len(self), *self.touching(at_corners=at_corners))


def voxel_keys(indices: Sequence[Any], shape: VolumeShape) -> Indices:
    """The keys of the voxels at (z, y, x)."""
    z, y, x = indices
    return np.asarray((z * (shape[1] + 1) + y) * (shape[2] + 1) + x, np.int64)


def nearest_keys(indices: Floats, shape: VolumeShape) -> Indices:
    """Those of the voxels nearest to fractional (z, y, x), which lie along the last axis."""
    nearest = np.rint(indices).astype(np.intp).clip(0, np.array(shape) - 1)
    return voxel_keys(tuple(np.moveaxis(nearest, -1, 0)), shape)


def voxel_indices(keys: Indices, shape: VolumeShape) -> tuple[Indices, ...]:
    """The (z, y, x) of the voxels with those keys."""
    return np.unravel_index(keys, (shape[0], shape[1] + 1, shape[2] + 1))

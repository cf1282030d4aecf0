"""A set of voxels as its runs along x, and the connected components of such a set.

A part has a few runs in each line of a thousand voxels, so labelling runs is some thirty times
faster than labelling voxels, and a whole volume's cavities fit in one process.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Indices = NDArray[np.int64]
VolumeShape = tuple[int, int, int]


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
    def of(cls, mask: NDArray[np.bool_], first_slice: int, shape: VolumeShape) -> Self:
        """The true voxels of some slices of a volume."""
        spaced = np.pad(mask, ((0, 0), (0, 1), (0, 1)))
        edges = np.flatnonzero(np.diff(spaced.ravel(), prepend=False))
        edges += first_slice * spaced[0].size
        return cls(shape, edges[::2], edges[1::2])

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """The runs of consecutive blocks."""
        starts, stops = [one.starts for one in blocks], [one.stops for one in blocks]
        return cls(blocks[0].shape, np.concatenate(starts), np.concatenate(stops))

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

    def within(self, slices: range) -> slice:
        """Which runs lie in those slices."""
        keys = voxel_keys((np.array([slices.start, slices.stop]), 0, 0), self.shape)
        return slice(*self.starts.searchsorted(keys))

    def holding(self, keys: Indices) -> Indices:
        """The run that holds each of those voxels, or -1."""
        found = self.stops.searchsorted(keys, "right")
        return np.where(np.append(self.starts, np.iinfo(np.int64).max)[found] <= keys, found, -1)

    def components(self) -> Indices:
        """A number for each run, shared by all that touch it, even at a corner."""
        line, lines = self.shape[2] + 1, self.shape[1] + 1
        ones, others = [], []
        for step in (line, (lines - 1) * line, lines * line, (lines + 1) * line):
            first = self.stops.searchsorted(self.starts + step).astype(np.int32)
            counts = self.starts.searchsorted(self.stops + step, "right") - first
            ones.append(np.repeat(np.arange(len(self), dtype=np.int32), counts))
            others.append(concatenated_ranges(first, counts))
        pairs = np.concatenate(ones), np.concatenate(others)
        touching = scipy.sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (len(self),) * 2)
        return connected_components(touching, directed=False)[1].astype(np.int64)


def voxel_keys(indices: Sequence[Any], shape: VolumeShape) -> Indices:
    """The keys of the voxels at (z, y, x)."""
    z, y, x = indices
    return np.asarray((z * (shape[1] + 1) + y) * (shape[2] + 1) + x, np.int64)


def voxel_indices(keys: Indices, shape: VolumeShape) -> tuple[Indices, ...]:
    """The (z, y, x) of the voxels with those keys."""
    return np.unravel_index(keys, (shape[0], shape[1] + 1, shape[2] + 1))


def concatenated_ranges(starts: NDArray[Any], lengths: Indices) -> NDArray[Any]:
    """All the numbers of those ranges, one range after another."""
    offsets = (starts - (np.cumsum(lengths) - lengths)).astype(starts.dtype)
    return np.repeat(offsets, lengths) + np.arange(lengths.sum(), dtype=starts.dtype)

"""The connected regions of a whole volume, joined from those of its blocks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from distct.geometry import Floats
from distct.inspection.indices import Indices, components, renumbered
from distct.inspection.search.filters import Mask
from distct.inspection.search.runs import VolumeShape, VoxelRuns

_RUNS_AT_ONCE = 2**18  # Joining them takes some 200 bytes each.
_WIDE_BORE = 0.1  # of the part's width
_LONG_BORE, _ROUND_BORE = 3.0, 1.5  # least length, and greatest width, over the mean diameter


@dataclass(frozen=True)
class BlockRegions:
    """The regions of some slices, and which of their runs are left out as reaching the sides."""

    slices: range
    runs: VoxelRuns
    labels: Indices
    is_outside: Mask

    @classmethod
    def of(cls, mask: Mask, slices: range, shape: VolumeShape, *, enclosed: bool) -> list[Self]:
        """Noise has so many runs that its slices are taken a few at a time.

        If only `enclosed` regions are wanted, the others keep just their runs in the end slices.
        """
        half = len(slices) // 2
        if half and 8 * np.count_nonzero(mask[:, ::8, 1:] > mask[:, ::8, :-1]) > _RUNS_AT_ONCE:
            lower = cls.of(mask[:half], slices[:half], shape, enclosed=enclosed)
            return lower + cls.of(mask[half:], slices[half:], shape, enclosed=enclosed)
        runs = VoxelRuns.of(mask, (slices.start, 0, 0), shape)
        (z, y, x), labels = runs.origins, runs.components()
        at_side = (y == 0) | (y == shape[1] - 1) | (x == 0) | (x + runs.lengths == shape[2])
        is_outside = _marked_components(at_side & enclosed, labels)
        kept = ~is_outside | (z == slices[0]) | (z == slices[-1])
        return [cls(slices, runs[kept], labels[kept], is_outside[kept])]


@dataclass(frozen=True)
class Regions:
    """Sets of voxels, numbered from 0."""

    runs: VoxelRuns
    labels: Indices  # of each run

    @classmethod
    def joined(cls, blocks: Sequence[BlockRegions]) -> Self:
        """Those of consecutive blocks, less any that is outside in one of them."""
        shape, firsts = blocks[0].runs.shape, np.cumsum([0, *(len(one.runs) for one in blocks)])
        runs = VoxelRuns.joined([one.runs for one in blocks], shape)
        own = [renumbered(one.labels) + first for one, first in zip(blocks, firsts, strict=False)]
        labels, pairs = np.concatenate(own), [np.empty((2, 0), np.intp)]
        for lower, upper in itertools.pairwise(blocks):
            seam = runs.within(range(lower.slices[-1], upper.slices[0] + 1))
            pairs.append(labels[seam][np.array(runs[seam].touching())])
        labels = components(len(runs), *np.hstack(pairs))[labels]
        inside = ~_marked_components(np.concatenate([one.is_outside for one in blocks]), labels)
        return cls(runs[inside], renumbered(labels[inside]))

    def __len__(self) -> int:
        return int(self.labels.max(initial=-1)) + 1

    @property
    def voxels(self) -> Floats:
        """How many each region has."""
        return np.bincount(self.labels, self.runs.lengths).astype(np.float64)

    @property
    def first_keys(self) -> Indices:
        """The key of each region's first voxel."""
        return self.runs.starts[np.unique(self.labels, return_index=True)[1]]

    def holding(self, keys: Indices) -> Indices:
        """The region that holds each of those voxels, or -1."""
        return np.append(self.labels, -1)[self.runs.holding(keys)]

    def only(self, is_kept: Mask) -> Self:
        kept = is_kept[self.labels]
        return type(self)(self.runs[kept], (np.cumsum(is_kept) - 1)[self.labels[kept]])

    def near(self, slices: range) -> Self:
        """Its runs in those slices, with their numbers unchanged."""
        span = self.runs.within(slices)
        return type(self)(self.runs[span], self.labels[span])

    def bounds(self) -> tuple[Floats, Floats]:
        """(3, region): the first (z, y, x) of each region's box, and those just after it."""
        z, y, x = self.runs.origins
        low, high = np.full((3, len(self)), np.inf), np.zeros((3, len(self)))
        for axis, (first, stop) in enumerate([(z, z + 1), (y, y + 1), (x, x + self.runs.lengths)]):
            np.minimum.at(low[axis], self.labels, first.astype(float))
            np.maximum.at(high[axis], self.labels, stop.astype(float))
        return low, high

    def bores(self, part_width: float, spacing: Floats) -> tuple[Mask, Floats]:
        """Which regions are bores that the volume's ends cut, and the diameters of doubtful ones.

        A pore or a crack may be cut too. Unlike those, a bore is wide, or else long and round. If
        less of it shows than its diameter, it could be a large void, unless it is most of the part.
        """
        low, high = self.bounds()
        is_cut = (low[0] == 0) | (high[0] == self.runs.shape[0])
        extent = (high - low) * spacing[:, None]
        diameter = np.sqrt(4 / np.pi * self.voxels * spacing.prod() / extent[0])
        is_long = extent[0] > _LONG_BORE * diameter
        is_round = extent[1:].max(axis=0, initial=0) < _ROUND_BORE * diameter
        is_bore = is_cut & ((diameter > _WIDE_BORE * part_width) | (is_long & is_round))
        return is_bore, diameter[is_bore & (extent[0] < diameter) & (diameter < part_width / 2)]


def _marked_components(is_marked: Mask, labels: Indices) -> Mask:
    """For each run, whether any run of its component is marked."""
    return np.bincount(labels, is_marked)[labels] > 0

"""Measure regions by their grey values, through sums to which each block adds its share.

A region's blurred rim holds some of it. So its volume is the difference from the material around,
summed over the region and its rim, and divided by the difference that a whole voxel of it makes.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.inspection.indices import Indices, concatenated_ranges
from distct.inspection.search.blocks import Block, Blocks, Work
from distct.inspection.search.filters import dilated
from distct.inspection.search.marks import Marks
from distct.inspection.search.runs import VoxelRuns

MARGIN = 3  # voxels: a rim of one, a gap of one, and a shell of one
_NEIGHBOURS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
_FACES = _NEIGHBOURS[abs(_NEIGHBOURS).sum(axis=1) == 1]
_BORDER_LABEL, _SKIN_LABEL = -1, -2  # of the voxels outside the block, and of `Marks.skin`
_LEAST_CORE = 8  # voxels
_BYTES_PER_VOXEL = 14  # of a block: its values as read and as joined, its labels and a mask
# With so many runs a voxel, their rims and shells fill a block, and take so many bytes more.
_CROWDED, _BYTES_IF_CROWDED = 0.02, 50


class RegionSums(NamedTuple):
    """The last axis of each array is the region.

    Attributes:
        near: Over the region and its rim, (1, mu) times (1, z, y, x).
        core: 1 and mu, over the voxels whose 26 neighbours all belong to the region.
        shell: 1 and mu, over the material around the rim.
        beside: How many voxels the rim and the gap have, and how many of those are air.
        crossings: How often lines through the voxels leave the region, each over its step's length.
        peak: The greatest mu or, of a void, minus the least. Blocks combine it by the maximum.
    """

    near: Floats
    core: Floats
    shell: Floats
    beside: Floats
    crossings: Floats
    peak: Floats

    @classmethod
    def zeros(cls, count: int) -> "RegionSums":
        sums = (np.zeros((*lead, count)) for lead in [(2, 4), (2,), (2,), (2,), ()])
        return cls(*sums, np.full(count, -np.inf))  # type: ignore[call-arg]

    def add(self, labels: Indices, block: "RegionSums") -> None:
        for total, share in zip(self[:-1], block[:-1], strict=True):
            total[..., labels] += share
        self.peak[labels] = np.maximum(self.peak[labels], block.peak)


class Measures(NamedTuple):
    """The last axis of each array is the region.

    Attributes:
        centers: Its (z, y, x), in voxels.
        voxels: Its volume.
        air_share: How much of its rim is air.
        contrast: Its greatest difference from the material around, as a share of that.
    """

    centers: Floats
    voxels: Floats
    sphericity: Floats
    air_share: Floats
    contrast: Floats


def measure(found: Sequence[Marks], blocks: Blocks) -> list[Measures]:
    """Only the blocks that hold a region are read."""
    shape, spacing = blocks.voxels.shape, blocks.voxels.spacing

    def work_for(own: range) -> Work:
        near = [marks.near(range(own.start - MARGIN, own.stop + MARGIN)) for marks in found]
        return functools.partial(_sum_block, near, spacing)

    in_slice = sum(np.bincount(one.regions.runs.origins[0], minlength=shape[0]) for one in found)
    crowding = min(np.max(in_slice) / np.prod(shape[1:]) / _CROWDED, 1)
    voxel_bytes = _BYTES_PER_VOXEL + int(crowding * _BYTES_IF_CROWDED)
    totals = [RegionSums.zeros(len(marks.regions)) for marks in found]
    is_needed = dilated(np.reshape(in_slice, (-1, 1, 1)) > 0, MARGIN).ravel()
    for shares in blocks.results("measured", work_for, MARGIN, voxel_bytes, is_needed=is_needed):
        for total, share in zip(totals, shares, strict=True):
            total.add(*share)
    return [_measures(*pair, spacing) for pair in zip(totals, found, strict=True)]


def _sum_block(
    found: list[Marks], spacing: Floats, block: Block
) -> list[tuple[Indices, RegionSums]]:
    """For each threshold, the regions near the block, and their sums over its own slices."""
    mu = block.load()
    return [_LabelBlock(mu, block, marks).sums(spacing) for marks in found]


def _measures(sums: RegionSums, marks: Marks, spacing: Floats) -> Measures:
    """Voids are taken to be empty, and inclusions as dense as their peak, unless a core shows."""
    (kind, level, threshold), regions = marks.threshold, marks.regions
    sign, counted, around = marks.threshold.sign, regions.voxels, _mean(sums.shell, 1, level)
    inside = _mean(sums.core, _LEAST_CORE, 0 if kind == "void" else sums.peak)
    if kind == "void" and marks.is_by_noise:
        inside = np.zeros(len(regions))
    contrast = np.maximum(sign * (inside - around), abs(threshold - level))
    moments = sign * (sums.near[1] - around * sums.near[0]) / contrast
    # Where noise or a surface spoils the sum, the voxels past the threshold still tell the size.
    least = counted * abs(threshold - level) / contrast
    moments = np.where(moments[0] > least, moments, sums.near[0] * least / sums.near[0, 0])
    air_share = sums.beside[1] / np.maximum(sums.beside[0], 1)
    sphericity = _sphericity(counted, sums.crossings, spacing, regions.runs.shape[0] == 1)
    peak = sums.peak / around - sign
    return Measures(moments[1:] / moments[0], moments[0], sphericity, air_share, peak)


def _mean(sums: Floats, least_count: int, otherwise: Floats | float) -> Floats:
    count, total = sums
    return np.where(count >= least_count, total / np.maximum(count, 1), otherwise)


def _sphericity(voxels: Floats, crossings: Floats, spacing: Floats, is_flat: bool) -> Floats:
    """A ball's surface over the region's, by Crofton's formula. In a lone slice, a disc's rim."""
    if is_flat:
        pixel = spacing[1:].prod()
        ratio = 2 * np.sqrt(np.pi * voxels * pixel) / (np.pi * pixel * crossings / 8)
    else:
        area = 4 * spacing.prod() * crossings / len(_NEIGHBOURS)
        ratio = np.cbrt(36 * np.pi * (voxels * spacing.prod()) ** 2) / np.maximum(area, 1e-30)
    return np.minimum(ratio, 1)


class _LabelBlock:
    """A block's label image, with a border. Voxels are given as flat indices into it."""

    def __init__(self, mu: NDArray[np.float32], block: Block, marks: Marks) -> None:
        self.mu, self.first, self.own = mu, block.slices.numbers.start, block.own
        self.threshold, runs = marks.threshold, marks.regions.runs
        self.labels, local = np.unique(marks.regions.labels, return_inverse=True)
        self.shape = tuple(size + 2 for size in mu.shape)
        self.body = self._flat(runs)
        self.label_image = np.zeros(np.prod(self.shape), np.int32)
        for axis in range(3) if len(runs) else ():
            self.label_image.reshape(self.shape).swapaxes(0, axis)[[0, -1]] = _BORDER_LABEL
        self.label_image[self._flat(marks.skin)] = _SKIN_LABEL
        self.label_image[self.body] = np.repeat(local.astype(np.int32) + 1, runs.lengths)

    def _flat(self, runs: VoxelRuns) -> NDArray[np.int32]:
        z, y, x = runs.origins
        starts = np.ravel_multi_index((z - self.first + 1, y + 1, x + 1), self.shape)
        return concatenated_ranges(starts.astype(np.int32), runs.lengths)

    def sums(self, spacing: Floats) -> tuple[Indices, RegionSums]:
        sums, is_core = RegionSums.zeros(len(self.labels)), np.ones(len(self.body), bool)
        own_labels = self.label_image[self.body]
        for step, offset in zip(_NEIGHBOURS, self._offsets(_NEIGHBOURS), strict=True):
            beside = self.label_image[self.body + offset]
            leaves = (beside != own_labels) & (beside != _BORDER_LABEL)
            is_core &= ~leaves
            for owners, _, _ in self._own(self.body[leaves]):
                sums.crossings[:] += self._total(owners) / np.linalg.norm(step * spacing)
        rim = self._grow(self.body[~is_core], _NEIGHBOURS)
        shell = self._grow(gap := self._grow(rim, _FACES), _FACES)

        air = self.threshold.level / 2
        for owners, values, zyx in itertools.chain(self._own(self.body), self._own(rim)):
            for row, factor in enumerate((np.ones_like(values), values)):
                sums.near[row] += [self._total(owners, factor * one) for one in (1, *zyx)]
            np.maximum.at(sums.peak, owners, self.threshold.sign * values)
        for owners, values, _ in self._own(self.body[is_core]):
            sums.core[:] += [self._total(owners), self._total(owners, values)]
        for owners, values, _ in self._own(np.r_[rim, gap]):
            sums.beside[:] += [self._total(owners), self._total(owners, values < air)]
        for owners, values, _ in self._own(shell):
            owners, values = owners[values >= air], values[values >= air]
            sums.shell[:] += [self._total(owners), self._total(owners, values)]
        return self.labels, sums

    def _offsets(self, steps: Indices) -> list[int]:
        return list(map(int, steps @ [self.shape[1] * self.shape[2], self.shape[2], 1]))

    def _grow(self, front: NDArray[np.int32], steps: Indices) -> NDArray[np.int32]:
        """Give the free neighbours of `front` to their regions, and return those."""
        grown = []
        for offset in self._offsets(steps):
            growing = front[self.label_image[front + offset] == 0]
            self.label_image[growing + offset] = self.label_image[growing]
            grown.append(growing + offset)
        return np.concatenate(grown)

    def _own(self, flat: NDArray[np.int32]) -> Iterator[tuple[Indices, Floats, list[Indices]]]:
        """The owners, values and (z, y, x) of those in the block's own slices, some at a time."""
        for some in np.split(flat, range(2**20, len(flat), 2**20)):
            z, y, x = (index - 1 for index in np.unravel_index(some, self.shape))
            is_own = (z + self.first >= self.own.start) & (z + self.first < self.own.stop)
            z, y, x = z[is_own], y[is_own], x[is_own]
            values = self.mu[z, y, x].astype(np.float64)
            yield self.label_image[some[is_own]] - 1, values, [z + self.first, y, x]

    def _total(self, owners: Indices, weights: NDArray[np.generic] | None = None) -> Floats:
        return np.bincount(owners, weights, len(self.labels)).astype(np.float64)

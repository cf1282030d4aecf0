"""Find the regions that are darker or brighter than a material, and that lie inside the part."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.geometry import Floats
from distct.inspection.runs import Indices, VolumeShape, VoxelRuns, voxel_keys
from distct.inspection.voxels import LazySlices
from distct.operators.cache import Cache

_SURFACE_LINES = 384  # The surface is sampled where at most so many lines along a side cross it.
_RUNS_AT_ONCE = 2**18  # Joining them takes some 200 bytes each.
_WIDE_BORE = 0.1  # of the part's width
_LONG_BORE, _ROUND_BORE = 3.0, 1.5  # least length, and greatest width, over the mean diameter


class Threshold(NamedTuple):
    """What a voxel must pass to be a `kind` of flaw in the material of `level`."""

    kind: str
    level: float
    value: float

    def passed_by(self, mu: NDArray[np.float32]) -> NDArray[np.bool_]:
        return mu < self.value if self.kind == "void" else mu > self.value


@dataclass(frozen=True)
class BlockRuns:
    """Some slices' runs past a threshold. Of those that reach the sides, only the ends are kept."""

    runs: VoxelRuns
    is_outside: NDArray[np.bool_]

    @classmethod
    def of(cls, mask: NDArray[np.bool_], slices: range, shape: VolumeShape) -> list[Self]:
        """Noise has so many runs that its slices are taken a few at a time."""
        half = len(slices) // 2
        if half and np.count_nonzero(mask[..., 1:] > mask[..., :-1]) > _RUNS_AT_ONCE:
            lower = cls.of(mask[:half], slices[:half], shape)
            return lower + cls.of(mask[half:], slices[half:], shape)
        runs = VoxelRuns.of(mask, slices.start, shape)
        (z, y, x), labels = runs.origins, runs.components()
        at_side = (y == 0) | (y == shape[1] - 1) | (x == 0) | (x + runs.lengths == shape[2])
        is_outside = _marked_components(at_side, labels)
        kept = ~is_outside | (z == slices[0]) | (z == slices[-1])
        return [cls(runs[kept], is_outside[kept])]


@dataclass(frozen=True)
class SegmentedBlock:
    """What a block holds.

    Attributes:
        pieces: Those of each threshold.
        solid: How many voxels do not pass the first threshold, that between material and air.
        beside_solid: The keys of a sample of the other voxels that touch those.
    """

    pieces: list[list[BlockRuns]]
    solid: int
    beside_solid: Indices


def segment_block(
    own: range, slices: LazySlices, thresholds: Sequence[Threshold], shape: VolumeShape, _: Cache
) -> SegmentedBlock:
    """The task for the slices `own`. `slices` has one more on each side."""
    wider, first = slices.load(), slices.numbers.start
    mu = wider[own.start - first : own.stop - first]
    pieces = [BlockRuns.of(threshold.passed_by(mu), own, shape) for threshold in thresholds]
    is_air = thresholds[0].passed_by(wider)
    solid = mu.size - np.count_nonzero(is_air[own.start - first : own.stop - first])
    return SegmentedBlock(pieces, int(solid), _surface_voxels(is_air, first, own, shape))


def _surface_voxels(
    is_air: NDArray[np.bool_], first: int, own: range, shape: VolumeShape
) -> Indices:
    steps = [ceil_div(size, _SURFACE_LINES) for size in shape]
    spaced = np.zeros((len(is_air), shape[1] + 1, shape[2] + 1), bool)  # as keys count voxels
    for axis in range(3):
        z, y, x = np.where(np.arange(3) == axis, 1, steps)
        lines = np.s_[-first % z :: z, : shape[1] : y, : shape[2] : x]
        air, is_beside = (np.moveaxis(one[lines], axis, 0) for one in (is_air, spaced))
        is_beside[1:] |= air[1:] > air[:-1]
        is_beside[:-1] |= air[:-1] > air[1:]
    keys = np.flatnonzero(spaced[own.start - first : own.stop - first])
    keys += voxel_keys((own.start, 0, 0), shape)
    return keys


@dataclass(frozen=True)
class Regions:
    """The connected regions of a whole volume that pass one threshold, numbered from 0."""

    threshold: Threshold
    runs: VoxelRuns
    labels: Indices  # of each run

    @classmethod
    def enclosed(cls, threshold: Threshold, blocks: Sequence[BlockRuns]) -> Self:
        """Join the blocks' pieces, and keep those that reach no side of the volume."""
        runs = VoxelRuns.joined([block.runs for block in blocks])
        labels = runs.components()
        inside = ~_marked_components(np.concatenate([block.is_outside for block in blocks]), labels)
        return cls(threshold, runs[inside], np.unique(labels[inside], return_inverse=True)[1])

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

    def only(self, is_kept: NDArray[np.bool_]) -> Self:
        kept = is_kept[self.labels]
        labels = (np.cumsum(is_kept) - 1)[self.labels[kept]]
        return type(self)(self.threshold, self.runs[kept], labels)

    def bores(self, part_width: float, spacing: Floats) -> tuple[NDArray[np.bool_], Floats]:
        """Which regions are bores that the volume's ends cut, and the diameters of doubtful ones.

        A pore or a crack may be cut too. Unlike those, a bore is wide, or else long and round. If
        less of it shows than its diameter, it could be a large void, unless it is most of the part.
        """
        z, y, x = self.runs.origins
        low, high = np.full((3, len(self)), np.inf), np.zeros((3, len(self)))
        for axis, (first, stop) in enumerate([(z, z + 1), (y, y + 1), (x, x + self.runs.lengths)]):
            np.minimum.at(low[axis], self.labels, first.astype(float))
            np.maximum.at(high[axis], self.labels, stop.astype(float))
        is_cut = (low[0] == 0) | (high[0] == self.runs.shape[0])
        extent = (high - low) * spacing[:, None]
        diameter = np.sqrt(4 / np.pi * self.voxels * spacing.prod() / extent[0])
        is_long = extent[0] > _LONG_BORE * diameter
        is_round = extent[1:].max(axis=0, initial=0) < _ROUND_BORE * diameter
        is_bore = is_cut & ((diameter > _WIDE_BORE * part_width) | (is_long & is_round))
        return is_bore, diameter[is_bore & (extent[0] < diameter) & (diameter < part_width / 2)]


def _marked_components(is_marked: NDArray[np.bool_], labels: Indices) -> NDArray[np.bool_]:
    """For each run, whether any run of its component is marked."""
    return np.bincount(labels, is_marked)[labels] > 0

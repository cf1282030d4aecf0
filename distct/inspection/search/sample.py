"""A regular sample of a volume's values, and maps of what varies slowly across it."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from distct.arithmetic import ceil_div
from distct.geometry import Floats
from distct.inspection.indices import Indices
from distct.inspection.search.filters import Image, Mask, smoothed
from distct.inspection.search.runs import Box, VolumeShape
from distct.inspection.voxels import LazySlices, Voxels
from distct.operators.cache import Cache
from distct.runtime.runner import Runner, Task
from distct.sampling import regular_sample

_SAMPLED_SLICES, SAMPLED_SIDE = 64, 128
_SLICES_IN_A_TASK = 8
_CELLS, _LEAST_CELL = 16, 8  # A map has so many cells along a side, of at least so many voxels.
_FEWEST_IN_A_CELL = 4


@dataclass(frozen=True)
class CellMap:
    """A value for each of a few cells, which is interpolated linearly between their centres."""

    values: Image
    centres: tuple[Floats, ...]  # along z, y and x, in voxels

    def over(self, box: Box) -> Image:
        z, y, x = (
            (1 - abs(cells[:, None] - np.arange(count))).clip(0).astype(np.float32)
            for cells, count in zip(self._cells(box), self.values.shape, strict=True)
        )
        return y @ np.tensordot(z, self.values, 1) @ x.T

    def at(self, indices: tuple[Indices | Floats, ...]) -> Image:
        return scipy.ndimage.map_coordinates(self.values, self._cells(indices), order=1)

    def _cells(self, indices: Box | tuple[Indices | Floats, ...]) -> list[Floats]:
        pairs = zip(indices, self.centres, strict=True)
        return [np.interp(along, centres, np.arange(len(centres))) for along, centres in pairs]


@dataclass(frozen=True)
class GreySample:
    """All its arrays end in the sample's (z, y, x).

    Attributes:
        values: The voxels' own, then those smoothed once, and those smoothed twice.
        slopes: The size of the gradient of those that were smoothed once, per voxel.
        box: The voxels that were sampled.
    """

    values: Image
    slopes: Image
    box: Box

    @classmethod
    def of(cls, voxels: Voxels, runner: Runner) -> Self:
        most = _SAMPLED_SLICES, SAMPLED_SIDE, SAMPLED_SIDE
        z, y, x = (range(n)[regular_sample(n, m)] for n, m in zip(voxels.shape, most, strict=True))

        def task(k: int, heights: range) -> Task:
            around = {at: voxels.slices(range(at, at + 1), 2) for at in heights}
            return Task("grey_levels", k, functools.partial(_sampled, around, voxels.shape, y, x))

        firsts = range(0, len(z), _SLICES_IN_A_TASK)
        found = np.hstack(runner.call_all(task(k, z[k:][:_SLICES_IN_A_TASK]) for k in firsts))
        return cls(found[:3], found[3], (z, y, x))

    @property
    def means(self) -> Image:
        return self.values[1]

    def map_of(self, values: Image, is_valid: Mask, otherwise: float) -> CellMap:
        """The median of the valid `values` in each cell, and then over the cell's neighbours."""
        sizes = [
            min(max(ceil_div(len(along), _CELLS), ceil_div(_LEAST_CELL, along.step)), len(along))
            for along in self.box
        ]
        spare = [(0, -len(along) % size) for along, size in zip(self.box, sizes, strict=True)]
        padded = np.pad(np.where(is_valid, values, np.nan), spare, constant_values=np.nan)
        cells = sliding_window_view(padded, sizes)[:: sizes[0], :: sizes[1], :: sizes[2]]
        medians = np.pad(_medians(cells, _FEWEST_IN_A_CELL), 1, constant_values=np.nan)
        pooled = _medians(sliding_window_view(medians, (3, 3, 3)), 1)
        centres = (
            np.array(along[::size]) + along.step * (size - 1) / 2
            for along, size in zip(self.box, sizes, strict=True)
        )
        return CellMap(np.nan_to_num(pooled, nan=otherwise), tuple(centres))


def _sampled(
    around: dict[int, LazySlices], shape: VolumeShape, rows: range, columns: range, _: Cache
) -> Image:
    found = []
    for height, slices in around.items():
        lacking = slices.numbers.start - height + 2, height + 3 - slices.numbers.stop
        own = np.pad(
            slices.load(range(shape[1]), range(shape[2])), (lacking, (1, 1), (1, 1)), "edge"
        )
        once = smoothed(own)[1:4]
        y, x = np.ix_(np.add(rows, 1), np.add(columns, 1))
        rises = [
            once[1 + k, y + j, x + i] - once[1 - k, y - j, x - i]
            for k, j, i in np.eye(3, dtype=int)
        ]
        slopes = np.linalg.norm(rises, axis=0) / 2
        found.append([own[2, y, x], once[1, y, x], smoothed(once)[1, y, x], slopes])
    return np.stack(found, axis=1)


def _medians(windows: Image, fewest: int) -> Image:
    """Over the last three axes, without NaN. It is NaN where fewer values are left."""
    ordered = np.sort(windows.reshape(*windows.shape[:3], -1))
    counts = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    return np.where(counts >= fewest, np.take_along_axis(ordered, counts // 2, -1), np.nan)[..., 0]

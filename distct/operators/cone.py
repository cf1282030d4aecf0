"""The system matrix of a block of a cone, and FDK.

A block is taller than a vector, so its slabs have one more axis, for groups of 16 lanes: an image
is (group, y, x, lane), and a sinogram (view, group, column, lane).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry import Block, ConeBeam, Grid
from distct.operators import filters, slab
from distct.operators.analytic import RampFilter
from distct.operators.matrix import Matrix, Views
from distct.operators.slab import Slab
from distct.operators.tables import MODELS, Setup

LANES = 16
BATCH_BYTES = 2**24
_RAMP = np.arange(LANES, dtype=np.float32)


def groups_for(indices: range) -> int:
    return -(-len(indices) // LANES)


def pack_slices(volume: NDArray[Any]) -> Slab:
    """From (z, y, x). Spare lanes are zero."""
    packed = slab.zeros(groups_for(range(len(volume))), *volume.shape[1:], LANES)
    for group, part in enumerate(packed):
        slices = np.ascontiguousarray(volume[group * LANES :][:LANES], np.float32)
        kernels.reductions.interleave(slices, part)
    return packed


def pack_rows(sinogram: NDArray[Any]) -> Slab:
    """From (view, row, column)."""
    views, rows, columns = sinogram.shape
    packed = slab.zeros(views, groups_for(range(rows)), columns, LANES)
    for view, part in zip(sinogram, packed, strict=True):
        part[...] = pack_slices(view[:, None])[:, 0]
    return packed


def unpack_slices(image: Slab, wanted: range) -> NDArray[np.float32]:
    """The slices at those places in any image slab, as (z, y, x)."""
    *_, rows, columns, width = image.shape
    groups = image[None] if image.ndim == 3 else image[wanted.start // width :]
    volume = np.empty((wanted.start % width + len(wanted), rows, columns), np.float32)
    for first, group in zip(range(0, len(volume), width), groups, strict=False):
        slab.unpack(np.ascontiguousarray(group), volume[first : first + width])
    return volume[wanted.start % width :]


def unpack_rows(sinogram: Slab, rows: int) -> NDArray[np.float32]:
    return sinogram.swapaxes(2, 3).reshape(len(sinogram), -1, sinogram.shape[2])[:, :rows]


class Shape(NamedTuple):
    """A block, as the kernels take it."""

    size: int
    columns: int
    cameras: NDArray[np.float64]
    model: int
    scale: float
    most_columns: int  # that one pixel reaches
    slice_groups: int
    row_groups: int
    pad: int  # groups; enough for any one load and its shifts
    first_slice: float  # from the source's plane
    first_row: float

    @classmethod
    def of(cls, cone: ConeBeam, grid: Grid, block: Block, model: int) -> "Shape":
        nearness = 1 / cone.depths(grid)[0]
        taps = LANES * (nearness - 1) + 2 * nearness + 1
        widest = 3 * nearness**2 * grid.pixel_size / cone.ray_spacing
        return cls(
            size=grid.size,
            columns=cone.columns,
            cameras=cone.pixel_cameras(grid),
            model=model,
            scale=grid.pixel_size,
            most_columns=math.ceil(widest) + 3,
            slice_groups=groups_for(block.slices),
            row_groups=groups_for(block.rows),
            pad=1 + math.ceil(taps / LANES),
            first_slice=block.slices.start - cone.plane_row,
            first_row=block.rows.start - cone.plane_row,
        )

    def batches(self, views: Views) -> Iterator[tuple[slice, "Shape", Slab]]:
        """A few views at a time: their places, their shape, and blank lines for them."""
        line = (self.columns, self.row_groups + 2 * self.pad, LANES)
        step = max(BATCH_BYTES // (4 * math.prod(line)), 8)
        for first in range(0, len(views), step):
            cameras = self.cameras[views[places := slice(first, first + step)]]
            yield places, self._replace(cameras=cameras), slab.zeros(len(cameras), *line)

    def inner(self, lines: Slab) -> Slab:
        """The lines without their padding, with a sinogram's axes."""
        return lines[:, :, self.pad : -self.pad].swapaxes(1, 2)

    def rays(self) -> NDArray[np.float64]:
        rays = np.empty((len(self.cameras) * (self.model >= 0), self.columns + 1, 6))
        kernels.cone.describe_rays(self, rays)
        return rays

    def tile(self) -> Slab:
        return slab.zeros(kernels.cone.SIDE**2, self.slice_groups + 2 * self.pad, LANES)

    def add_back(self, lines: Slab, image: Slab) -> None:
        mixed = slab.zeros(kernels.cone.SIDE, lines.shape[2], LANES)
        kernels.cone.backward(self, self.rays(), _RAMP, lines, mixed, self.tile(), image)


class ConeMatrix(Matrix):
    """Nothing is stored: a pixel's weights serve a whole column of voxels."""

    def __init__(self, setup: Setup, block: Block) -> None:
        cone = setup.geometry
        assert isinstance(cone, ConeBeam)
        super().__init__(Shape.of(cone, setup.grid, block, MODELS.index(setup.model)), cone.views)
        # Being 0 in the spare lanes, this also keeps them out of every sum.
        self._obliquity = pack_rows(cone.obliquity(block.rows)[None])

    def image_shape(self, width: int) -> tuple[int, ...]:
        return (self.table.slice_groups, *super().image_shape(LANES))

    def sinogram_shape(self, views: int, width: int) -> tuple[int, ...]:
        return (views, self.table.row_groups, self.table.columns, LANES)

    def _project(self, views: Views, image: Slab, sinogram: Slab) -> None:
        for places, shape, lines in self.table.batches(views):
            kernels.cone.forward(shape, shape.rays(), _RAMP, image, shape.tile(), lines)
            np.multiply(shape.inner(lines), self._obliquity, out=sinogram[places])

    def _backproject(self, views: Views, sinogram: Slab, image: Slab) -> None:
        image[...] = 0
        for places, shape, lines in self.table.batches(views):
            np.multiply(sinogram[places], self._obliquity, out=shape.inner(lines))
            shape.add_back(lines, image)


def project(setup: Setup, block: Block, volume: NDArray[Any]) -> NDArray[np.float32]:
    """The block's slices, (z, y, x), to its rows, (view, row, column)."""
    return unpack_rows(ConeMatrix(setup, block).forward(pack_slices(volume)), len(block.rows))


def fdk(cone: ConeBeam, grid: Grid, block: Block, sinogram: Slab, name: filters.FilterName) -> Slab:
    """Feldkamp, Davis and Kress (JOSA A 1, 1984). Rows past the detector's ends repeat its last."""
    ramp, rows = RampFilter(cone, grid, name, cut_off=True), len(block.rows)
    cosines = pack_rows(1 / cone.obliquity(block.rows)[None])
    shape = Shape.of(cone, grid, block, kernels.cone.INTERPOLATED)
    shape = shape._replace(columns=len(ramp.span), cameras=ramp.cameras)
    image = slab.zeros(shape.slice_groups, grid.size, grid.size, LANES)
    for views, part, lines in shape.batches(np.arange(cone.views)):
        for group in range(shape.row_groups):
            ramp.apply(
                views, sinogram[views, group] * cosines[:, group], shape.inner(lines)[:, group]
            )
        by_row, first = lines.reshape(*lines.shape[:2], -1), shape.pad * LANES
        by_row[..., :first] = by_row[..., first, None]
        by_row[..., first + rows :] = by_row[..., first + rows - 1, None]
        part.add_back(lines, image)
    return image

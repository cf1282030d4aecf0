"""The system matrix of a block of an upright cone, and FDK."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry import Block, ConeBeam, Grid
from distct.kernels import GROUP_LANES as LANES
from distct.operators import filters, packed
from distct.operators.analytic import RampFilter
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Packed, groups_for
from distct.operators.tables import MODELS, Setup

BATCH_BYTES = 2**24
_RAMP = np.arange(LANES, dtype=np.float32)


def pack_rows(sinogram: NDArray[Any]) -> Packed:
    """From (view, row, column)."""
    views, rows, columns = sinogram.shape
    groups = packed.zeros(views, groups_for(rows), columns, LANES)
    for view, part in zip(sinogram, groups, strict=True):
        part[...] = packed.pack_groups(view[:, None])[:, 0]
    return groups


class Shape(NamedTuple):
    """A block, as the kernels take it."""

    size: int
    columns: int
    projections: NDArray[np.float64]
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
            projections=cone.pixel_projections(grid),
            model=model,
            scale=grid.pixel_size,
            most_columns=math.ceil(widest) + 3,
            slice_groups=groups_for(len(block.slices)),
            row_groups=groups_for(len(block.rows)),
            pad=1 + math.ceil(taps / LANES),
            first_slice=block.slices.start - cone.plane_row,
            first_row=block.rows.start - cone.plane_row,
        )

    def batches(self, views: Views) -> Iterator[tuple[slice, "Shape", Packed]]:
        """A few views at a time: their places, their shape, and blank lines for them."""
        line = (self.columns, self.row_groups + 2 * self.pad, LANES)
        step = max(BATCH_BYTES // (4 * math.prod(line)), 8)
        for first in range(0, len(views), step):
            projections = self.projections[views[places := slice(first, first + step)]]
            yield (
                places,
                self._replace(projections=projections),
                packed.zeros(len(projections), *line),
            )

    def inner(self, lines: Packed) -> Packed:
        """The lines without their padding, with a sinogram's axes."""
        return lines[:, :, self.pad : -self.pad].swapaxes(1, 2)

    def rays(self) -> NDArray[np.float64]:
        rays = np.empty((len(self.projections) * (self.model >= 0), self.columns + 1, 6))
        kernels.cone.describe_rays(self, rays)
        return rays

    def tile(self) -> Packed:
        return packed.zeros(kernels.cone.SIDE**2, self.slice_groups + 2 * self.pad, LANES)

    def add_back(self, lines: Packed, image: Packed) -> None:
        mixed = packed.zeros(kernels.cone.SIDE, lines.shape[2], LANES)
        kernels.cone.backward(self, self.rays(), _RAMP, lines, mixed, self.tile(), image)


class ConeMatrix(Matrix):
    """Nothing is stored: a pixel's weights serve a whole column of voxels."""

    def __init__(self, cone: ConeBeam, setup: Setup, block: Block) -> None:
        super().__init__(Shape.of(cone, setup.grid, block, MODELS.index(setup.model)), cone.views)
        # Being 0 in the spare lanes, this also keeps them out of every sum.
        self._obliquity = pack_rows(cone.obliquity(block.rows)[None])

    def image_shape(self, width: int) -> tuple[int, ...]:
        return (self.table.slice_groups, *super().image_shape(LANES))

    def sinogram_shape(self, views: int, width: int) -> tuple[int, ...]:
        return (views, self.table.row_groups, self.table.columns, LANES)

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        for places, shape, lines in self.table.batches(views):
            kernels.cone.forward(shape, shape.rays(), _RAMP, image, shape.tile(), lines)
            np.multiply(shape.inner(lines), self._obliquity, out=sinogram[places])

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        image[...] = 0
        for places, shape, lines in self.table.batches(views):
            np.multiply(sinogram[places], self._obliquity, out=shape.inner(lines))
            shape.add_back(lines, image)


def fdk(
    cone: ConeBeam, grid: Grid, block: Block, sinogram: Packed, name: filters.FilterName
) -> Packed:
    """Feldkamp, Davis and Kress (JOSA A 1, 1984). Rows past the detector's ends repeat its last."""
    ramp, rows = RampFilter(cone, grid, name, truncated=True), len(block.rows)
    cosines = pack_rows(1 / cone.obliquity(block.rows)[None])
    shape = Shape.of(cone, grid, block, kernels.cone.INTERPOLATED)
    shape = shape._replace(columns=len(ramp.span), projections=ramp.projections)
    image = packed.zeros(shape.slice_groups, grid.size, grid.size, LANES)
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

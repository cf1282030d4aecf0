"""The system matrix of a block of an upright cone, and FDK."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.arithmetic import ceil_div
from distct.geometry import Block, ConeBeam, Grid
from distct.kernels import GROUP_LANES as LANES
from distct.operators import filters, packed, spill
from distct.operators.analytic import RampFilter
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Packed, groups_for
from distct.operators.tables import MODELS, Setup
from distct.operators.team import Team

Corners = NDArray[np.int64]

# Views go through a kernel in batches that stay in cache, but repay copying each tile of voxels.
_BATCH_BYTES, _FEWEST_VIEWS = 2**24, 16
_RAMP = np.arange(LANES, dtype=np.float32)


def pack_rows(sinogram: NDArray[Any]) -> Packed:
    """From (view, row, column)."""
    views, rows, columns = sinogram.shape
    fill_rows(groups := packed.zeros(views, groups_for(rows), columns, LANES), 0, sinogram)
    return groups


def fill_rows(groups: Packed, first: int, sinogram: NDArray[Any]) -> None:
    """Put a (view, row, column) sinogram into a packed one, from its row `first` on."""
    stop = first + sinogram.shape[1]
    for group in range(first // LANES, groups_for(stop)):
        low, high = max(group * LANES, first), min((group + 1) * LANES, stop)
        rows = sinogram[:, low - first : high - first].swapaxes(1, 2)
        groups[:, group, :, low - group * LANES : high - group * LANES] = rows


def tile_corners(size: int) -> Corners:
    """The (left, top) of each tile of a slice."""
    tops, lefts = np.mgrid[: size : kernels.cone.HEIGHT, : size : kernels.cone.WIDTH]
    return np.column_stack([lefts.ravel(), tops.ravel()]).astype(np.int64)


def batch_bytes(views: int, rows: int, columns: int) -> int:
    """About what one batch of views takes, with its padding."""
    each = 4 * (rows + 5 * LANES) * columns
    return each * min(views, max(_BATCH_BYTES // each, _FEWEST_VIEWS))


class Shape(NamedTuple):
    """A block, as the kernels take it.

    Attributes:
        most_columns: How many detector columns one pixel may reach.
        pad: The spare groups at each end of a detector column: enough for one vector's rows.
        first_slice: The block's first slice, counted from the midplane. `first_row` likewise.
    """

    size: int
    columns: int
    projections: NDArray[np.float64]
    model: int
    scale: float
    most_columns: int
    slice_groups: int
    row_groups: int
    pad: int
    first_slice: float
    first_row: float

    @classmethod
    def of(cls, cone: ConeBeam, grid: Grid, block: Block, model: int) -> "Shape":
        nearness = 1 / cone.depths(grid)[0]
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
            pad=math.ceil(((LANES + 2) * nearness + 3) / LANES),
            first_slice=block.slices.start - cone.plane_row,
            first_row=block.rows.start - cone.plane_row,
        )

    def batches(self, views: int, fewest: int = 1) -> list[slice]:
        """At least `fewest` even runs of so many views."""
        each = 4 * LANES * (self.row_groups + 2 * self.pad) * self.columns
        count = ceil_div(views, max(_BATCH_BYTES // each, _FEWEST_VIEWS))
        return packed.even_runs(views, ceil_div(count, fewest) * fewest)

    def blank_lines(self, views: int) -> Packed:
        return packed.zeros(views, self.columns + 1, self.row_groups + 2 * self.pad, LANES)

    def inner(self, lines: Packed) -> Packed:
        """The lines without their padding, with a sinogram's axes."""
        return lines[:, :-1, self.pad : -self.pad].swapaxes(1, 2)

    def project(self, views: Views, corners: Corners, image: Packed) -> Packed:
        """The sinogram of those views, but for the rays' slopes."""
        cone, lines = kernels.cone, self.blank_lines(len(views))
        tile = packed.zeros(cone.PIXELS + 2, self.slice_groups + cone.COLUMN_PAD, LANES)
        seen = self._replace(projections=self.projections[views])
        cone.forward(seen, corners, _RAMP, image, tile, lines)
        return self.inner(lines)

    def add_back(
        self,
        views: Views,
        fill: Callable[[slice, Packed], None],
        corners: Corners,
        image: Packed,
        team: Team,
    ) -> None:
        """Back-project `views` into the image. `fill` writes the lines of any run of them."""
        cone = kernels.cone
        for batch in self.batches(len(views)):
            lines = self.blank_lines(batch.stop - batch.start)
            seen = self._replace(projections=self.projections[views[batch]])

            def prepare(run: slice, batch: slice = batch, lines: Packed = lines) -> None:
                fill(slice(batch.start + run.start, batch.start + run.stop), lines[run])

            def add(run: slice, seen: Shape = seen, lines: Packed = lines) -> None:
                mixed = packed.zeros(cone.MIXED + 1, lines.shape[2], LANES)
                tile = packed.zeros(cone.PIXELS, self.slice_groups, LANES)
                cone.backward(seen, corners[run], _RAMP, lines, mixed, tile, image)

            team.share(prepare, len(lines))
            team.share(add, len(corners))


class ConeMatrix(Matrix):
    """Nothing is stored: a pixel's weights serve a whole column of voxels.

    Threads take different views of a projection, and different tiles of a back projection, so
    their number does not change the result. Voxels outside the tiles at `corners` are left out.
    """

    def __init__(
        self, cone: ConeBeam, setup: Setup, block: Block, team: Team, corners: Corners | None = None
    ) -> None:
        super().__init__(Shape.of(cone, setup.grid, block, MODELS.index(setup.model)), cone.views)
        self.team = team
        self.corners = tile_corners(setup.grid.size) if corners is None else corners
        # Being 0 in the spare lanes, this also keeps them out of every sum.
        self._obliquity = pack_rows(cone.obliquity(block.rows)[None])

    def image_shape(self, width: int) -> tuple[int, ...]:
        return (self.table.slice_groups, *super().image_shape(LANES))

    def sinogram_shape(self, views: int, width: int) -> tuple[int, ...]:
        return (views, self.table.row_groups, self.table.columns, LANES)

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        def project(batch: slice) -> None:
            projected = self.table.project(views[batch], self.corners, image)
            np.multiply(projected, self._obliquity, out=sinogram[batch])

        self.team.map(project, self.table.batches(len(views), self.team.threads))

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        def fill(run: slice, lines: Packed) -> None:
            np.multiply(sinogram[run], self._obliquity, out=self.table.inner(lines))

        self.team.share(lambda groups: image[groups].fill(0), len(image))
        self.table.add_back(views, fill, self.corners, image, self.team)


def fdk(
    cone: ConeBeam, grid: Grid, block: Block, sinogram: Packed, name: filters.FilterName, team: Team
) -> Packed:
    """Feldkamp, Davis and Kress (JOSA A 1, 1984). Rows past the detector's ends repeat its last."""
    ramp, rows = RampFilter(cone, grid, name, truncated=True), len(block.rows)
    cosines = pack_rows(1 / cone.obliquity(block.rows)[None])
    shape = Shape.of(cone, grid, block, kernels.cone.INTERPOLATED)
    shape = shape._replace(columns=len(ramp.span), projections=ramp.projections)

    def fill(views: slice, lines: Packed) -> None:
        for group in range(shape.row_groups):
            weighted = sinogram[views, group] * cosines[:, group]
            ramp.apply(views, weighted, shape.inner(lines)[:, group])
        by_row, first = lines.reshape(*lines.shape[:2], -1), shape.pad * LANES
        by_row[..., :first] = by_row[..., first, None]
        by_row[..., first + rows :] = by_row[..., first + rows - 1, None]
        spill.release(sinogram)

    image = packed.zeros(shape.slice_groups, grid.size, grid.size, LANES)
    shape.add_back(np.arange(cone.views), fill, tile_corners(grid.size), image, team)
    return image

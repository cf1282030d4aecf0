"""The system matrix of a block of an upright cone, and FDK on a plain circle."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.arithmetic import ceil_div
from distct.geometry import Block, ConeBeam, Grid, PanelBeam
from distct.geometry.panel import NEAREST_DEPTH
from distct.kernels.constants import GROUP_LANES as LANES
from distct.operators import filters, packed, spill
from distct.operators.analytic import RampFilter
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Active, Packed, groups_for
from distct.operators.pillars import Pillars, every_pillar, pillars_of, within
from distct.operators.setup import MODELS, Setup
from distct.operators.thread_pool import ThreadPool

# Views go through a kernel in batches that stay in cache, but repay copying each tile of voxels.
_BATCH_BYTES, _FEWEST_VIEWS = 2**24, 16
LANE_INDICES = np.arange(LANES, dtype=np.float32)
_MOST_SLICES_PER_ROW = 2  # With more, a row would pass over some slices, and read past their pad.


def is_upright(cone: PanelBeam, grid: Grid) -> bool:
    """Whether the upright kernel serves: the panel is plumb, and keeps its place to the source."""
    across, up, _ = np.moveaxis(cone.pixel_frames, 2, 0)
    leans = np.column_stack([across[:, 2], up[:, :2]]) / up[:, 2:].clip(1e-30)
    if abs(leans).max() > 1e-9 or cone.is_laminography:
        return False
    corners = (0, cone.rows - 1), (0, cone.columns - 1)
    x, y, z = cone.rays_to(*corners, slice(None)).swapaxes(0, 1)
    is_rigid = np.ptp(np.hypot(1, z / np.hypot(x, y)), axis=0).max() < 2e-3
    is_rigid &= np.ptp(cone.pixel_spacings[:, 1]) < 1e-6 * cone.row_spacing
    slices_a_row = cone.row_spacing / cone.slice_axis(grid).step
    return bool(is_rigid and _depths(cone, grid)[1] * slices_a_row < _MOST_SLICES_PER_ROW)


def _depths(cone: PanelBeam, grid: Grid) -> tuple[float, float]:
    """The least and the greatest distance of a voxel from the source, with the axis at 1."""
    reach = grid.width / math.sqrt(2) * np.hypot(*cone.camera_matrices[:, 2, :2].T).max()
    return max(1 - reach, NEAREST_DEPTH), 1 + reach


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


def batch_bytes(views: int, rows: int, columns: int) -> int:
    """About what one batch of views takes, with its padding."""
    each = 4 * (rows + 5 * LANES) * columns
    return each * min(views, max(_BATCH_BYTES // each, _FEWEST_VIEWS))


class ConeLayout(NamedTuple):
    """A block, as the kernels take it.

    Attributes:
        most_columns: How many detector columns one pixel may reach.
        pad: The spare groups at each end of a detector column: enough for one vector's rows.
        slices_a_row: How many slices a row covers at the axis.
        firsts: (view, 2): the block's first slice and row, counted from the source's level.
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
    slices_a_row: float
    firsts: NDArray[np.float64]

    @classmethod
    def of(cls, cone: PanelBeam, grid: Grid, block: Block, model: int) -> "ConeLayout":
        nearness, spacing = 1 / _depths(cone, grid)[0], cone.slice_axis(grid).step
        widest = 3 * nearness**2 * grid.pixel_size / cone.pixel_spacings[:, 0].min()
        bottom = cone.slice_heights(grid, block.slices[:1])
        slices_a_row = cone.row_spacing / spacing
        first_slices = (bottom - cone.vectors().sources[:, 2]) / spacing
        first_rows = block.rows.start + cone.pixel_frames[:, 2, 2] / cone.pixel_frames[:, 2, 1]
        return cls(
            size=grid.size,
            columns=cone.columns,
            projections=cone.pixel_projections(grid),
            model=model,
            scale=grid.pixel_size,
            most_columns=math.ceil(widest) + 3,
            slice_groups=groups_for(len(block.slices)),
            row_groups=groups_for(len(block.rows)),
            pad=math.ceil(((LANES + 2) * nearness / slices_a_row + 3) / LANES),
            slices_a_row=slices_a_row,
            firsts=np.column_stack([first_slices, first_rows]),
        )

    def seen_in(self, views: Views, pillars: Pillars) -> tuple["ConeLayout", Pillars]:
        """The same for those views, and as much of the pillars as they may cross."""
        first_slices, first_rows = self.firsts[views].T
        rows = first_rows[:, None] + [-1, LANES * self.row_groups]
        ends = np.array([rows * depth * self.slices_a_row for depth in (0, 2)])
        ends -= first_slices[:, None]
        first = min(max(math.floor(ends.min(initial=2**30) - 1) // LANES, 0), self.slice_groups - 1)
        stop = max(
            min(math.ceil(ends.max(initial=0) + 1) // LANES + 1, self.slice_groups), first + 1
        )
        # FDK carries the last rows on.
        if stop - first < self.slice_groups and self.model != kernels.cone.INTERPOLATED:
            pillars = within(pillars, range(first, stop))
        return self._replace(
            projections=self.projections[views], firsts=self.firsts[views]
        ), pillars

    def batches(self, views: int, fewest: int = 1) -> list[slice]:
        """At least `fewest` even runs of so many views."""
        each = 4 * LANES * (self.row_groups + 2 * self.pad) * self.columns
        count = ceil_div(views, max(_BATCH_BYTES // each, _FEWEST_VIEWS))
        return packed.even_runs(views, ceil_div(count, fewest) * fewest)

    def blank_lines(self, views: int) -> Packed:
        return packed.scratch(views, self.columns + 1, self.row_groups + 2 * self.pad, LANES)

    def inner(self, lines: Packed) -> Packed:
        """The lines without their padding, with a sinogram's axes."""
        return lines[:, :-1, self.pad : -self.pad].swapaxes(1, 2)

    def project(self, views: Views, pillars: Pillars, image: Packed) -> Packed:
        """The sinogram of those views, but for the rays' slopes."""
        cone, lines = kernels.cone, self.blank_lines(len(views))
        tile = packed.scratch(cone.PIXELS + 2, self.slice_groups + cone.COLUMN_PAD, LANES)
        cone.forward(*self.seen_in(views, pillars), LANE_INDICES, image, tile, lines)
        return self.inner(lines)

    def back_project(
        self,
        views: Views,
        fill: Callable[[slice, Packed], None],
        pillars: Pillars,
        image: Packed,
        pool: ThreadPool,
    ) -> None:
        """Set those pillars of the image. `fill` writes the lines of any run of the `views`."""
        batches = self.batches(len(views)) or [slice(0, 0)]
        room = self.blank_lines(ceil_div(len(views), len(batches)))

        def add(batch: slice) -> None:
            lines = room[: batch.stop - batch.start]
            seen, crossed = self.seen_in(views[batch], pillars)
            crossed = crossed if batch.start else pillars  # The first batch clears them all.

            def prepare(run: slice) -> None:
                fill(slice(batch.start + run.start, batch.start + run.stop), lines[run])

            def gather(run: slice) -> None:
                cone = kernels.cone
                mixed = packed.scratch(cone.MIXED + 1, lines.shape[2], LANES)
                tile = packed.scratch(cone.PIXELS, self.slice_groups, LANES)
                own = crossed[cone.PIXELS * run.start : cone.PIXELS * run.stop]
                cone.backward(seen, own, LANE_INDICES, lines, mixed, tile, image, batch.start > 0)

            pool.share(prepare, len(lines))
            pool.share(gather, ceil_div(len(crossed), kernels.cone.PIXELS))

        for batch in batches:
            add(batch)


class ConeMatrix(Matrix):
    """Nothing is stored: a pixel's weights serve a whole column of voxels.

    Threads take different views of a projection, and different tiles of a back projection, so
    their number does not change the result. Voxels that are not `active` are neither
    read nor written.
    """

    def __init__(
        self,
        cone: PanelBeam,
        setup: Setup,
        block: Block,
        pool: ThreadPool,
        active: Active | None = None,
    ) -> None:
        self.table = shape = ConeLayout.of(cone, setup.grid, block, MODELS.index(setup.model))
        axes = (shape.slice_groups, shape.size, shape.size), (shape.row_groups, shape.columns)
        super().__init__(*axes, cone.views, block.views)
        self.pool = pool
        self.pillars = packed.copy(
            every_pillar(*axes[0][:2]) if active is None else pillars_of(active)
        )
        # Being 0 in the spare lanes, this also keeps them out of every sum.
        self._obliquity = pack_rows(cone.obliquity(block.rows)[None])

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        views = self.held(views)

        def project(batch: slice) -> None:
            projected = self.table.project(views[batch], self.pillars, image)
            np.multiply(projected, self._obliquity, out=sinogram[batch])

        self.pool.map(project, self.table.batches(len(views), self.pool.threads))

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        def fill(run: slice, lines: Packed) -> None:
            np.multiply(sinogram[run], self._obliquity, out=self.table.inner(lines))

        self.table.back_project(self.held(views), fill, self.pillars, image, self.pool)


def fdk(
    cone: ConeBeam,
    grid: Grid,
    block: Block,
    sinogram: Packed,
    name: filters.FilterName,
    pool: ThreadPool,
) -> Packed:
    """Feldkamp, Davis and Kress (JOSA A 1, 1984). Rows past the detector's ends repeat its last."""
    ramp, rows = RampFilter(cone, grid, name, truncated=True), len(block.rows)
    cosines = pack_rows(1 / cone.obliquity(block.rows)[None])
    shape = ConeLayout.of(cone, grid, block, kernels.cone.INTERPOLATED)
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
    shape.back_project(
        np.arange(cone.views), fill, every_pillar(len(image), grid.size), image, pool
    )
    return image

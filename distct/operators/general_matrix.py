"""The system matrix of a block of any cone, whose panel need not stand upright."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry import Block, Floats, Grid, PanelBeam
from distct.kernels.constants import GROUP_LANES as LANES
from distct.operators import packed
from distct.operators.cone_matrix import LANE_INDICES
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Active, Packed, groups_for
from distct.operators.thread_pool import ThreadPool

_TIE_BREAK = np.array([1, 1 + 2e-7, 1 + 1e-7])  # Rounding must not pick a bundle's axis.


def voxel_frame(cone: PanelBeam, grid: Grid, slices: range) -> Floats:
    """4 x 4: takes a voxel's (slice, image row, image column, 1) in a block to (x, y, z, 1)."""
    pixel, spacing = grid.pixel_size, cone.slice_axis(grid).step
    bottom = cone.slice_heights(grid, slices[:1])[0]
    return np.array(
        [[0, 0, pixel, grid.x[0]], [0, -pixel, 0, grid.y[0]], [spacing, 0, 0, bottom], [0, 0, 0, 1]]
    )


def in_whole_tiles(active: Active) -> Active:
    """Every tile of the kernel that has an active voxel."""
    shape, sides = active.shape, np.array(kernels.general.TILE) // [LANES, 1, 1]
    for axis, side in enumerate(sides):
        active = np.logical_or.reduceat(active, np.arange(0, shape[axis], side), axis)
    return active[np.ix_(*(np.arange(n) // side for n, side in zip(shape, sides, strict=True)))]


class RayLayout(NamedTuple):
    """A block, as the kernels take it. Lengths count voxels, as (z, y, x).

    Attributes:
        vectors: (view, 4, 3): the source, the ray to the block's first pixel, and the two steps.
        inverses: (view, 3, 3): takes a vector from the source to (column, row, 1) times its depth.
        axes: (view, group, column): the axis that each bundle of rays steps along.
        spacings: The size of a voxel, in mm.
    """

    columns: int
    rows: int
    slices: int
    vectors: Floats
    inverses: Floats
    axes: NDArray[np.int8]
    spacings: Floats

    @classmethod
    def of(cls, cone: PanelBeam, grid: Grid, block: Block, views: Views) -> "RayLayout":
        frame, rows = voxel_frame(cone, grid, block.slices), len(block.rows)
        to_voxels = np.linalg.inv(frame[:3, :3])
        frames = to_voxels @ cone.pixel_frames[views]
        frames[..., 2] += block.rows.start * frames[..., 1]
        sources = (cone.vectors().sources[views] - frame[:3, 3]) @ to_voxels.T
        across, up, first = np.moveaxis(frames, 2, 0)

        starts = np.arange(0, rows, LANES)
        middles = (starts + np.minimum(starts + LANES, rows) - 1)[:, None, None] / 2
        columns = np.arange(cone.columns)[:, None]
        axes = np.empty((len(views), len(starts), cone.columns), np.int8)
        for k, own in enumerate(axes):
            own[:] = (abs(first[k] + columns * across[k] + middles * up[k]) * _TIE_BREAK).argmax(-1)
        vectors, spacings = np.stack([sources, first, across, up], 1), abs(frame[:3, :3]).sum(0)
        return cls(
            cone.columns, rows, len(block.slices), vectors, np.linalg.inv(frames), axes, spacings
        )

    def picked(self, places: Views) -> "RayLayout":
        """The same for some of its views."""
        names = "vectors", "inverses", "axes"
        return self._replace(**{name: getattr(self, name)[places] for name in names})


class GeneralMatrix(Matrix):
    """Joseph's weights, found on the fly.

    Threads take different views of a projection, and different tiles of a back projection, so
    their number does not change the result. Tiles that are not `active` are neither read
    nor written.
    """

    def __init__(
        self,
        cone: PanelBeam,
        grid: Grid,
        block: Block,
        pool: ThreadPool,
        active: Active | None = None,
    ) -> None:
        groups = groups_for(len(block.slices))
        view_axes = groups_for(len(block.rows)), cone.columns
        super().__init__((groups, grid.size, grid.size), view_axes, cone.views, block.views)
        self.table, self.pool = RayLayout.of(cone, grid, block, self.held(self.all_views)), pool
        sides = zip((LANES * groups, grid.size, grid.size), kernels.general.TILE, strict=True)
        starts = (range(0, size, side) for size, side in sides)
        self._corners = np.array(list(itertools.product(*starts)), np.int64)
        if active is not None:
            self._corners = self._corners[active[*(self._corners // [LANES, 1, 1]).T]]

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        places = self.places(views)

        def project(run: slice) -> None:
            shape = self.table.picked(places[run])
            kernels.general.forward(
                shape, self._corners, LANE_INDICES, image, *_cells(), sinogram[run]
            )

        self.pool.map(project, packed.even_runs(len(places), self.pool.threads))

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        shape = self.table.picked(self.places(views))

        def backproject(run: slice) -> None:
            kernels.general.adjoint(
                shape, self._corners[run], LANE_INDICES, sinogram, *_cells(), image
            )

        self.pool.share(backproject, len(self._corners))


def _cells() -> tuple[Packed, Packed]:
    """Room for a tile's cells: as floats, and the same as cells."""
    floats = np.zeros(4 * math.prod(n + kernels.general.RIM for n in kernels.general.TILE), "f4")
    return floats, floats.reshape(-1, 4)

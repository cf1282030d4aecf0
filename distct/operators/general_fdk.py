"""FDK for any cone that turns about the axis. On a helix it is only a first look."""

import numpy as np

from distct import kernels
from distct.geometry import Block, Floats, Grid, PanelBeam
from distct.geometry.coverage import helical_weights, redundancy_weights
from distct.kernels.constants import GROUP_LANES as LANES
from distct.operators import packed, spill
from distct.operators.analytic import RampFilter
from distct.operators.cone_matrix import LANE_INDICES
from distct.operators.filters import FilterName
from distct.operators.general_matrix import voxel_frame
from distct.operators.packed import Packed, groups_for
from distct.operators.thread_pool import ThreadPool

_VIEWS_AT_ONCE, _BATCH_BYTES = 8, 2**25  # The image passes through the cache once for each batch.


def general_fdk(
    cone: PanelBeam, grid: Grid, block: Block, sinogram: Packed, name: FilterName, pool: ThreadPool
) -> Packed:
    """Each view is filtered along its panel's rows. Rows past the panel's ends repeat its last."""
    fan, rows = cone.midplane.require_orbit("fdk"), len(block.rows)
    views = np.arange(cone.views)[block.views.start : block.views.stop]
    groups = groups_for(len(block.slices))
    shares = np.ones((len(views), groups * LANES), np.float32)
    weights = np.ones((cone.views, 1)) if cone.travels else redundancy_weights(fan)
    if cone.travels:
        slices = range(block.slices.start, block.slices.start + groups * LANES)
        shares[:] = helical_weights(cone, cone.slice_heights(grid, slices))[views]
    # A view counts for as far as its source moves, which a tilt shortens.
    distances = 1 / np.linalg.norm(cone.camera_matrices[:, 2, :3], axis=1)
    speeds = np.hypot(*cone.vectors().sources[:, :2].T) / distances
    weights = weights * (speeds / cone.pixel_spacings[:, 0])[:, None]
    ramp = RampFilter(fan[views], grid, name, truncated=True, weights=weights[views])

    matrices = cone.camera_matrices[views] @ voxel_frame(cone, grid, block.slices)
    matrices[:, :2] -= np.array([[ramp.span.start], [block.rows.start]]) * matrices[:, 2:]
    image = packed.zeros(groups, grid.size, grid.size, LANES)
    size = groups, grid.size, len(ramp.span), rows
    at_once = np.clip(_BATCH_BYTES // (16 * rows * len(ramp.span)), 1, _VIEWS_AT_ONCE)

    def cells_of(k: int) -> Packed:
        lines = sinogram[k].swapaxes(0, 1).reshape(cone.columns, -1)[:, :rows]
        weighted = (lines * _cosines(cone, views[k], block.rows)).astype(np.float32)
        ramp.apply(slice(k, k + 1), weighted[None], out := np.empty((1, *size[2:]), np.float32))
        return _as_cells(out[0])

    for first in range(0, len(views), at_once):
        batch = slice(first, first + at_once)
        cells = np.stack(pool.map(cells_of, range(len(views))[batch]))
        spill.release(sinogram)

        def add(run: slice, batch: slice = batch, cells: Packed = cells) -> None:
            own = shares[batch].reshape(-1, LANES)
            kernels.general.add_interpolated(
                matrices[batch], own, size, run.start, run.stop, LANE_INDICES, cells, image
            )

        pool.share(add, grid.size)
    return image


def _cosines(cone: PanelBeam, view: int, rows: range) -> Floats:
    """(column, row): of the angle between each ray and the panel's normal."""
    normal = cone.camera_matrices[view, 2, :3]
    rays = cone.rays_to(rows, range(cone.columns), view).T
    return rays @ normal / (np.linalg.norm(normal) * np.linalg.norm(rays, axis=-1))


def _as_cells(values: Packed) -> Packed:
    """The four floats of `kernels.cells` for each value. The last cell each way is flat."""
    outward = np.diff(values, axis=0, append=values[-1:])
    pairs = [(one, np.diff(one, axis=1, append=one[:, -1:])) for one in (values, outward)]
    return np.stack([*pairs[0], *pairs[1]], axis=-1)

"""The visual hull: which tiles of a cone's grid the views show to be nothing but air."""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct import kernels
from distct.arithmetic import ceil_div
from distct.operators.cone_matrix import Corners, tile_corners
from distct.operators.packed import Packed
from distct.operators.partition import Partition
from distct.operators.tables import Setup

_SIGMAS = 5  # A reading, or a sum of readings, shows the object if it is this far above its noise.
_SAFETY_COLUMNS = 4  # A tile's shadow is widened by this much.
_WITNESSES = 0.1  # This share of the views, and three at the least, must see through a tile.


def occupied_tiles(
    setup: Setup,
    sinogram: Packed,
    rows: int,
    noise: float,
    partition: Partition,
    weights: Packed | None,
) -> Corners:
    """All tiles but those that enough views see through.

    `sinogram` holds this part's own `rows`, whose readings have the standard deviation `noise`.
    A column in which any of the `weights` is 0 may hide something, and sees through nothing.
    """
    corners, lanes = tile_corners(setup.grid.size), sinogram.shape[-1]
    shadow = np.zeros(sinogram.shape[::2], np.bool_)
    for group in sinogram.swapaxes(0, 1):
        shadow |= (group > _SIGMAS * noise).any(axis=-1)
    end_rows = [sinogram[:, row // lanes, :, row % lanes] for row in (0, rows - 1) if rows]
    by_part = partition.gather((shadow, [end.max() > _SIGMAS * noise for end in end_rows]))
    shadow, ends = np.any([one for one, _ in by_part], 0), [e for _, own in by_part for e in own]
    # An object that leaves the detector's top or bottom may have parts that only some views see.
    if ends[0] or ends[-1] or not shadow.any():
        return corners

    witnesses, readings = np.zeros((2, len(corners)))
    is_within = not shadow[:, [0, -1]].any()
    if weights is not None:
        shadow |= np.any(partition.gather((weights == 0).any(axis=(0, 1, 3))), axis=0)
    sums = np.zeros((sinogram.shape[1], len(corners)))
    for view, projection in enumerate(setup.geometry.pixel_projections(setup.grid)):
        low, high = _columns_reached(corners, setup.grid.size, projection)
        # Past the detector's sides is more air, if no view shows the object running off them.
        is_clear = ((low >= 0) & (high <= shadow.shape[1])) | is_within
        low, high = (end.clip(0, shadow.shape[1]) * is_clear for end in (low, high))
        is_clear &= _sum_between(shadow[view], low, high) == 0
        witnesses, readings = witnesses + is_clear, readings + is_clear * lanes * (high - low)
        sums += is_clear * _sum_between(sinogram[view].sum(axis=-1), low, high)
    # An object too faint for any one view still stands out in the sum over all witnesses.
    is_faint = np.any(partition.gather((sums > _SIGMAS * noise * np.sqrt(readings)).any(axis=0)), 0)
    by_place = is_faint.reshape(-1, ceil_div(setup.grid.size, kernels.cone.WIDTH))
    is_faint = scipy.ndimage.maximum_filter(by_place, 3).ravel()  # Its rim may be fainter still.
    return corners[is_faint | (witnesses < max(_WITNESSES * len(shadow), 3))]


def _columns_reached(corners: Corners, size: int, projection: NDArray[np.float64]) -> Corners:
    """The start and the stop of each tile's widened shadow."""
    box = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [kernels.cone.WIDTH, kernels.cone.HEIGHT]
    points = np.minimum(corners[:, None] + box, size)
    scaled, depth = np.moveaxis(points @ projection[:, :2].T + projection[:, 2], -1, 0)
    low, high = np.floor((scaled / depth).min(axis=1)), np.ceil((scaled / depth).max(axis=1))
    return np.array([low - _SAFETY_COLUMNS, high + _SAFETY_COLUMNS + 1], np.int64)


def _sum_between(values: NDArray[np.generic], low: Corners, high: Corners) -> NDArray[np.float64]:
    """Along the last axis, for each pair of a start and a stop."""
    totals = np.insert(values.cumsum(axis=-1, dtype=np.float64), 0, 0, axis=-1)
    return totals[..., high] - totals[..., low]

"""The visual hull: which tiles of the grid the views show to be nothing but air."""

from collections.abc import Iterable

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import STRICT_SIGMAS
from distct.geometry import Floats
from distct.kernels.constants import TILE_SIDE
from distct.operators.packed import Packed, PerLane
from distct.operators.partition import Partition
from distct.operators.pillars import HEIGHT, WIDTH, tile_corners
from distct.operators.setup import Setup

Corners = NDArray[np.int64]

_SAFETY_COLUMNS = 4  # A tile's shadow is widened by this much.
_CLEAR_SHARE = 0.1  # This share of the views, and three at the least, must see through a tile.


def occupied_pixels(
    setup: Setup,
    sinogram: Packed,
    rows: int,
    noise: float,
    partition: Partition,
    weights: Packed | None,
) -> NDArray[np.bool_] | None:
    """(y, x): all tiles of a cone's grid but those that enough views see through, if any do.

    `sinogram` holds this rank's own `rows`, whose readings have the standard deviation `noise`.
    A column in which any of the `weights` is 0 may hide something, and sees through nothing.
    """
    corners, lanes = tile_corners(setup.grid.size), sinogram.shape[-1]
    shadow = np.zeros(sinogram.shape[::2], np.bool_)
    for group in sinogram.swapaxes(0, 1):
        shadow |= (group > STRICT_SIGMAS * noise).any(axis=-1)
    end_rows = [sinogram[:, row // lanes, :, row % lanes] for row in (0, rows - 1) if rows]
    by_rank = partition.gather((shadow, [end.max() > STRICT_SIGMAS * noise for end in end_rows]))
    shadow, ends = np.any([one for one, _ in by_rank], 0), [e for _, own in by_rank for e in own]
    # An object that leaves the detector's top or bottom may have regions that only some views see.
    if ends[0] or ends[-1] or not shadow.any():
        return None

    is_within = not shadow[:, [0, -1]].any()
    if weights is not None:
        shadow |= np.any(partition.gather((weights == 0).any(axis=(0, 1, 3))), axis=0)
    tile, size = (WIDTH, HEIGHT), setup.grid.size
    by_group = (view.sum(axis=-1) for view in sinogram)
    clear_views, scores = _seen_through(setup, corners, tile, shadow[:, None], is_within, by_group)
    least = STRICT_SIGMAS * noise * np.sqrt(lanes)
    is_faint = np.any(partition.gather((scores > least).any(axis=0)), 0)
    by_tile = _is_occupied(clear_views, is_faint[None], setup, tile).reshape(
        -1, ceil_div(size, WIDTH)
    )
    return by_tile.repeat(HEIGHT, 0).repeat(WIDTH, 1)[:size, :size]


def support_of_stack(
    setup: Setup, sinogram: Packed, noise: PerLane, weights: Packed | None
) -> Packed:
    """(tile, lane): 0 where enough views see through that tile of that slice, and else 1."""
    size, tile = setup.grid.size, (TILE_SIDE,) * 2
    corners = np.mgrid[: size : tile[1], : size : tile[0]].reshape(2, -1)[::-1].T
    is_dropped = np.broadcast_to(False if weights is None else weights == 0, sinogram.shape)
    shadow = (sinogram > STRICT_SIGMAS * noise) & ~is_dropped
    is_within = ~shadow[:, [0, -1]].any(axis=(0, 1))[:, None]
    # A slice in which no reading stands out is faint, or its noise is misjudged.
    is_unsure = ~shadow.any(axis=(0, 1)) & sinogram.any(axis=(0, 1))
    shadow, by_lane = (shadow | is_dropped).swapaxes(1, 2), sinogram.swapaxes(1, 2)
    clear_views, scores = _seen_through(setup, corners, tile, shadow, is_within, by_lane)
    is_faint = (scores > STRICT_SIGMAS * noise[:, None]) | is_unsure[:, None]
    return np.ascontiguousarray(_is_occupied(clear_views, is_faint, setup, tile).T, np.float32)


def _seen_through(
    setup: Setup,
    corners: Corners,
    tile: tuple[int, int],
    shadow: NDArray[np.bool_],
    is_within: NDArray[np.bool_] | bool,
    views: Iterable[Packed],
) -> tuple[Floats, Floats]:
    """How many views see through each tile, and their sum there over the root of its length.

    An object too faint for any one view still stands out in that sum. `shadow` is (view, problem,
    column), and each of the `views` is (problem or group, column).
    """
    clear_views = readings = sums = np.zeros(len(corners))
    projections, columns = setup.geometry.pixel_projections(setup.grid), shadow.shape[-1]
    for projection, dark, view in zip(projections, shadow, views, strict=True):
        low, high = _columns_reached(corners, tile, setup.grid.size, projection)
        # Past the detector's sides is more air, if no view shows the object running off them.
        is_clear = ((low >= 0) & (high <= columns)) | is_within
        low, high = low.clip(0, columns), high.clip(0, columns)
        is_clear = is_clear & (_sum_between(dark, low, high) == 0)
        clear_views, readings = clear_views + is_clear, readings + is_clear * (high - low)
        sums = sums + is_clear * _sum_between(view, low, high)
    return clear_views, sums / np.sqrt(np.maximum(readings, 1))


def _is_occupied(
    clear_views: Floats, is_faint: NDArray[np.bool_], setup: Setup, tile: tuple[int, int]
) -> NDArray[np.bool_]:
    """(problem, tile). A faint object's rim may be fainter still, so the tiles around it count."""
    by_place = is_faint.reshape(len(is_faint), -1, ceil_div(setup.grid.size, tile[0]))
    is_near = scipy.ndimage.maximum_filter(by_place, (1, 3, 3)).reshape(is_faint.shape)
    return is_near | (clear_views < max(_CLEAR_SHARE * setup.geometry.views, 3))


def _columns_reached(
    corners: Corners, tile: tuple[int, int], size: int, projection: Floats
) -> Corners:
    """The start and the stop of each tile's widened shadow."""
    points = np.minimum(corners[:, None] + np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * tile, size)
    scaled, depth = np.moveaxis(points @ projection[:, :2].T + projection[:, 2], -1, 0)
    low, high = np.floor((scaled / depth).min(axis=1)), np.ceil((scaled / depth).max(axis=1))
    return np.array([low - _SAFETY_COLUMNS, high + _SAFETY_COLUMNS + 1], np.int64)


def _sum_between(values: NDArray[np.generic], low: Corners, high: Corners) -> NDArray[np.float64]:
    """Along the last axis, for each pair of a start and a stop."""
    totals = np.insert(values.cumsum(axis=-1, dtype=np.float64), 0, 0, axis=-1)
    return totals[..., high] - totals[..., low]

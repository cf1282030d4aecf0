"""Some voxels of a cone's image, as the upright kernel takes them.

A *pillar* is a run of whole groups above one pixel, as (x, y, first group, stop group). Pillars are
listed tile by tile, so that neighbours in the list meet neighbouring columns of the detector.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.operators.packed import Active

Pillars: TypeAlias = NDArray[np.int32]

WIDTH, HEIGHT = 16, 8  # of a tile, in pixels
_WIDEST_GAP = 2  # groups. To compute so many costs less than to begin another pillar.


def tile_corners(size: int) -> NDArray[np.int64]:
    """The (left, top) of each tile of a slice."""
    tops, lefts = np.mgrid[:size:HEIGHT, :size:WIDTH]
    return np.column_stack([lefts.ravel(), tops.ravel()])


def bridged(active: Active) -> Active:
    """The same, with the short gaps between the pillars of a pixel filled in."""
    filled = active.copy()
    for gap in range(1, _WIDEST_GAP + 1):
        is_spanned = active[: -gap - 1] & active[gap + 1 :]
        for k in range(1, gap + 1):
            filled[k : k + len(is_spanned)] |= is_spanned
    return filled


def pillars_of(active: Active) -> Pillars:
    groups, size, _ = active.shape
    tiles, found = ceil_div(size, WIDTH), []
    for top in range(0, size, HEIGHT):
        rows = active[:, top : top + HEIGHT]
        padded = np.zeros((groups + 2, rows.shape[1], tiles * WIDTH), np.bool_)
        padded[1:-1, :, :size] = rows
        by_tile = (padded[1:] != padded[:-1]).reshape(groups + 1, -1, tiles, WIDTH)
        tile, y, x, ends = by_tile.transpose(2, 1, 3, 0).nonzero()
        columns = WIDTH * tile[::2] + x[::2], top + y[::2], ends[::2], ends[1::2]
        found.append(np.stack(columns, axis=1, dtype=np.int32))
    return np.concatenate(found)


def every_pillar(groups: int, size: int) -> Pillars:
    pillars = pillars_of(np.ones((1, size, size), np.bool_))
    pillars[:, 3] = groups
    return pillars


def within(pillars: Pillars, groups: range) -> Pillars:
    """What lies in those groups."""
    cut = pillars[(pillars[:, 2] < groups.stop) & (pillars[:, 3] > groups.start)]
    cut[:, 2:] = cut[:, 2:].clip(groups.start, groups.stop)
    return cut

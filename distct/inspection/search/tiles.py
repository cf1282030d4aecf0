"""Cut a block into tiles, which keeps the arrays small and leaves out what needs no work."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distct.arithmetic import ceil_div
from distct.inspection.indices import Indices, concatenated_ranges
from distct.inspection.search.blocks import Block
from distct.inspection.search.filters import Mask
from distct.inspection.search.runs import Box, VolumeShape, VoxelRuns

CELL = 8  # Where work is needed is noted for cubes of so many voxels a side.
ROWS = 128  # A tile has at most so many of its own.


class Tile(NamedTuple):
    """Two boxes of the volume: the tile's `own`, and the `whole` with a margin round that."""

    own: Box
    whole: Box

    @property
    def corner(self) -> tuple[int, ...]:
        return tuple(along.start for along in self.own)

    @property
    def inner(self) -> tuple[slice, ...]:
        """Where its own voxels lie in the whole."""
        return within(self.own, self.whole)


def within(box: Box, larger: Box) -> tuple[slice, ...]:
    pairs = zip(box, larger, strict=True)
    return tuple(slice(one.start - other.start, one.stop - other.start) for one, other in pairs)


def bounds(boxes: Sequence[Box]) -> Box:
    """The least box that holds them all."""
    z, y, x = (
        range(min(one.start for one in along), max(one.stop for one in along))
        for along in zip(*boxes, strict=True)
    )
    return z, y, x


def cells_of(shape: VolumeShape) -> tuple[int, ...]:
    return tuple(ceil_div(size, CELL) for size in shape)


def cells_holding(runs: VoxelRuns) -> Indices:
    """The numbers of the cells, in the order of `cells_of`, that have any of those voxels."""
    z, y, x = runs.origins
    firsts = np.ravel_multi_index((z // CELL, y // CELL, x // CELL), cells_of(runs.shape))
    return np.unique(concatenated_ranges(firsts, (x + runs.lengths - 1) // CELL - x // CELL + 1))


def tiles_of(block: Block, is_wanted: Mask, margin: int) -> Iterator[Tile]:
    """Tiles that cover the wanted cells, which are those of the block's own slices."""
    first = block.own.start // CELL
    for top in range(0, is_wanted.shape[1], ROWS // CELL):
        band = is_wanted[:, top : top + ROWS // CELL]
        columns = np.flatnonzero(band.any(axis=(0, 1)))
        gaps = np.flatnonzero(CELL * (np.diff(columns) - 1) > 4 * margin) + 1
        for some in np.split(columns, gaps) if len(columns) else ():
            z, y = np.nonzero(band[..., some].any(axis=2))
            cells = zip((z + first, y + top, some), (block.own, *block.box[1:]), strict=True)
            own = [_cut(CELL * at.min(), CELL * (at.max() + 1), along) for at, along in cells]
            whole = [
                _cut(a.start - margin, a.stop + margin, b)
                for a, b in zip(own, block.box, strict=True)
            ]
            yield Tile((own[0], own[1], own[2]), (whole[0], whole[1], whole[2]))


def own_cells(slices: range) -> slice:
    """Those along z that hold any of the slices."""
    return slice(slices.start // CELL, ceil_div(slices.stop, CELL))


def _cut(start: int, stop: int, limits: range) -> range:
    return range(max(int(start), limits.start), min(int(stop), limits.stop))

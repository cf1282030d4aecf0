"""The first pass over a volume: where its material, its hollows and its surface are."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distct.geometry import Floats
from distct.inspection.indices import Indices
from distct.inspection.search import points
from distct.inspection.search.blocks import Block
from distct.inspection.search.filters import Image, Mask, dilated, smoothed
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.marks import thresholds_of
from distct.inspection.search.points import Crossings
from distct.inspection.search.regions import BlockRegions
from distct.inspection.search.runs import VoxelRuns
from distct.inspection.search.sensitivity import Sensitivity
from distct.inspection.search.surroundings import air_cores
from distct.inspection.search.tiles import CELL, cells_holding, own_cells, tiles_of, within

SHADES = 0.3, 0.5, 0.85  # The shares of material at which a shape is kept, to compare it.
# A penalty sharpens edges to less than this blur, but not thin slots and fins. So in so sharp a
# volume, only what outlasts a smoothing is sure to show in another.
_SHARP = 0.7


class SegmentedBlock(NamedTuple):
    """What a block holds.

    Attributes:
        bodies: The material.
        hollows: For each of the part's materials, what is lighter and enclosed by it.
        suspects: The enclosed regions of each threshold or, with none, each material's air cores.
        shades: The voxels above the lowest of `SHADES` and those above the highest, if wanted.
        doubtful: The numbers of the volume's cells that may hold a flaw.
    """

    bodies: list[BlockRegions]
    hollows: list[list[BlockRegions]]
    suspects: list[list[BlockRegions]]
    shades: list[VoxelRuns]
    crossings: Crossings
    doubtful: Indices

    @property
    def specks(self) -> int:
        return sum(len(one.runs) for pieces in self.suspects for one in pieces)


@dataclass(frozen=True)
class Segmenter:
    """The surface is sampled on every `stride`th line. The rest is as in `Examiner`."""

    greys: GreyScale
    contrast: float | None
    caution: float
    stride: int
    spacing: Floats
    keeps_shades: bool

    @property
    def margin(self) -> int:
        return self.greys.margin + max(points.MARGIN, self.greys.reach + 5)

    def __call__(self, block: Block) -> SegmentedBlock:
        def regions(mask: Mask, *, enclosed: bool = True) -> list[BlockRegions]:
            return BlockRegions.of(mask, block.own, block.shape, enclosed=enclosed)

        mu, own = block.load(), (block.own, *block.box[1:])
        each = Sensitivity.of_each(self.greys, self.caution)  # The last bounds the part.
        is_air, cores = (np.ones((len(each), *map(len, own)), bool) for _ in range(2))
        shades, crossings = [list[VoxelRuns]() for _ in SHADES[::2] if self.keeps_shades], []
        doubtful = [np.empty(0, np.intp)]
        for tile in tiles_of(block, self._holds_material(mu, block), self.margin):
            values, at = (
                self.greys.cleaned(mu[within(tile.whole, block.box)]),
                within(tile.own, own),
            )
            for k, sensitivity in enumerate(each):
                shares = sensitivity.layer.shares(values, tile.whole)
                smooth, own_cores = smoothed(shares), air_cores(shares)
                is_air[k][at], cores[k][at] = shares[tile.inner] <= 0.5, own_cores[tile.inner]
                if self.contrast is None:
                    suspects = sensitivity.suspects(shares, smooth, own_cores, self.greys.reach)
                    runs = VoxelRuns.of(suspects[tile.inner], tile.corner, block.shape)
                    doubtful.append(cells_holding(runs))
            for found, level in zip(shades, SHADES[::2], strict=False):
                found.append(VoxelRuns.of(shares[tile.inner] > level, tile.corner, block.shape))
            detail = smooth if self.greys.blur < _SHARP else shares
            crossings.append(
                Crossings.of(shares, detail, tile, block.shape, self.stride, self.spacing)
            )

        masks: Iterable[Mask] = cores
        if self.contrast is not None:
            bare = self.greys.without_fixture(mu)[block.inner]
            masks = (one.passed_by(bare) for one in thresholds_of(self.greys, self.contrast))
        return SegmentedBlock(
            regions(~is_air[-1], enclosed=False),
            list(map(regions, is_air)),
            list(map(regions, masks)),
            [VoxelRuns.joined(found, block.shape) for found in shades],
            Crossings.joined(crossings),
            np.concatenate(doubtful),
        )

    def _holds_material(self, mu: Image, block: Block) -> Mask:
        """For each cell of the block's own slices, whether any voxel near it may not be air."""
        is_filled = mu.max(axis=0) > SHADES[0] / 2 * self.greys.layers[0].material.level
        for axis in (0, 1):
            is_filled = np.logical_or.reduceat(
                is_filled, range(0, is_filled.shape[axis], CELL), axis
            )
        cells = own_cells(block.own)
        return dilated(np.tile(is_filled, (cells.stop - cells.start, 1, 1)))

"""The first pass over a volume: where its material, its hollows and its surface are."""

from dataclasses import dataclass
from typing import NamedTuple

from distct.geometry import Floats
from distct.inspection.search import points
from distct.inspection.search.blocks import Block
from distct.inspection.search.filters import Mask, smoothed
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.marking import air_cores
from distct.inspection.search.marks import thresholds_of
from distct.inspection.search.points import Crossings
from distct.inspection.search.regions import BlockRegions
from distct.inspection.search.runs import VoxelRuns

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
    """

    bodies: list[BlockRegions]
    hollows: list[list[BlockRegions]]
    suspects: list[list[BlockRegions]]
    shades: list[VoxelRuns]
    crossings: Crossings

    @property
    def specks(self) -> int:
        return sum(len(one.runs) for pieces in self.suspects or self.hollows for one in pieces)


@dataclass(frozen=True)
class Segmenter:
    """The surface is sampled on every `stride`th line."""

    greys: GreyScale
    contrast: float | None
    stride: int
    spacing: Floats
    keeps_shades: bool

    @property
    def margin(self) -> int:
        return self.greys.margin + points.MARGIN

    def __call__(self, block: Block) -> SegmentedBlock:
        def regions(mask: Mask, *, enclosed: bool = True) -> list[BlockRegions]:
            return BlockRegions.of(mask[block.inner], block.own, block.shape, enclosed=enclosed)

        mu, suspects, hollows = block.load(), [], []
        if self.contrast is not None:
            bare = self.greys.without_fixture(mu)
            suspects = [
                regions(one.passed_by(bare)) for one in thresholds_of(self.greys, self.contrast)
            ]
            del bare
        mu = self.greys.cleaned(mu)
        for layer in reversed(
            self.greys.layers
        ):  # The last is the lightest, which bounds the part.
            shares = layer.shares(mu, block.box)
            hollows.append(regions(shares <= 0.5))
            if self.contrast is None:
                suspects.append(regions(air_cores(shares)))
        corner, levels = (block.own.start, 0, 0), SHADES[::2] if self.keeps_shades else ()
        detail = smoothed(shares) if self.keeps_shades and self.greys.blur < _SHARP else shares
        return SegmentedBlock(
            regions(shares > 0.5, enclosed=False),
            hollows,
            suspects,
            [VoxelRuns.of(shares[block.inner] > level, corner, block.shape) for level in levels],
            Crossings.of(shares, detail, block, self.stride, self.spacing),
        )

"""The voxels that were marked as flaws of one kind in one material."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from distct.inspection.indices import Indices
from distct.inspection.search.filters import Image, Mask
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.regions import Regions
from distct.inspection.search.runs import VoxelRuns


class Threshold(NamedTuple):
    """What a voxel must pass at least to be a `kind` of flaw in the material of `level`."""

    kind: str
    level: float
    value: float

    @property
    def sign(self) -> int:
        return -1 if self.kind == "void" else 1

    def passed_by(self, mu: Image) -> Mask:
        return mu < self.value if self.kind == "void" else mu > self.value


def thresholds_of(greys: GreyScale, contrast: float) -> list[Threshold]:
    """Of each kind, the one that the most voxels pass comes first."""
    levels = [layer.material.level for layer in greys.layers]
    voids = [Threshold("void", level, (1 - contrast) * level) for level in reversed(levels)]
    return voids + [Threshold("inclusion", level, (1 + contrast) * level) for level in levels]


@dataclass(frozen=True)
class Marks:
    """The regions that pass a threshold.

    Attributes:
        skin: Voxels near the regions whose grey is the surface's doing, and so is not measured.
        mouths: The keys of the regions' voxels that are open to the air outside.
        is_by_noise: Whether they were marked from the noise. A void is then sized by its missing
            material, and not by the room that it takes.
    """

    threshold: Threshold
    regions: Regions
    skin: VoxelRuns
    mouths: Indices
    is_by_noise: bool = False

    @property
    def are_open(self) -> Mask:
        return np.isin(np.arange(len(self.regions)), self.regions.holding(self.mouths))

    def near(self, slices: range) -> Self:
        """What it takes to measure those slices."""
        regions, skin = self.regions.near(slices), self.skin[self.skin.within(slices)]
        return replace(self, regions=regions, skin=skin, mouths=self.mouths[:0])

    def only(self, is_kept: Mask) -> Self:
        return replace(self, regions=self.regions.only(is_kept))

"""How far a voxel must differ from its material to be a flaw's."""

from typing import NamedTuple

from distct.inspection.search.filters import Image, Mask, dilated
from distct.inspection.search.greys import GreyScale, Layer
from distct.inspection.search.surroundings import Surroundings

SIGNIFICANT = 6  # deviations of the noise
# A penalty leaves little noise, but faint errors of its own. So a difference must also pass these
# shares of the level: in a voxel itself, and after smoothing.
FLOORS = {"void": (0.4, 0.1), "inclusion": (0.6, 0.2)}
EMPTY = 0.5  # What is darker than this after smoothing is a void, however noisy the volume.
DENSE = 1.0  # A dense insert exceeds the level by this share.
_CAUTION_IN_INSERTS = 3


class Sensitivity(NamedTuple):
    """How faint a flaw is marked in one material. `caution` scales the `FLOORS`."""

    layer: Layer
    caution: float

    @classmethod
    def of_each(cls, greys: GreyScale, caution: float) -> list["Sensitivity"]:
        """From the densest material. An insert's grey is less sure than that about it."""
        most = max(one.material.samples for one in greys.layers)
        return [
            cls(
                one,
                caution
                * (_CAUTION_IN_INSERTS if one.lighter and one.material.samples < most else 1),
            )
            for one in reversed(greys.layers)
        ]

    def floors(self, kind: str) -> list[float]:
        return [self.caution * floor for floor in FLOORS[kind]]

    def least(self, kind: str) -> list[float]:
        """No difference under these counts anywhere: a voxel's own, and the smoothed one."""
        usual = (SIGNIFICANT * float(noise.values.min()) for noise in self.layer.noise)
        return [min(max(pair), EMPTY) for pair in zip(self.floors(kind), usual, strict=True)]

    def suspects(self, shares: Image, smooth: Image, cores: Mask, reach: int) -> Mask:
        """All voxels that could be significant, found at a fraction of the cost of knowing."""
        is_air, (void, inclusion) = shares <= 0.5, map(self.least, FLOORS)
        around = Surroundings.of(is_air, dilated(cores), None, reach)
        is_odd = (shares < 1 - void[0]) | (smooth < 1 - 0.9 * void[1]) | ~around.interior
        is_odd |= (shares > 1 + inclusion[0]) | (smooth > 1 + 0.7 * inclusion[1])
        return (around.middle & is_odd) | (is_air & ~around.outer) | (shares > 1 + DENSE)

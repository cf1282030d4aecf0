"""Where the voxels of a box lie with respect to the air."""

from typing import NamedTuple, Self

import numpy as np

from distct.inspection.search.filters import Image, Mask, dilated, eroded, with_face_neighbours

AIR = 0.35  # of the material's level


def air_cores(shares: Image) -> Mask:
    """The air that is wide enough to be sure of. No crack or thin skin lets it through."""
    return eroded(shares < AIR)


class Surroundings(NamedTuple):
    """Whatever is lighter than the material counts as air.

    Attributes:
        outer: The air outside, up to the surface and into the corners, but not deep in narrow gaps.
        cavity: The same inside.
        interior: Where the outer air's blur does not reach.
        middle: That, and the middle of walls that are too thin to have an interior.
    """

    outer: Mask
    cavity: Mask
    interior: Mask
    middle: Mask

    @classmethod
    def of(cls, is_air: Mask, outer: Mask, cavity: Mask | None, reach: int) -> Self:
        """`outer` and `cavity` are the wide air of either kind. The blur reaches so many voxels."""
        for _ in range(2):
            if cavity is not None:
                cavity = cavity | (with_face_neighbours(cavity) & is_air & ~outer)
            grown = with_face_neighbours(outer) & is_air
            outer = outer | (grown if cavity is None else grown & ~cavity)
        near, depth = outer, (~outer).view(np.uint8)
        for step in range(reach):
            near = dilated(near) if step % 2 else with_face_neighbours(near)
            depth += ~near
        middle = (depth == dilated(depth)) & ~outer
        return cls(
            outer, np.zeros_like(outer) if cavity is None else cavity & ~outer, ~near, middle
        )

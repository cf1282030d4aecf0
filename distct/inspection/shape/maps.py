"""A measure at points of a surface, in few enough of them for a page to draw."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats

_MOST_POINTS = 150_000
_PLACE, _VALUE, _GAP = slice(0, 3), 6, 7


class SurfaceMap(NamedTuple):
    """`points` is (point, 8): x, y, z, the normal, the value, and the gap between points there."""

    points: NDArray[np.float32]

    @classmethod
    def of(cls, places: Floats, normals: Floats, values: Floats, gap: float) -> Self:
        return cls(np.column_stack([places, normals, values, np.full(len(values), gap)]))

    @classmethod
    def joined(cls, maps: Sequence["SurfaceMap"], *, worst_is_least: bool = False) -> Self:
        """Where there are too many points, the worst of each small cube stays."""
        points = np.vstack([np.empty((0, _GAP + 1)), *(one.points for one in maps)], dtype="f4")
        if len(points) <= _MOST_POINTS:
            return cls(points)
        side = points[:, _GAP].max() * np.sqrt(1.5 * len(points) / _MOST_POINTS)
        points = points[np.argsort(abs(points[:, _VALUE]))[:: 1 if worst_is_least else -1]]
        cells = ((points[:, _PLACE] - points[:, _PLACE].min(axis=0)) / side).astype(np.intp).T
        keys = np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1)
        points = points[np.unique(keys, return_index=True)[1]]
        points[:, _GAP] = side
        return cls(points)

    @property
    def places(self) -> NDArray[np.float32]:
        return self.points[:, _PLACE]

    @property
    def values(self) -> NDArray[np.float32]:
        return self.points[:, _VALUE]

    @property
    def gap(self) -> float:
        return float(self.points[:, _GAP].max())


class SurfaceMaps(NamedTuple):
    """The deviations on the parts' surface and on the reference's, and the walls' thickness."""

    part: SurfaceMap
    reference: SurfaceMap
    walls: SurfaceMap

    @property
    def deviations(self) -> SurfaceMap:
        return SurfaceMap(np.vstack([self.part.points, self.reference.points]))

"""Fill spare lanes with turned copies of a slice, where the views repeat every quarter turn.

The view 90 degrees on sees what this view sees of the image turned back by 90 degrees.
"""

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Trajectory
from distct.operators import packed
from distct.operators.matrix import Matrix, Views

Stack = NDArray[np.generic]

FEW_SLICES = range(1, packed.WIDTHS[-1] // 4 + 1)


class QuarterTurns:
    """Applies a matrix to a few slices through the views of one quarter turn."""

    def __init__(self, matrix: Matrix, turns: int) -> None:
        self.matrix, self.turns = matrix, turns
        self.views: Views = matrix.all_views[: len(matrix.all_views) // turns]

    @classmethod
    def of(cls, matrix: Matrix, geometry: Trajectory) -> "QuarterTurns | None":
        """The shortcut for this matrix, or None if its views don't repeat every quarter turn."""
        for turns in (4, 2) if geometry.orbit else ():
            if geometry.views % turns == 0:
                steps = np.diff(geometry.angles_deg.reshape(turns, -1), axis=0)
                repeats = np.allclose(steps, 90, rtol=0, atol=1e-9)
                if repeats and (found := cls(matrix, turns)).is_exact():
                    return found
        return None

    def is_exact(self) -> bool:
        """Whether the shortcut projects a random image as the whole matrix does.

        It does not where rays run along the edges of pixels, since such rays count to one side.
        """
        image = np.random.default_rng(0).standard_normal(self.matrix.image_shape(1), np.float32)
        expected = self.matrix.forward(image)[..., 0]
        found = self.forward(image[None, ..., 0])[0]
        return bool(abs(found - expected).max() <= 1e-5 * abs(expected).max())

    def forward(self, volume: Stack) -> NDArray[np.float32]:
        """Project (z, y, x) to (row, view, column)."""
        copies = np.stack([np.rot90(volume, -k, (1, 2)) for k in range(self.turns)], axis=1)
        lanes = self.matrix.forward(packed.pack(copies.reshape(-1, *volume.shape[1:])), self.views)
        quarters = np.empty((len(volume) * self.turns, *lanes.shape[:-1]), np.float32)
        return packed.unpack(lanes, quarters).reshape(len(volume), -1, lanes.shape[1])

    def adjoint(self, rows: Stack) -> NDArray[np.float32]:
        """Back-project (row, view, column) to (z, y, x)."""
        quarters = rows.reshape(-1, len(self.views), rows.shape[-1])
        lanes = self.matrix.adjoint(packed.pack(quarters), self.views)
        copies = packed.unpack(lanes, np.empty((len(quarters), *lanes.shape[:-1]), np.float32))
        return np.sum([np.rot90(copies[k :: self.turns], k, (1, 2)) for k in range(self.turns)], 0)

"""Objects given as pixels."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Grid


@dataclass(frozen=True, eq=False)
class Picture:
    """One slice, or a stack of them, that fills the grid."""

    slices: NDArray[np.float32]  # (z, y, x), square

    @property
    def side(self) -> int:
        """The pixels along a slice's side."""
        return int(self.slices.shape[-1])

    def draw(self, grid: Grid, index: int = 0) -> NDArray[np.float32]:
        """Slice `index` on `grid`, each pixel being the mean of the picture over its area.

        An index beyond the stack gives the nearest slice.
        """
        side = self.side
        edges = np.arange(grid.size + 1)[:, None] * side / grid.size
        shares = np.diff((edges - np.arange(side)).clip(0, 1), axis=0) * grid.size / side
        return (shares @ self.slices.take(index, 0, mode="clip") @ shares.T).astype(np.float32)


def textured_casting(side: int = 1024) -> Picture:
    """A casting with smooth gradients, a grainy half and an insert: what TV likes least."""
    grid = Grid(side, 2 / side)
    x, y = grid.x, grid.y[:, None]
    white = np.random.default_rng(1).normal(size=(side, side))
    grain = scipy.ndimage.gaussian_filter(white, side / 80)
    hot_spot = np.exp(-((x + 0.3) ** 2 + (y - 0.2) ** 2) / 0.05)
    body = 0.5 + 0.25 * x + 0.3 * hot_spot + 0.08 * grain / grain.std() * (y < 0)
    insert = 0.2 * (np.hypot(x - 0.4, y - 0.2) < 0.14)
    return Picture((body * (np.hypot(x / 0.85, y / 0.7) < 1) + insert)[None].astype(np.float32))

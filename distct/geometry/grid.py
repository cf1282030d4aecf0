"""The square of pixels that a slice is reconstructed on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError


@dataclass(frozen=True)
class Grid:
    """`size` x `size` pixels of `pixel_size` mm, centred on the axis of rotation."""

    size: int
    pixel_size: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count("size", self.size, checks.MAX_GRID_SIZE))
        object.__setattr__(self, "pixel_size", checks.positive("pixel_size", self.pixel_size))

    def resized(self, size: int | None, pixel_size: float | None) -> "Grid":
        """A size alone keeps the pixel, and a pixel size alone keeps the width."""
        pixel = self.pixel_size if pixel_size is None else checks.positive("pixel_size", pixel_size)
        if size is None and self.width / pixel > checks.MAX_GRID_SIZE + 0.5:
            raise InputError(
                f"A pixel size of {pixel:g} takes {self.width / pixel:,.0f} pixels to span the "
                f"scan's width of {self.width:g}, and the most is {checks.MAX_GRID_SIZE:,}. Choose "
                "larger pixels, or give a size to keep only the middle."
            )
        return Grid(max(round(self.width / pixel), 1) if size is None else size, pixel)

    @property
    def width(self) -> float:
        return self.size * self.pixel_size

    @property
    def x(self) -> NDArray[np.float64]:
        """The centre of each image column, in mm."""
        return (np.arange(self.size) - (self.size - 1) / 2) * self.pixel_size

    @property
    def y(self) -> NDArray[np.float64]:
        """The centre of each image row, in mm. Row 0 is at the top."""
        return self.x[::-1].copy()

"""The pixels of a slice, and the voxels of a volume."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError


@dataclass(frozen=True)
class Grid:
    """The square of pixels that each slice has, centred on the axis of rotation.

    Args:
        size: How many pixels lie along a side.
        pixel_size: A pixel's width in mm.
    """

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
        """The length of a side, in mm."""
        return self.size * self.pixel_size

    @property
    def x(self) -> NDArray[np.float64]:
        """The centre of each image column, in mm."""
        return (np.arange(self.size) - (self.size - 1) / 2) * self.pixel_size

    @property
    def y(self) -> NDArray[np.float64]:
        """The centre of each image row, in mm. Row 0 is at the top."""
        return self.x[::-1].copy()


@dataclass(frozen=True)
class VoxelGrid:
    """A grid with its z axis.

    Attributes:
        plane: The pixels of each slice.
        slices: The slices, numbered like the scan's rows. A cone may have spare rows around them.
        z: The centre of each slice.
        slice_spacing: The distance between slices.
        length_unit: "mm", or "pixel" where the scan states no lengths.
    """

    plane: Grid
    slices: range
    z: NDArray[np.float64]
    slice_spacing: float
    length_unit: str

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), self.plane.size, self.plane.size

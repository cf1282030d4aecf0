"""The pixels of a slice, and the voxels of a volume."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.arithmetic import ceil_div
from distct.errors import InputError
from distct.geometry.region import Region
from distct.identity import GRID


@dataclass(frozen=True)
class Grid:
    """The square of pixels that each slice has, centred on the axis of rotation.

    Args:
        size: How many pixels lie along a side.
        pixel_size: A pixel's width in mm.
        slices: For a cone: how many cubic voxels lie along z, centred on z = 0. By default a circle
            has a slice for each row, and other trajectories have the slices that their views see.
    """

    size: int
    pixel_size: float = 1.0
    slices: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count("size", self.size, checks.MAX_GRID_SIZE))
        object.__setattr__(self, "pixel_size", checks.positive("pixel_size", self.pixel_size))
        if self.slices is not None:
            object.__setattr__(
                self, "slices", checks.count("slices", self.slices, checks.MAX_SLICES)
            )

    def to_dict(self) -> dict[str, Any]:
        """The arguments that were given, fit for JSON."""
        return GRID.stored(self)

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{k}={value!r}' for k, value in self.to_dict().items())})"

    def resized(self, size: int | None, pixel_size: float | None) -> "Grid":
        """A size alone keeps the pixel, and a pixel size alone keeps the width and the height."""
        pixel = self.pixel_size if pixel_size is None else checks.positive("pixel_size", pixel_size)
        if size is None and self.width / pixel > checks.MAX_GRID_SIZE + 0.5:
            raise InputError(
                f"A pixel size of {pixel:g} takes {self.width / pixel:,.0f} pixels to span the "
                f"scan's width of {self.width:g}, and the most is {checks.MAX_GRID_SIZE:,}. Choose "
                "larger pixels, or give a size to keep only the middle."
            )
        slices = self.slices and max(round(self.slices * self.pixel_size / pixel), 1)
        return Grid(max(round(self.width / pixel), 1) if size is None else size, pixel, slices)

    def coarser(self) -> "Grid":
        """The same slices, with half as many pixels a side."""
        size = ceil_div(self.size, 2)
        pixel = self.width / size
        return (
            Grid(size, pixel)
            if self.slices is None
            else _FlatGrid(size, pixel, self.slices, self.voxel_height)
        )

    @property
    def voxel_height(self) -> float:
        """In mm, if `slices` is given."""
        return self.pixel_size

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


@dataclass(frozen=True, repr=False)
class _FlatGrid(Grid):
    """A grid whose voxels are wider than they are high."""

    voxel_height: float = 1.0


@dataclass(frozen=True)
class VoxelGrid:
    """A grid with its z axis.

    Attributes:
        plane: The pixels of each slice.
        slices: The slices' numbers. Where they follow the scan's rows, a cone may have spare rows.
        z: The centre of each slice.
        slice_spacing: The distance between slices.
        length_unit: "mm", or "pixel" where the scan states no lengths.
        window: The image rows and columns that are kept.
    """

    plane: Grid
    slices: range
    z: NDArray[np.float64]
    slice_spacing: float
    length_unit: str
    window: tuple[slice, slice] = field(default_factory=lambda: (slice(None), slice(None)))

    @property
    def y(self) -> NDArray[np.float64]:
        return self.plane.y[self.window[0]]

    @property
    def x(self) -> NDArray[np.float64]:
        return self.plane.x[self.window[1]]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), len(self.y), len(self.x)

    def cropped_to(self, region: Region) -> "VoxelGrid":
        """The voxels whose centres lie in that box."""
        kept = []
        axes = self.plane.x, self.plane.y, self.z
        for name, (low, high), centres in zip("xyz", region, axes, strict=True):
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            if not len(inside := np.flatnonzero((centres >= low) & (centres <= high))):
                raise InputError(
                    f"The region holds no voxel: along {name}, the volume's lie from "
                    f"{centres.min():.4g} to {centres.max():.4g} {self.length_unit}."
                )
            kept.append(slice(int(inside[0]), int(inside[-1]) + 1))
        x, y, z = kept
        return replace(self, slices=self.slices[z], z=self.z[z], window=(y, x))

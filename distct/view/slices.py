"""A volume's planes as a report shows them: a pixel for each voxel, and a scale bar."""

import math
from dataclasses import dataclass

import xarray as xr

from distct.constants import FIGURE_SIDE, THUMBNAIL_SIDE
from distct.io.store.flaws import voxel_index
from distct.view.png import grey_png_url

CLOSE_UP_REACH = 12  # A close-up reaches at least so many voxels from its flaw's middle.


@dataclass(frozen=True)
class SliceFigure:
    """A picture to scale. Its sizes are in the page's pixels.

    Attributes:
        bar, bar_label: The scale bar's length, and what it stands for.
        ring: The left, top and width of a ring round a flaw, if there is one.
    """

    caption: str
    source: str
    width: float
    height: float
    bar: float
    bar_label: str
    ring: tuple[float, float, float] | None = None


class SliceFigures:
    """Pictures of one volume, from black at `low` to white at `high`."""

    def __init__(self, volume: xr.Dataset, low: float, high: float) -> None:
        self.mu, self.low, self.high = volume["mu"], low, high
        self.voxel = dict(zip("zyx", volume.attrs["voxel_size"], strict=True))
        self.unit = "mm" if volume.attrs["length_unit"] == "mm" else "px"

    def middle(self, plane: xr.DataArray, normal: str) -> SliceFigure:
        """`plane`, which is the middle one across the axis `normal`."""
        position = float(self.mu[normal][self.mu.sizes[normal] // 2])
        down, across = plane.dims
        caption = (
            f"{normal} = {position:.4g} {self.unit}; {across} runs to the right, and {down} up"
        )
        zoom = max(FIGURE_SIDE // max(self.mu.shape), 1)
        # No voxel is lost where the slices lie closer than the pixels.
        return self._figure(caption, plane, zoom / min(self.voxel[str(dim)] for dim in plane.dims))

    def close_up(self, flaw: xr.Dataset, number: int) -> SliceFigure:
        """The slice through one flaw's middle, with a ring round it."""
        z, y, x = (float(voxel_index(self.mu[axis].values, flaw[axis].values)) for axis in "zyx")
        diameter = float(flaw["diameter"])
        reach = max(math.ceil(1.5 * diameter / self.voxel["x"]), CLOSE_UP_REACH)
        rows, columns = (slice(max(round(k) - reach, 0), round(k) + reach + 1) for k in (y, x))
        zoom = THUMBNAIL_SIDE / (2 * reach + 1)
        ring = (1.4 * diameter / self.voxel["x"] + 4) * zoom
        left, top = (
            (k - span.start + 0.5) * zoom - ring / 2 for k, span in [(x, columns), (y, rows)]
        )
        caption = f"{number}: {flaw['kind'].item()}, {diameter:.3g} {self.unit}"
        plane = self.mu[round(z), rows, columns]
        return self._figure(caption, plane, zoom / self.voxel["x"], (left, top, ring))

    def _figure(
        self,
        caption: str,
        plane: xr.DataArray,
        pixels_per_unit: float,
        ring: tuple[float, float, float] | None = None,
    ) -> SliceFigure:
        down, across = map(str, plane.dims)
        upright = plane.sortby(down, ascending=False).sortby(across).values
        height, width = (plane.sizes[dim] * self.voxel[dim] for dim in (down, across))
        power = 10.0 ** math.floor(math.log10(width / 3))
        bar = power * max(times for times in (1, 2, 5) if times == 1 or times * power <= width / 3)
        source = grey_png_url(upright, self.low, self.high, largest=max(upright.shape))
        width, height, bar_pixels = (pixels_per_unit * length for length in (width, height, bar))
        return SliceFigure(caption, source, width, height, bar_pixels, f"{bar:g} {self.unit}", ring)

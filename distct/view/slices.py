"""A volume's planes as the pages show them: upright, with a scale bar, and a ring round a flaw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from distct.arithmetic import ceil_div
from distct.constants import FIGURE_SIDE, THUMBNAIL_SIDE
from distct.inspection.checks import Check
from distct.sampling import downsampled
from distct.view.flaw_wording import Flaw, kind_in_words, reach_of, size_in_words, unit_of
from distct.view.png import grey_png_url

_CLOSE_UP_REACH = 12  # A close-up reaches at least so many voxels from its flaw's middle.
_LEAST_RING = 0.08  # of a picture's width


def ring_of(flaw: Flaw, voxel: float) -> float:
    """The diameter of the ring that marks it on every page."""
    return max(1.4 * flaw["diameter"], 1.1 * reach_of(flaw)) + 4 * voxel


@dataclass(frozen=True)
class SliceFigure:
    """A picture to scale.

    Attributes:
        width, height: In the page's pixels.
        bar, bar_label: The scale bar's share of the width, and what it stands for.
        ring: In shares too: from the left and the top to the middle of a flaw, and its ring's size.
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
        self.unit = unit_of(volume.attrs)

    def middle(self, plane: xr.DataArray, normal: str) -> SliceFigure:
        """`plane`, which is the middle one across the axis `normal`, with every voxel."""
        position = float(self.mu[normal][self.mu.sizes[normal] // 2])
        down, across = map(str, plane.dims)
        caption = (
            f"{normal} = {position:.4g} {self.unit}; {across} runs to the right, and {down} up"
        )
        # No voxel is lost where the slices lie closer than the pixels.
        zoom = max(FIGURE_SIDE // max(self.mu.shape), 1) / min(self.voxel[down], self.voxel[across])
        return self._figure(caption, plane, zoom * plane.sizes[across] * self.voxel[across])

    def thumbnail(self, flaw: Flaw | None) -> SliceFigure:
        """The whole slice through a flaw, or else the middle one."""
        plane = self._slice_at(flaw) if flaw else self.mu[len(self.mu) // 2]
        caption = f"z = {float(plane['z']):.4g} {self.unit}"
        joined = ceil_div(max(plane.shape), THUMBNAIL_SIDE)
        return self._ringed(self._figure(caption, plane, THUMBNAIL_SIDE, joined), plane, flaw)

    def close_up(self, flaw: Flaw, checks: Sequence[Check]) -> SliceFigure:
        """The slice through one flaw's middle, with a ring round it."""
        pixel, voxel = self.voxel["x"], max(self.voxel.values())
        reach = max(math.ceil(0.8 * ring_of(flaw, pixel) / pixel), _CLOSE_UP_REACH)
        nearest = {axis: int(abs(self.mu[axis].values - flaw[axis]).argmin()) for axis in "yx"}
        box = {axis: slice(max(k - reach, 0), k + reach + 1) for axis, k in nearest.items()}
        plane, number = (
            self._slice_at(flaw).isel(box),
            f"{flaw['flaw']}: " if "flaw" in flaw else "",
        )
        kind, size = kind_in_words(flaw, voxel), size_in_words(flaw, voxel, self.unit, checks)
        return self._ringed(
            self._figure(f"{number}{kind}, {size}", plane, THUMBNAIL_SIDE), plane, flaw
        )

    def _slice_at(self, flaw: Flaw) -> xr.DataArray:
        return self.mu[int(abs(self.mu["z"].values - flaw["z"]).argmin())]

    def _ringed(self, figure: SliceFigure, plane: xr.DataArray, flaw: Flaw | None) -> SliceFigure:
        if flaw is None:
            return figure
        width, height = (plane.sizes[axis] * self.voxel[axis] for axis in "xy")
        right, up = (flaw[axis] - float(plane[axis].mean()) for axis in "xy")
        side = max(ring_of(flaw, self.voxel["x"]) / width, _LEAST_RING)
        return replace(figure, ring=(0.5 + right / width, 0.5 - up / height, side))

    def _figure(
        self, caption: str, plane: xr.DataArray, pixels: float, joined: int = 1
    ) -> SliceFigure:
        """It is so many `pixels` wide. Voxels are `joined`, as thinning could skip a flaw."""
        down, across = map(str, plane.dims)
        plane = plane.compute(scheduler="synchronous")  # Not by a batch's busy workers.
        upright = plane.sortby(down, ascending=False).sortby(across).values
        height, width = (plane.sizes[dim] * self.voxel[dim] for dim in (down, across))
        power = 10.0 ** math.floor(math.log10(width / 3))
        bar = power * max(times for times in (1, 2, 5) if times == 1 or times * power <= width / 3)
        image = downsampled(upright, joined, 0, 1)
        source = grey_png_url(image, self.low, self.high, largest=max(image.shape))
        label = f"{bar:g} {self.unit}"
        return SliceFigure(caption, source, pixels, pixels * height / width, bar / width, label)

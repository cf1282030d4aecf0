"""Filtered back projection: weigh the rays, filter each view, smear it over the image."""

import math

import numpy as np
import scipy.fft

from distct import kernels
from distct.geometry import CircularBeam, Grid
from distct.geometry.beams import Floats
from distct.geometry.coverage import ray_weights
from distct.operators import filters, slab
from distct.operators.slab import Slab

# Views are filtered a few at a time, so that the work stays in cache.
_FILTER_BYTES = 2**19


class RampFilter:
    """Weighs and filters views, and carries them on over all the columns that the grid needs.

    With `cut_off`, an object that reaches the detector's ends is taken to go on past them.
    """

    def __init__(
        self, geometry: CircularBeam, grid: Grid, name: filters.FilterName, *, cut_off: bool
    ) -> None:
        self.span, self.cameras = _columns_needed(geometry, grid)
        self.margin = geometry.columns // 3 * cut_off
        weights = ray_weights(geometry) * np.cos(geometry.fan_angles()) / geometry.ray_spacing
        self.weights = weights.astype(np.float32)[..., None]
        longest_lag = max(self.span.stop, geometry.columns - self.span.start) + self.margin
        self.length = scipy.fft.next_fast_len(2 * longest_lag, real=True)
        columns_a_pixel = grid.pixel_size / geometry.ray_spacing
        self.response = filters.ramp_response(self.length, name, columns_a_pixel)[:, None]

    def apply(self, views: slice, sinogram: Slab, out: Slab) -> None:
        """`sinogram` and `out` hold those views alone."""
        weights, wanted = self.weights[views], (np.array(self.span) + self.margin) % self.length
        batch = max(_FILTER_BYTES // (4 * self.length * sinogram.shape[-1]), 1)
        for first in range(0, len(sinogram), batch):
            part = slice(first, first + batch)
            weighted = filters.continued(sinogram[part] * weights[part], self.margin)
            spectrum = scipy.fft.rfft(weighted, self.length, axis=1)
            spectrum *= self.response
            out[part] = scipy.fft.irfft(spectrum, self.length, axis=1)[:, wanted]


def fbp(
    geometry: CircularBeam,
    grid: Grid,
    sinogram: Slab,
    name: filters.FilterName,
    *,
    cut_off: bool = True,
) -> Slab:
    ramp = RampFilter(geometry, grid, name, cut_off=cut_off)
    filtered = slab.zeros(geometry.views, len(ramp.span), sinogram.shape[-1])
    ramp.apply(slice(None), sinogram, filtered)
    return _backproject(ramp.cameras, grid, filtered, squared=True)


def _columns_needed(geometry: CircularBeam, grid: Grid) -> tuple[range, Floats]:
    """The columns that the grid projects to, and the cameras that count from the first of them."""
    low, high = geometry.shadow(grid)
    first = max(math.floor(low), -2 * geometry.columns)
    cameras = geometry.pixel_cameras(grid)
    cameras[:, 0] -= first * cameras[:, 1]
    return range(first, max(min(math.ceil(high), 3 * geometry.columns), first + 1) + 1), cameras


def _backproject(cameras: Floats, grid: Grid, filtered: Slab, *, squared: bool) -> Slab:
    """Sum the views, over each pixel's relative depth or its square."""
    image, columns = slab.zeros(grid.size, grid.size, filtered.shape[-1]), filtered.shape[1]
    kernels.backproject.backproject(cameras, squared, filtered, columns, image, grid.size)
    return image


def direct(geometry: CircularBeam, grid: Grid, sinogram: Slab) -> Slab:
    """The inverse Radon transform as a plain sum over differences, with no Fourier transform."""
    (span, cameras), margin = _columns_needed(geometry, grid), geometry.columns // 3 + 1
    weights, spacing = ray_weights(geometry), geometry.ray_spacing
    midpoints = np.arange(0.5 - margin, geometry.columns + margin - 1, dtype=np.float64)
    kernel = 1 / (2 * np.pi**2 * spacing * (np.array(span)[:, None] - midpoints))
    # The classical form needs every ray of a view to count alike. Where they don't, the
    # weights and the obliquity go inside the derivative, and the depth is squared.
    classical = bool((weights == weights[:, :1]).all())
    if classical:
        kernel /= np.cos(geometry.fan_angles(midpoints))
    else:
        weights = weights * np.cos(geometry.fan_angles())
    weighted = filters.continued(sinogram * weights.astype(np.float32)[..., None], margin)

    filtered = slab.zeros(geometry.views, len(span), sinogram.shape[-1])
    for lane in range(sinogram.shape[-1]):
        filtered[..., lane] = np.diff(weighted[..., lane].astype(np.float64)) @ kernel.T
    return _backproject(cameras, grid, filtered, squared=not classical)

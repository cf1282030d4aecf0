"""Filtered back projection: weigh the rays, filter each view, smear it over the image."""

import math

import numpy as np
import scipy.fft

from distct import kernels
from distct.geometry import CircularBeam, Floats, Grid
from distct.geometry.coverage import redundancy_weights
from distct.operators import filters, packed
from distct.operators.packed import Packed

_MARGIN_DIVISOR = 3  # A truncated view is extrapolated by a third of its width on each side.


class RampFilter:
    """Weighs and filters views, and carries them on over all the columns that the grid needs.

    With `truncated`, an object that reaches the detector's ends is taken to go on past them.
    `weights` are those of the (view, column) rays, in place of a fan's own.
    """

    def __init__(
        self,
        geometry: CircularBeam,
        grid: Grid,
        name: filters.FilterName,
        *,
        truncated: bool,
        weights: Floats | None = None,
    ) -> None:
        self.span, self.projections = _columns_needed(geometry, grid)
        self.margin = geometry.columns // _MARGIN_DIVISOR * truncated
        if weights is None:
            cosines = np.cos(geometry.fan_angles())
            weights = redundancy_weights(geometry) * cosines / geometry.ray_spacing
        self.weights = weights.astype(np.float32)[..., None]
        longest_lag = max(self.span.stop, geometry.columns - self.span.start) + self.margin
        self.length = scipy.fft.next_fast_len(2 * longest_lag, real=True)
        columns_per_pixel = grid.pixel_size / geometry.ray_spacing
        self.response = filters.ramp_response(self.length, name, columns_per_pixel)[:, None]

    def apply(self, views: slice, sinogram: Packed, out: Packed) -> None:
        """`sinogram` and `out` hold those views alone."""
        weights, wanted = self.weights[views], (np.array(self.span) + self.margin) % self.length
        batch = max(filters.BATCH_BYTES // (4 * self.length * sinogram.shape[-1]), 1)
        for first in range(0, len(sinogram), batch):
            piece = slice(first, first + batch)
            weighted = filters.extrapolate_edges(sinogram[piece] * weights[piece], self.margin)
            spectrum = scipy.fft.rfft(weighted, self.length, axis=1)
            spectrum *= self.response
            out[piece] = scipy.fft.irfft(spectrum, self.length, axis=1)[:, wanted]


def fbp(
    geometry: CircularBeam,
    grid: Grid,
    sinogram: Packed,
    name: filters.FilterName,
    *,
    truncated: bool = True,
) -> Packed:
    ramp = RampFilter(geometry, grid, name, truncated=truncated)
    filtered = packed.zeros(geometry.views, len(ramp.span), sinogram.shape[-1])
    ramp.apply(slice(None), sinogram, filtered)
    return _backproject(ramp.projections, grid, filtered, squared=True)


def _columns_needed(geometry: CircularBeam, grid: Grid) -> tuple[range, Floats]:
    """The columns that the grid projects to, and projection matrices that count from those."""
    low, high = geometry.shadow(grid)
    first = max(math.floor(low), -2 * geometry.columns)
    projections = geometry.pixel_projections(grid)
    projections[:, 0] -= first * projections[:, 1]
    return range(first, max(min(math.ceil(high), 3 * geometry.columns), first + 1) + 1), projections


def _backproject(projections: Floats, grid: Grid, filtered: Packed, *, squared: bool) -> Packed:
    """Sum the views, over each pixel's relative depth or its square."""
    image, columns = packed.zeros(grid.size, grid.size, filtered.shape[-1]), filtered.shape[1]
    kernels.backproject.backproject(projections, squared, filtered, columns, image, grid.size)
    return image


def direct(geometry: CircularBeam, grid: Grid, sinogram: Packed) -> Packed:
    """The inverse Radon transform as a plain sum over differences, with no Fourier transform."""
    span, projections = _columns_needed(geometry, grid)
    margin = geometry.columns // _MARGIN_DIVISOR + 1
    weights, spacing = redundancy_weights(geometry), geometry.ray_spacing
    midpoints = np.arange(0.5 - margin, geometry.columns + margin - 1, dtype=np.float64)
    kernel = 1 / (2 * np.pi**2 * spacing * (np.array(span)[:, None] - midpoints))
    # The classical form needs every ray of a view to count alike. Where they don't, the
    # weights and the obliquity go inside the derivative, and the depth is squared.
    classical = bool((weights == weights[:, :1]).all())
    if classical:
        kernel /= np.cos(geometry.fan_angles(midpoints))
    else:
        weights = weights * np.cos(geometry.fan_angles())
    weighted = filters.extrapolate_edges(sinogram * weights.astype(np.float32)[..., None], margin)

    filtered = packed.zeros(geometry.views, len(span), sinogram.shape[-1])
    for lane in range(sinogram.shape[-1]):
        filtered[..., lane] = np.diff(weighted[..., lane].astype(np.float64)) @ kernel.T
    return _backproject(projections, grid, filtered, squared=not classical)

"""Filtered back projection: weigh the rays, filter each view, smear it over the image."""

import math

import numpy as np
import scipy.fft

from distct import kernels
from distct.geometry import CircularBeam, Grid
from distct.geometry.coverage import ray_weights
from distct.operators import filters, slab
from distct.operators.slab import Slab

# Views are filtered a few at a time, so that the work stays in cache.
_FILTER_BYTES = 2**19


def fbp(
    geometry: CircularBeam,
    grid: Grid,
    sinogram: Slab,
    name: filters.FilterName,
    *,
    cut_off: bool = True,
) -> Slab:
    """With `cut_off`, an object that reaches the detector's ends is taken to go on past them."""
    span = columns_needed(geometry, grid)
    filtered = ramp_filtered(geometry, grid, sinogram, name, span, geometry.columns // 3 * cut_off)
    return backproject(geometry, grid, filtered, span, squared=True)


def columns_needed(geometry: CircularBeam, grid: Grid) -> range:
    """The columns that the grid projects to. Filtered views go on past the detector's ends."""
    low, high = geometry.shadow(grid)
    first = max(math.floor(low), -2 * geometry.columns)
    return range(first, max(min(math.ceil(high), 3 * geometry.columns), first + 1) + 1)


def ramp_filtered(
    geometry: CircularBeam,
    grid: Grid,
    sinogram: Slab,
    name: filters.FilterName,
    span: range,
    margin: int,
) -> Slab:
    weights = ray_weights(geometry) * np.cos(geometry.fan_angles()) / geometry.ray_spacing
    weights32 = weights.astype(np.float32)[..., None]
    longest_lag = max(span.stop, geometry.columns - span.start) + margin
    length = scipy.fft.next_fast_len(2 * longest_lag, real=True)
    response = filters.ramp_response(length, name, grid.pixel_size / geometry.ray_spacing)
    wanted = (np.array(span) + margin) % length

    filtered = slab.zeros(geometry.views, len(span), sinogram.shape[-1])
    batch = max(_FILTER_BYTES // (4 * length * sinogram.shape[-1]), 1)
    for first in range(0, geometry.views, batch):
        views = slice(first, first + batch)
        weighted = filters.continued(sinogram[views] * weights32[views], margin)
        spectrum = scipy.fft.rfft(weighted, length, axis=1)
        spectrum *= response[:, None]
        filtered[views] = scipy.fft.irfft(spectrum, length, axis=1)[:, wanted]
    return filtered


def backproject(
    geometry: CircularBeam, grid: Grid, filtered: Slab, span: range, *, squared: bool
) -> Slab:
    """Sum views that hold the columns `span`, over each pixel's relative depth or its square."""
    cameras = geometry.pixel_cameras(grid)
    cameras[:, 0] -= span.start * cameras[:, 1]
    image = slab.zeros(grid.size, grid.size, filtered.shape[-1])
    kernels.backproject.backproject(cameras, squared, filtered, len(span), image, grid.size)
    return image


def direct(geometry: CircularBeam, grid: Grid, sinogram: Slab) -> Slab:
    """The inverse Radon transform as a plain sum over differences, with no Fourier transform."""
    span, margin = columns_needed(geometry, grid), geometry.columns // 3 + 1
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
    return backproject(geometry, grid, filtered, span, squared=not classical)

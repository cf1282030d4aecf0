"""What a sinogram says about its own noise and scale, lane by lane."""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.operators import packed
from distct.operators.packed import Packed, PerLane

MAD_TO_SIGMA = 1.4826
_MOST_VIEWS, _BANDS = 64, 16  # More views are steadier; narrower bands avoid more detail.
_AIR_OFFSET = 0.02  # Ends that read more than this share of the highest reading see the object.


def _second_differences(sinogram: Packed) -> NDArray[np.float64]:
    """Second differences along the columns of some views, as (lane, view, column).

    They remove smooth signal, and are scaled so that white noise keeps its deviation.
    """
    sample = sinogram[:: ceil_div(len(sinogram), _MOST_VIEWS)]
    if sample.shape[1] < 3:
        return np.zeros((sample.shape[-1], 1, 1))
    return np.diff(np.ascontiguousarray(sample.transpose(2, 0, 1), np.float64), 2) / np.sqrt(6)


def noise_level(sinogram: Packed) -> PerLane:
    """The standard deviation of a reading, from the bands of columns with the least detail."""
    power = np.square(_second_differences(sinogram)).mean(axis=1)
    bands = np.array_split(power, min(_BANDS, power.shape[1]), axis=1)
    return np.sqrt(np.quantile([band.mean(axis=1) for band in bands], 0.2, axis=0))


def roughness(sinogram: Packed) -> PerLane:
    """The standard deviation of noise and of detail too fine to model. A median ignores edges."""
    lanes = np.abs(_second_differences(sinogram))
    # Simulated or clipped air is exactly flat, and says nothing about the object.
    return MAD_TO_SIGMA * np.array([np.median(d[d > 0]) if d.any() else 0.0 for d in lanes])


def noise_in_shadow(sinogram: NDArray[np.float32]) -> float:
    """`roughness`, of only the readings that go well into the object. Columns are the last axis."""
    bends = abs(np.diff(sinogram.astype(np.float64), 2)) / np.sqrt(6)
    usual = np.square(sinogram, dtype=np.float64).sum() / (abs(sinogram).sum() or 1)
    inside = bends[sinogram[..., 1:-1] > usual / 2]
    return float(MAD_TO_SIGMA * np.median(inside)) if inside.size else 0.0


def typical_mu(sinogram: Packed, ray_spacing: float) -> PerLane:
    """The object's usual attenuation: the mean reading in its shadow, over the shadow's width."""
    mass = packed.dot(abs(sinogram), np.ones((*sinogram.shape[:-1], 1), np.float32))
    reading = packed.ratio(packed.dot(sinogram, sinogram), mass)
    return packed.ratio(reading**2 * len(sinogram), mass * ray_spacing)


def typical_mu_sums(sinogram: Packed, ray_spacing: float) -> PerLane:
    """Two sums whose ratio is the `typical_mu` of each row of each view, weighted by its matter."""
    sums = np.zeros((2, sinogram.shape[-1]))
    for view in sinogram:
        mass = abs(view).sum(axis=-2, dtype=np.float64)
        reading = packed.ratio(np.square(view).sum(axis=-2, dtype=np.float64), mass)
        sums += (reading**2).sum(axis=0) / ray_spacing, mass.sum(axis=0)
    return sums


def reads_zero(sinogram: Packed) -> NDArray[np.bool_]:
    """The rays that read no more than air does, within its noise."""
    level, spread = _air(sinogram)
    return sinogram <= level + 3 * spread


def passes_clear(sinogram: Packed) -> NDArray[np.bool_]:
    """The rays that surely miss the object.

    Noise can hide a ray that grazes it, so in noisy data both neighbours must read as air too.
    """
    level, spread = _air(sinogram)
    low = sinogram <= level + 1.5 * spread
    flanked = scipy.ndimage.minimum_filter1d(low, 3, axis=1, mode="nearest")
    return np.where(spread > 0, flanked, low)


def _air(sinogram: Packed) -> NDArray[np.float32]:
    """What air reads in each lane, and its deviation.

    The deviation comes from the readings below that level, which the object can't have caused.
    """
    found = []
    for lane in np.moveaxis(sinogram, -1, 0):
        # Air reads a little off zero where the flat was off, which the detector's ends reveal.
        level = float(min(np.median(lane[:, 0]), np.median(lane[:, -1])))
        level = level if level < _AIR_OFFSET * lane.max() else 0.0
        below = lane[lane < level]
        found.append((level, MAD_TO_SIGMA * np.median(level - below) if below.size else 0))
    return np.array(found, np.float32).T

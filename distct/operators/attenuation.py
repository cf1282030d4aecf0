"""The object's usual attenuation, as a sinogram shows it, lane by lane."""

import numpy as np

from distct.operators import packed
from distct.operators.packed import Packed, PerLane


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

"""Smoothed total variation."""

import numpy as np

from distct import kernels
from distct.operators import slab
from distct.operators.slab import PerLane, Slab

_LEAST_TAU = 1e-18


def huber_tv(image: Slab, tau: PerLane, *, isotropic: bool = True) -> tuple[PerLane, Slab]:
    """The sum of huber(|grad x|) over the pixels, and its gradient."""
    *_, rows, columns, width = image.shape
    row_values, gradient = slab.zeros(*image.shape[:-2], width), slab.zeros(*image.shape)
    taus = slab.per_lane(np.maximum(tau, _LEAST_TAU), image)
    for plane in np.ndindex(image.shape[:-3]):
        above, results = slab.zeros(columns, width), (row_values[plane], gradient[plane])
        kernels.variation.huber(image[plane], rows, columns, taus, isotropic, above, *results)
    return slab.total(row_values), gradient


def tv_direction(image: Slab, scale: PerLane, *, isotropic: bool = True) -> Slab:
    """TV's gradient, smoothed only far below `scale`."""
    return huber_tv(image, 1e-4 * scale, isotropic=isotropic)[1]


def descend(image: Slab, direction: Slab, length: PerLane) -> None:
    """Move against `direction`, so that the pixel that changes most changes by `length`."""
    slab.combine(1, image, -slab.ratio(length, slab.peak(direction)), direction, (0, np.inf), image)

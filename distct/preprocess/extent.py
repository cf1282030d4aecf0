"""Whether the object reaches past the grid.

An iterative method must put all the attenuation that it sees somewhere. If part of the object
lies outside the grid, that part piles up along the border as a bright halo.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.geometry import CircularBeam, Grid
from distct.geometry.coverage import is_half_field
from distct.preprocess.axis import reaches_ends

_OBJECT = 0.1  # of the highest reading
_BEYOND_DETECTOR = 1.5  # how much wider than the detector a cut-off object is taken to be


def grid_holding_object(
    sinograms: NDArray[Any], geometry: CircularBeam, grid: Grid, *, may_be_cut_off: bool
) -> Grid:
    """`grid`, with whole pixels added all round if the object needs them."""
    offsets = np.arange(geometry.columns) - geometry.axis_column
    fan = geometry.fan_angles()
    distance = abs(offsets) * geometry.ray_spacing * np.cos(fan)
    turn = np.deg2rad(geometry.angles_deg)[:, None] - fan
    misses = distance > grid.width / 2 * (abs(np.cos(turn)) + abs(np.sin(turn)))
    noise = np.median(abs(np.diff(sinograms))) if geometry.columns > 1 else 0
    shadow = (sinograms > max(_OBJECT * np.quantile(sinograms, 0.99), 6 * noise)).any(axis=1)

    radius = 0.0
    if (shadow & misses).sum() > max(0.01 * misses.sum(), 8):
        radius = 1.05 * distance[shadow.mean(axis=0) > 0.01].max(initial=0)
    ends = reaches_ends(sinograms)
    cut_off = ends[int(distance[-1] > distance[0])] if is_half_field(geometry) else any(ends)
    if cut_off and (may_be_cut_off or radius):
        radius = _BEYOND_DETECTOR * distance.max()
    if geometry.convergence:
        radius = min(radius, 0.68 / geometry.convergence)  # Its corners must miss the source.
    margin = max(math.ceil((radius - grid.width / 2) / grid.pixel_size), 0)
    return Grid(grid.size + 2 * margin, grid.pixel_size)

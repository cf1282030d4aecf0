"""Whether the object reaches past the grid.

An iterative method must put all the attenuation that it sees somewhere. If part of the object
lies outside the grid, that part piles up along the border as a bright halo.
"""

import math
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.calibration.symmetry import off_the_ends, reaches_ends
from distct.geometry import CircularBeam, Grid
from distct.geometry.coverage import arc_of, is_half_field

_OBJECT = 0.1  # of the highest reading
_BEYOND_DETECTOR = 1.5  # at most, how much wider than the detector an object is taken to be


def grid_holding_object(
    sinograms: NDArray[Any], geometry: CircularBeam, grid: Grid, *, may_be_truncated: bool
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
    truncated = ends[int(distance[-1] > distance[0])] if is_half_field(geometry) else any(ends)
    if truncated and (may_be_truncated or radius):
        radius = _overhang(sinograms, geometry) * distance.max()
    if geometry.inverse_source_distance:
        radius = min(
            radius, 0.68 / geometry.inverse_source_distance
        )  # Its corners must miss the source.
    margin = max(math.ceil((radius - grid.width / 2) / grid.pixel_size), 0)
    return Grid(grid.size + 2 * margin, grid.pixel_size)


def _overhang(sinograms: NDArray[Any], geometry: CircularBeam) -> float:
    """The object's radius over the detector's.

    A point that is 1 / cos(a) as far out stays off one end while the table turns by 2a.
    """
    arc = arc_of(geometry.angles_deg)
    if not arc.closed or is_half_field(geometry):
        return _BEYOND_DETECTOR
    order, longest = np.argsort(arc.positions), 0
    for end in off_the_ends(sinograms):
        spells, _ = scipy.ndimage.label(np.tile(end.any(axis=1)[order], 2))
        longest = max(longest, np.bincount(spells)[1:].max(initial=0))
    half_turn = min(np.pi * (longest + 1) / geometry.views, 1)
    return float(min(1.05 / np.cos(half_turn), _BEYOND_DETECTOR))

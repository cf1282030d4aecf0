"""A detector turned a little in its own plane, so that the axis leans across the columns."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import ConeBeam
from distct.preprocess import axis

_LEAST_SHIFT = 0.3  # columns: the search for the axis is no finer


def blur(geometry: ConeBeam, roll_deg: float) -> float:
    """How many columns the axis is off, in the row furthest from the source's plane."""
    furthest = max(abs(geometry.plane_row), abs(geometry.rows - 1 - geometry.plane_row))
    return furthest * abs(_columns_a_row(geometry, roll_deg))


def confirmed_sign(
    sinograms: Mapping[int, NDArray[np.float32]], geometry: ConeBeam, roll_deg: float
) -> int:
    """1 if the axis leans by that much towards higher columns, -1 if away, else 0."""
    fullest, centers = max((values.std() for values in sinograms.values()), default=0), {}
    for row, values in sinograms.items():
        if values.std() > 0.3 * fullest:
            found = axis.find_center(values[:, None].astype(np.float64), geometry)
            if found.center is not None and not found.doubt:
                centers[row] = found.center
    expected = _columns_a_row(geometry, roll_deg)
    if len(centers) < 3 or np.ptp(list(centers)) * expected < _LEAST_SHIFT:
        return 0
    slope = np.polyfit(list(centers), list(centers.values()), 1)[0]
    return int(np.sign(slope)) if abs(abs(slope) / expected - 1) < 0.4 else 0


def rows_needed(geometry: ConeBeam, roll_deg: float, rows: range) -> range:
    reach = math.ceil(geometry.columns * abs(_rows_a_column(geometry, roll_deg))) + 1
    return range(max(rows.start - reach, 0), min(rows.stop + reach, geometry.rows))


def undone(
    sinogram: NDArray[np.float32], geometry: ConeBeam, roll_deg: float, rows: range
) -> NDArray[np.float32]:
    """Those rows of an upright detector, from the `rows_needed` of the rolled one."""
    row, column = np.meshgrid(rows, range(geometry.columns), indexing="ij")
    places = [
        row
        - (column - geometry.axis_column) * _rows_a_column(geometry, roll_deg)
        - rows_needed(geometry, roll_deg, rows).start,
        column + (row - geometry.plane_row) * _columns_a_row(geometry, roll_deg),
    ]
    return np.stack(
        [scipy.ndimage.map_coordinates(view, places, order=1, mode="nearest") for view in sinogram]
    )


def _columns_a_row(geometry: ConeBeam, roll_deg: float) -> float:
    return math.tan(math.radians(roll_deg)) * geometry.slice_spacing / geometry.ray_spacing


def _rows_a_column(geometry: ConeBeam, roll_deg: float) -> float:
    return math.tan(math.radians(roll_deg)) * geometry.ray_spacing / geometry.slice_spacing

"""A detector turned a little in its own plane, so that the axis leans across the columns."""

import math

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from distct.geometry import ConeBeam
from distct.geometry.beams import Floats

_COARSE_COLUMNS = 256
_CLEARLY_LESS = 0.8


def blur(geometry: ConeBeam, roll_deg: float) -> float:
    """How many columns the axis is off, in the row furthest from the source's plane."""
    furthest = max(abs(geometry.plane_row), abs(geometry.rows - 1 - geometry.plane_row))
    return furthest * abs(_columns_a_row(geometry, roll_deg))


def confirmed_sign(mean_view: Floats, geometry: ConeBeam, roll_deg: float) -> int:
    """1 if the axis leans by that much towards higher columns, -1 if away, else 0.

    The mean view of a whole turn is its own mirror image about the axis, whatever the object.
    """
    step = max(geometry.columns // _COARSE_COLUMNS, 1)
    smooth = scipy.ndimage.gaussian_filter(mean_view, step, mode="nearest")
    edge = min(geometry.axis_column, geometry.columns - 1 - geometry.axis_column)
    row, aside = np.mgrid[
        : geometry.rows : step, 0 : max(edge - blur(geometry, roll_deg), 2) : step
    ]

    def asymmetry(shift: float, roll: float) -> float:
        sides = (geometry.axis_column + shift + side * aside for side in (-1, 1))
        left, right = (
            scipy.ndimage.map_coordinates(smooth, _rolled(geometry, roll, row, c), mode="nearest")
            for c in sides
        )
        # Slopes, since the beam itself is seldom even.
        return float(np.linalg.norm(np.diff(left - right)))

    reach = 1 + blur(geometry, roll_deg)
    least = {
        sign: scipy.optimize.minimize_scalar(
            asymmetry, bounds=(-reach, reach), args=(sign * roll_deg,), options={"xatol": 0.02}
        ).fun
        for sign in (-1, 0, 1)
    }
    best, second = sorted(least, key=least.__getitem__)[:2]
    return best if least[best] < _CLEARLY_LESS * least[second] else 0


def rows_needed(geometry: ConeBeam, roll_deg: float, rows: range) -> range:
    reach = math.ceil(geometry.columns * abs(_rows_a_column(geometry, roll_deg))) + 1
    return range(max(rows.start - reach, 0), min(rows.stop + reach, geometry.rows))


def undone(
    sinogram: NDArray[np.float32], geometry: ConeBeam, roll_deg: float, rows: range
) -> NDArray[np.float32]:
    """Those rows of an upright detector, from the `rows_needed` of the rolled one."""
    upright = np.meshgrid(rows, range(geometry.columns), indexing="ij")
    places = _rolled(geometry, roll_deg, *upright)
    places[0] -= rows_needed(geometry, roll_deg, rows).start
    return np.stack(
        [scipy.ndimage.map_coordinates(view, places, order=1, mode="nearest") for view in sinogram]
    )


def _rolled(geometry: ConeBeam, roll_deg: float, row: Floats, column: Floats) -> list[Floats]:
    """Where these places of an upright detector lie on the rolled one."""
    return [
        row - (column - geometry.axis_column) * _rows_a_column(geometry, roll_deg),
        column + (row - geometry.plane_row) * _columns_a_row(geometry, roll_deg),
    ]


def _columns_a_row(geometry: ConeBeam, roll_deg: float) -> float:
    return math.tan(math.radians(roll_deg)) * geometry.slice_spacing / geometry.ray_spacing


def _rows_a_column(geometry: ConeBeam, roll_deg: float) -> float:
    return math.tan(math.radians(roll_deg)) * geometry.ray_spacing / geometry.slice_spacing

"""Undo a roll: a detector turned a little in its own plane, so that the axis leans across it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import ConeBeam, Floats
from distct.preprocess.correction import Correction


@dataclass(frozen=True)
class RolledDetector(Correction):
    """Resamples the rolled detector's views onto an upright one."""

    geometry: ConeBeam
    roll_deg: float

    @property
    def identity(self) -> float:
        return self.roll_deg

    @property
    def blur(self) -> float:
        """How many columns the axis is off, in the row furthest from the midplane."""
        cone = self.geometry
        return max(abs(cone.plane_row), abs(cone.rows - 1 - cone.plane_row)) * abs(self._slopes[0])

    def rows_needed(self, rows: range) -> range:
        reach = math.ceil(self.geometry.columns * abs(self._slopes[1])) + 1
        return range(max(rows.start - reach, 0), min(rows.stop + reach, self.geometry.rows))

    def apply(self, sinogram: NDArray[np.float32], rows: range) -> NDArray[np.float32]:
        places = self.places_of(*np.meshgrid(rows, range(self.geometry.columns), indexing="ij"))
        places[0] -= self.rows_needed(rows).start
        resample = scipy.ndimage.map_coordinates
        return np.stack([resample(view, places, order=1, mode="nearest") for view in sinogram])

    def places_of(self, row: Floats, column: Floats) -> list[Floats]:
        """The [row, column] on the rolled detector of these places on an upright one."""
        columns_a_row, rows_a_column = self._slopes
        return [
            row - (column - self.geometry.axis_column) * rows_a_column,
            column + (row - self.geometry.plane_row) * columns_a_row,
        ]

    @property
    def _slopes(self) -> tuple[float, float]:
        """How many columns the axis moves for each row, and rows a level line for each column."""
        tangent, cone = math.tan(math.radians(self.roll_deg)), self.geometry
        height, width = cone.row_spacing, cone.ray_spacing
        return tangent * height / width, tangent * width / height

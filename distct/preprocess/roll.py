"""Undo a roll: a detector turned a little in its own plane, so that the axis leans across it."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Floats, Sampling
from distct.preprocess.correction import Correction

_SPLINE_REACH = 6  # rows. A cubic spline takes next to nothing from further away.


@dataclass(frozen=True)
class RolledDetector(Correction):
    """Resamples the rolled detector's views onto an upright one.

    Attributes:
        shape: The detector's rows and columns.
        pivot: The row and the column that stay in place.
        aspect: A pixel's height over its width.
        roll_deg: How far the axis leans towards higher columns as the rows grow.
        is_cubic: Whether to use cubic splines, which blur far less than straight lines do.
    """

    shape: tuple[int, int]
    pivot: tuple[float, float]
    aspect: float
    roll_deg: float
    is_cubic: bool = False

    @property
    def identity(self) -> object:
        return ("cubic", self.roll_deg) if self.is_cubic else self.roll_deg

    @property
    def blur(self) -> float:
        """How many columns the axis is off, in the row furthest from the pivot."""
        furthest = max(abs(self.pivot[0]), abs(self.shape[0] - 1 - self.pivot[0]))
        return furthest * abs(self._slopes[0])

    def sampled(self, rows: Sampling, columns: Sampling) -> Self:
        """The same detector, cropped or binned."""
        row, column = self.pivot
        pivot = (row - rows.first) / rows.step, (column - columns.first) / columns.step
        aspect = self.aspect * rows.step / columns.step
        return replace(self, shape=(rows.number, columns.number), pivot=pivot, aspect=aspect)

    def rows_needed(self, rows: range) -> range:
        reach = math.ceil(self.shape[1] * abs(self._slopes[1])) + 1
        if self.is_cubic:
            reach += _SPLINE_REACH + math.ceil(self.shape[0] * (1 - self._scale))
        return range(max(rows.start - reach, 0), min(rows.stop + reach, self.shape[0]))

    def apply(self, sinogram: NDArray[np.float32], rows: range) -> NDArray[np.float32]:
        places = self.places_of(*np.meshgrid(rows, range(self.shape[1]), indexing="ij"))
        places[0] -= self.rows_needed(rows).start
        resample, order = scipy.ndimage.map_coordinates, 3 if self.is_cubic else 1
        return np.stack([resample(view, places, order=order, mode="nearest") for view in sinogram])

    def moved(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        places = self.places_of(*np.indices(self.shape, np.float64))
        return np.asarray(scipy.ndimage.map_coordinates(mask, places, order=0, mode="nearest"))

    def places_of(self, row: Floats, column: Floats) -> list[Floats]:
        """The [row, column] on the rolled detector of these places on an upright one."""
        (columns_per_row, rows_per_column), shrinking = self._slopes, 1 - self._scale
        up, aside = row - self.pivot[0], column - self.pivot[1]
        return [
            row - aside * rows_per_column - up * shrinking,
            column + up * columns_per_row - aside * shrinking,
        ]

    @property
    def _scale(self) -> float:
        """The first release's straight lines served small rolls, and so left the cosine out."""
        return math.cos(math.radians(self.roll_deg)) if self.is_cubic else 1.0

    @property
    def _slopes(self) -> tuple[float, float]:
        """How many columns the axis moves for each row, and rows a level line for each column."""
        slope = math.tan(math.radians(self.roll_deg)) * self._scale
        return slope * self.aspect, slope / self.aspect

"""Undo a drift along the axis, by moving each view up or down."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.preprocess.correction import Correction

_REACH = 4  # rows on either side, from which a reading is interpolated


@dataclass(frozen=True)
class RowShifts(Correction):
    """Resamples the views with Lanczos's kernel, which hardly blurs them.

    Attributes:
        rows: How many rows the detector has.
        shifts: For each view, by how many rows its image lies too high.
    """

    rows: int
    shifts: tuple[float, ...]

    @property
    def identity(self) -> object:
        return "row shifts", self.shifts

    def for_views(self, views: NDArray[np.intp]) -> Self:
        return replace(self, shifts=tuple(self.shifts[view] for view in views))

    def rows_needed(self, rows: range) -> range:
        reach = math.ceil(max(map(abs, self.shifts))) + _REACH
        return range(max(rows.start - reach, 0), min(rows.stop + reach, self.rows))

    def apply(self, sinogram: NDArray[np.float32], rows: range) -> NDArray[np.float32]:
        made = np.zeros((len(sinogram), len(rows), sinogram.shape[2]), np.float32)
        own = np.array(rows) - self.rows_needed(rows).start
        for view, moved, shift in zip(sinogram, made, self.shifts, strict=True):
            taps = math.floor(shift) + np.arange(1 - _REACH, _REACH + 1)
            weights = np.sinc(taps - shift) * np.sinc((taps - shift) / _REACH)
            for tap, weight in zip(taps, (weights / weights.sum()).tolist(), strict=True):
                moved += weight * view.take(own + tap, axis=0, mode="clip")
        return made

    def moved(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """A pixel is masked if it comes from a masked one in any view."""
        shifts = np.unique(np.round(self.shifts))
        masks = [scipy.ndimage.shift(mask, (-by, 0), order=0, mode="nearest") for by in shifts]
        return np.asarray(np.any(masks, axis=0))

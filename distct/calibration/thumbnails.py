"""Small copies of whole views, which is all that most findings about the geometry need."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.geometry import Sampling, Trajectory
from distct.io.row_reader import RowReader
from distct.preprocess.roll import RolledDetector

_MOST_VIEWS, _MOST_COLUMNS, _MOST_ROWS = 64, 256, 384  # So the work does not grow with the scan.
_ROWS_OF_A_STACK = 64  # They are picked and not joined, since each is a sinogram of its own.
_READINGS_AT_ONCE = 2**24


@dataclass(frozen=True)
class Thumbnails:
    """The line integrals of some views, in fewer pixels.

    Attributes:
        values: (view, row, column).
        views: Their numbers in the scan.
        rows: Where their rows lie among the scan's.
        columns: The same for their columns.
    """

    values: NDArray[np.float32]
    views: NDArray[np.intp]
    rows: Sampling
    columns: Sampling

    @classmethod
    def read(cls, reader: RowReader, batch: int = 0) -> Self:
        """One of the scan's `batches_of` views. Stripes stay in, as removing them takes an axis."""
        count, rows, columns = reader.raw.frames.shape
        views = np.arange(batch, count, batches_of(reader.raw.geometry))
        reader, step = reader.with_views(views), ceil_div(columns, _MOST_COLUMNS)
        if not reader.raw.geometry.crosses_slices:
            stride = ceil_div(rows, _ROWS_OF_A_STACK)
            kept = Sampling((rows - 1) % stride // 2, stride, ceil_div(rows, stride))
            values = _joined(reader.thinned(1, slice(int(kept.first), rows, stride)), 1, step)
            return cls(values, views, kept, _wider(Sampling(0, 1, columns), step))
        step = max(step, ceil_div(rows, _MOST_ROWS))
        joined = min(step, rows)
        height = max(_READINGS_AT_ONCE // (len(views) * columns * joined), 1) * joined
        blocks = (reader.thinned(1, slice(k, k + height)) for k in range(0, rows, height))
        values = np.concatenate([_joined(block, joined, step) for block in blocks], axis=1)
        places = _wider(Sampling(0, 1, rows), joined), _wider(Sampling(0, 1, columns), step)
        return cls(values, views, *places)

    def geometry(self, whole: Trajectory) -> Trajectory:
        """Their part of the whole scan's geometry."""
        return whole[self.views].with_columns(self.columns).with_rows(self.rows)

    def unrolled(self, detector: RolledDetector) -> Self:
        """As an upright detector would have recorded them."""
        if not detector.roll_deg:
            return self
        own = detector.sampled(self.rows, self.columns)
        return replace(self, values=own.apply(self.values, range(self.rows.number)))

    def linearised(self, polynomial: tuple[float, ...]) -> Self:
        """With y replaced by the polynomial that has those coefficients of y, y^2 and so on."""
        terms = np.array([0, *(polynomial or (1,))], np.float32)
        return replace(self, values=np.polynomial.polynomial.polyval(self.values, terms))

    def binned(self, rows: int, columns: int) -> Self:
        """With so many rows and columns joined into one."""
        return replace(
            self,
            values=_joined(self.values, rows, columns),
            rows=_wider(self.rows, rows),
            columns=_wider(self.columns, columns),
        )

    def thinned(self, views: int, rows: int) -> Self:
        """With one in so many of the views, and of the rows."""
        kept = range(self.rows.number)[(self.rows.number - 1) % rows // 2 :: rows]
        first, step = self.rows.first + kept[0] * self.rows.step, self.rows.step * rows
        values = self.values[::views, kept[0] :: rows]
        sampling = Sampling(first, step, len(kept))
        return replace(self, values=values, views=self.views[::views], rows=sampling)


def batches_of(geometry: Trajectory) -> int:
    """Into how many sets the views are dealt, so that each makes a coarse scan of its own."""
    return math.ceil(geometry.views_a_voxel / _MOST_VIEWS)


def _joined(values: NDArray[np.float32], rows: int, columns: int) -> NDArray[np.float32]:
    """The means of blocks of that shape. The last row and column fill up the last blocks."""
    views, height, width = values.shape
    padded = np.pad(values, ((0, 0), (0, -height % rows), (0, -width % columns)), mode="edge")
    return padded.reshape(views, -1, rows, ceil_div(width, columns), columns).mean(axis=(2, 4))


def _wider(pixels: Sampling, joined: int) -> Sampling:
    first = pixels.first + pixels.step * (joined - 1) / 2
    return Sampling(first, pixels.step * joined, ceil_div(pixels.number, joined))

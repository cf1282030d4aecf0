"""Small copies of whole views, which is all that most findings about the geometry need."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import BLOCK_BYTES, SAMPLED_VIEWS
from distct.geometry import Floats, Sampling, Trajectory
from distct.io.row_reader import RowReader
from distct.preprocess.roll import RolledDetector
from distct.preprocess.row_shifts import RowShifts
from distct.sampling import downsampled, regular_sample
from distct.statistics.noise import NoiseModel

Projections = NDArray[np.float32]  # (view, row, column)

_MOST_COLUMNS, _MOST_ROWS = 256, 384  # So the work does not grow with the scan.
_ROWS_OF_A_STACK = 64  # They are picked and not joined, since each is a sinogram of its own.
_READINGS_AT_ONCE = 2**21
NOISE_VIEWS = 4


@dataclass(frozen=True)
class Thumbnails:
    """The line integrals of some views, in fewer pixels.

    Attributes:
        values: (view, row, column).
        patched: (1, row, column): the share of each pixel that was filled in, and not measured.
        views: Their numbers in the scan.
        rows: Where their rows lie among the scan's.
        columns: The same for their columns.
    """

    values: Projections
    patched: Projections
    views: NDArray[np.intp]
    rows: Sampling
    columns: Sampling

    @classmethod
    def read(cls, reader: RowReader, batch: int = 0) -> Self:
        """One of the scan's `batches_of` views. Stripes stay in, as removing them takes an axis."""
        count, rows, columns = reader.raw.frames.shape
        views = np.arange(batch, count, batches_of(reader.raw.geometry))
        reader, step = reader.with_views(views), ceil_div(columns, _MOST_COLUMNS)
        if reader.raw.geometry.crosses_slices:
            step = max(step, ceil_div(rows, _MOST_ROWS))
            kept, joined = range(rows), min(step, rows)
        else:
            kept, joined = range(rows)[regular_sample(rows, _ROWS_OF_A_STACK)], 1
        # More are read at once from files that hold whole views, since each read decodes them all.
        most = BLOCK_BYTES // 4 if reader.raw.frames.views_per_read else _READINGS_AT_ONCE
        most //= kept.step if row_shifts_of(reader) else 1  # The rows between are read too.
        height = max(most // (len(views) * columns * joined), 1) * joined
        runs = (kept[first : first + height] for first in range(0, len(kept), height))
        blocks = (_read_level(reader, run) for run in runs)
        return cls(
            np.concatenate([_joined(block, joined, step) for block in blocks], axis=1),
            _joined(reader.patched[None, kept].astype(np.float32), joined, step),
            views,
            Sampling(kept.start, kept.step, len(kept)).joined(joined),
            Sampling(0, 1, columns).joined(step),
        )

    @property
    def noise(self) -> float:
        """The root mean square of the noise, from the second differences of a few views."""
        return NoiseModel.of(self.values[regular_sample(len(self.values), NOISE_VIEWS)]).rms

    def geometry(self, whole: Trajectory) -> Trajectory:
        """Their part of the whole scan's geometry."""
        return whole[self.views].with_columns(self.columns).with_rows(self.rows)

    def unrolled(self, detector: RolledDetector) -> Self:
        """As an upright detector would have recorded them."""
        if not detector.roll_deg:
            return self
        own = replace(detector.sampled(self.rows, self.columns), is_cubic=True)
        return self._mapped(lambda views: own.apply(views, range(self.rows.number)))

    def levelled(self, shifts: Floats) -> Self:
        """A cone's thumbnails, with each view moved down by so many of the scan's rows."""
        if not shifts.any():
            return self
        own = RowShifts(self.rows.number, tuple(shifts / self.rows.step))
        return replace(self, values=own.apply(self.values, range(self.rows.number)))

    def linearised(self, polynomial: tuple[float, ...]) -> Self:
        """With y replaced by the polynomial that has those coefficients of y, y^2 and so on."""
        terms = np.array([0, *(polynomial or (1,))], np.float32)
        return replace(self, values=np.polynomial.polynomial.polyval(self.values, terms))

    def binned(self, rows: int, columns: int) -> Self:
        """With so many rows and columns joined into one."""
        joined = self._mapped(lambda views: _joined(views, rows, columns))
        return replace(joined, rows=self.rows.joined(rows), columns=self.columns.joined(columns))

    def subsampled(self, views: int, most_rows: int) -> Self:
        """With one in so many of the views, and a regular sample of the rows."""
        (first, step, count), rows = self.rows, regular_sample(self.rows.number, most_rows)
        sampling = Sampling(first + rows.start * step, step * rows.step, len(range(count)[rows]))
        some = self._mapped(lambda values: values[::views, rows])
        return replace(some, views=self.views[::views], rows=sampling)

    def _mapped(self, change: Callable[[Projections], Projections]) -> Self:
        return replace(self, values=change(self.values), patched=change(self.patched))


def batches_of(geometry: Trajectory) -> int:
    """Into how many sets the views are dealt, so that each makes a coarse scan of its own."""
    return math.ceil(geometry.views_per_voxel / SAMPLED_VIEWS)


def row_shifts_of(reader: RowReader) -> RowShifts | None:
    """The one correction that thumbnails are read through, if the reader has it."""
    return next((one for one in reader.corrections if isinstance(one, RowShifts)), None)


def _read_level(reader: RowReader, rows: range) -> Projections:
    if (shifts := row_shifts_of(reader)) is None:
        return reader.read_subsampled(1, slice(rows.start, rows.stop, rows.step))
    needed = shifts.rows_needed(rows)
    return shifts.apply(reader.read_subsampled(1, slice(needed.start, needed.stop)), rows)


def _joined(values: Projections, rows: int, columns: int) -> Projections:
    return downsampled(downsampled(values, rows, 1), columns, 2)

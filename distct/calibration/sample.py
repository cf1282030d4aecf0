"""The small part of a scan that findings are estimated from."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.ndimage
import xarray as xr
from numpy.typing import NDArray

from distct.calibration.symmetry import reaches_ends
from distct.geometry import Floats, Trajectory
from distct.io.formats.raw import RawScan
from distct.io.row_reader import RowReader

# Rows are slow to read and to search. A few of each are enough to meet the object.
_ROWS_READ, _ROWS_SEARCHED = 9, 3
_FAINT = 0.3  # A row with less than this share of the best row's contrast is mostly air.


@dataclass(frozen=True)
class Sample:
    """A few rows from near the midplane.

    Attributes:
        geometry: The beam, as far as it is known.
        sinograms: (view, row, column): the line integrals of those rows that hold any.
        settled: The keys of the findings that the user or the file has given or switched off.
        reader: The files, for a finding that needs more of them. A scan store has none.
        readings: The same rows as they were recorded, if they come from files.
    """

    geometry: Trajectory
    sinograms: NDArray[Any]
    settled: frozenset[str] = frozenset()
    reader: RowReader | None = None
    readings: NDArray[Any] | None = None

    @classmethod
    def of_files(cls, reader: RowReader, settled: frozenset[str]) -> Self:
        """Read and preprocess the rows. Stripes stay in, since removing them takes a known axis."""
        raw = reader.raw
        recorded = reader.readings(_spread(raw.geometry.central_rows(raw.frames.shape[1])))
        chain = replace(reader.chain, steps=replace(reader.steps, repair=True, stripes=False))
        rows = [chain.finish(r, []).values for r in map(chain.convert, recorded) if not r.blank]
        sinograms = np.stack(rows, axis=1) if rows else np.empty(0)
        return cls(
            raw.geometry, sinograms, settled, reader, np.stack([r.views for r in recorded], 1)
        )

    @classmethod
    def of_scan(cls, scan: xr.Dataset, geometry: Trajectory, settled: frozenset[str]) -> Self:
        """Take the rows from a scan that already holds line integrals."""
        rows = scan["sinogram"][:, _spread(geometry.central_rows(scan.sizes["row"]))]
        return cls(geometry, rows.compute(scheduler="synchronous").values, settled)

    @property
    def raw(self) -> RawScan | None:
        return self.reader.raw if self.reader else None

    def fullest_rows(self) -> Floats:
        """The sinograms of the rows with the most contrast, preferring those not truncated.

        The views are moved back by their known shifts.
        """
        contrast, by_row = self.sinograms.std(axis=(0, 2)), self.sinograms.swapaxes(0, 1)
        whole = np.array([not any(reaches_ends(row[:, None])) for row in by_row])
        full = contrast >= _FAINT * contrast.max()
        candidates = np.flatnonzero(full & whole if (full & whole).any() else full)
        best = candidates[np.argsort(-contrast[candidates])[:_ROWS_SEARCHED]]
        rows, orbit = self.sinograms[:, best].astype(np.float64), self.geometry.orbit
        if orbit is not None and orbit.shifts is not None:
            for view, shift in zip(rows, orbit.shifts, strict=True):
                view[:] = scipy.ndimage.shift(view, (0, -shift), order=1, mode="nearest")
        return rows


def _spread(rows: range) -> slice:
    """At most `_ROWS_READ` of the rows, evenly spaced about their middle."""
    step = (len(rows) - 1) // _ROWS_READ + 1
    return slice(rows.start + (len(rows) - 1) % step // 2, rows.stop, step)

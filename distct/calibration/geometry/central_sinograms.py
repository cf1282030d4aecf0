"""A few rows at full width, each taken for the sinogram of a fan."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.calibration.geometry.symmetry import center_by_opposite_rays, shift_views
from distct.calibration.sample import Sample
from distct.geometry import CircularBeam, Floats
from distct.sampling import stratified_sample
from distct.statistics.air import is_truncated

_ROWS_SEARCHED = 3  # More are surer, but slower.
FAINT_ROW = 0.3  # A row with less than this share of the best row's contrast is mostly air.
_NEAREST_SHARE = 4  # Of the rows that show something, one in so many is near enough the midplane.
_MOST_VIEWS = 360  # of rows that are read afresh, since undoing a roll reads many more for each.


@dataclass(frozen=True)
class CentralSinograms:
    """Sinograms, as (view, row, column), and the beam of their views."""

    sinograms: Floats
    geometry: CircularBeam
    _centers: dict[int, tuple[float, float]] = field(default_factory=dict)

    def center(self, direction: int) -> tuple[float, float]:
        """What `center_by_opposite_rays` gives. The search is made once for each direction."""
        if direction not in self._centers:
            self._centers[direction] = center_by_opposite_rays(
                self.sinograms, self.geometry, direction
            )
        return self._centers[direction]


def rows_with_object(views: NDArray[Any]) -> NDArray[np.intp]:
    """The rows of those (view, row, column) line integrals that show much of the object."""
    contrast = views.std(axis=(0, 2))
    return np.flatnonzero(contrast >= FAINT_ROW * contrast.max())


def central_sinograms(sample: Sample) -> CentralSinograms:
    """The rows with the most contrast, of a scan that has an orbit.

    Rows that are not truncated are preferred. The views are moved back by their known shifts.
    """
    sinograms, small = sample.sinograms, sample.thumbnails
    orbit = sample.geometry.require_orbit("The search for the axis")
    is_rolled = any(len(one.rows_needed(range(1))) > 1 for one in sample.reader.corrections)
    if (
        is_rolled
        or sinograms.std(axis=(0, 2)).max() < FAINT_ROW * small.values.std(axis=(0, 2)).max()
    ):
        rows = (small.rows.first + small.rows.step * rows_with_object(small.values)).astype(np.intp)
        rows = orbit.most_central(rows, max(len(rows) // _NEAREST_SHARE, _ROWS_SEARCHED))
        rows = np.unique(stratified_sample(rows, _ROWS_SEARCHED))
        count = ceil_div(orbit.views, ceil_div(orbit.views, _MOST_VIEWS))
        views = np.linspace(0, orbit.views - 1, count).round().astype(np.intp)
        reader = sample.reader.with_views(views)
        reader = replace(reader, steps=replace(reader.steps, repair=True, stripes=False))
        rows = rows.clip(max=sample.raw.frames.shape[1] - 1)
        read = [reader.read(row, row + 1, range(count))[0] for row in rows]
        sinograms, orbit = np.concatenate(read, axis=1), orbit[views]

    contrast, by_row = sinograms.std(axis=(0, 2)), sinograms.swapaxes(0, 1)
    whole = np.array([not is_truncated(row[:, None]) for row in by_row])
    full = contrast >= FAINT_ROW * contrast.max()
    candidates = np.flatnonzero(full & whole if (full & whole).any() else full)
    best = candidates[np.argsort(-contrast[candidates])[:_ROWS_SEARCHED]]
    fans = sinograms[:, best].astype(np.float64)
    return CentralSinograms(
        fans if orbit.shifts is None else shift_views(fans, -orbit.shifts), orbit
    )

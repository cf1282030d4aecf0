"""The column that the axis of rotation projects to."""

from typing import NamedTuple

import numpy as np

from distct.calibration import symmetry
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import CircularBeam, Floats
from distct.io.row_reader import RowReader

_REMEDY = "Give it with --center (center= in Python) if you know it."
_MOST_DRIFT = 8  # If detail moves more columns between views, interpolating them is unsure.


class Axis(Finding[float | None]):
    """Finds the column of the axis. The value None stands for the geometry's own."""

    key, default = "center", None

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not isinstance(orbit := sample.geometry, CircularBeam):
            return calibration
        center, doubt = Found(None, "it is searched for only on an upright circle")
        if orbit.orbit:
            center, doubt = find_center(sample.fullest_rows(), orbit)
        if center is None:
            fallback = "the middle column" if orbit.center is None else "the header's"
            warning = f"Can't find the centre: {doubt}. Using {fallback}. {_REMEDY}"
            return calibration.with_value(self, orbit.center).with_warning(warning)
        center = round(center, 2)
        found = calibration.with_value(self, center)
        found = found.with_note(f"Found the centre at column {center:g}.")
        warning = f"The centre found, {center:g}, is unsure: {doubt}. {_REMEDY}"
        return found.with_warning(warning) if doubt else found

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_geometry(center=calibration[self])


class Found(NamedTuple):
    """The centre, or None if the data don't show it, and any reason to doubt it."""

    center: float | None
    doubt: str | None = None


def find_center(sinograms: Floats, geometry: CircularBeam) -> Found:
    """Find the axis's column from (view, row, column) sinograms.

    A full turn uses opposite rays. A shorter scan has few of those, so it prefers the centroids,
    unless the object is truncated or the two answers disagree.
    """
    if not symmetry.is_searchable(geometry):
        return Found(None, "there are too few views or columns")
    views = symmetry.Views(sinograms, geometry)
    paired, mismatch = symmetry.center_by_opposite_rays(sinograms, geometry, sense=1)
    matched = mismatch < symmetry.POOR_MATCH
    if views.closed and matched:
        return Found(paired)
    # Across a gap of one step, a point at the detector's end moves this many columns.
    drift = views.step * geometry.columns / 2
    truncated = any(symmetry.reaches_ends(sinograms))
    centroid = None if truncated else symmetry.center_by_centroids(sinograms, geometry)
    if centroid is not None and (not matched or abs(centroid - paired) < 1 + drift / 2):
        half_turn = np.ptp(views.angles) > np.pi - symmetry.STEPS_SHORT * views.step
        return Found(centroid, None if half_turn else "the views cover less than half a turn")
    if not matched:
        return Found(None, "opposite views don't match about any column")
    doubt = "the views are few and the object is cut off"
    return Found(paired, None if drift < _MOST_DRIFT else doubt)

"""The column that the axis of rotation projects to."""

from typing import NamedTuple

import numpy as np

from distct.calibration.geometry import symmetry
from distct.calibration.geometry.central_sinograms import CentralSinograms, central_sinograms
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.statistics.air import is_truncated

_REMEDY = "Give it with --center (center= in Python) if you know it."
_MOST_DRIFT = 8  # If detail moves more columns between views, interpolating them is unsure.
_CLEARLY_OFF = 1.0, 0.002  # So many columns, and this share of all, is more than a search errs.


class Axis(Finding[float | None]):
    """Finds the column of the axis. The value None stands for the geometry's own.

    A centre that the user or the file vouches for is kept, and only checked.
    """

    key, default = "center", None

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (beam := sample.geometry.turntable) is None:
            return calibration
        center, doubt = CenterEstimate(None, "it is searched for only on an upright circle")
        if beam.orbit:
            center, doubt = find_center(sample.current(central_sinograms))
        if center is not None:
            return self.found(sample, calibration, center, doubt)
        if sample.raw.center_known:
            return calibration
        fallback = "the middle column" if beam.center is None else "the header's"
        message = f"Can't find the centre: {doubt}. Using {fallback}."
        found = calibration.with_value(self, beam.center)
        return found.with_message(self.key, "untrusted", message, _REMEDY)

    @classmethod
    def found(
        cls, sample: Sample, calibration: Calibration, center: float, doubt: str | None = None
    ) -> Calibration:
        """The record, with that centre and a note of it, or with a warning about the given one."""
        center, beam = round(float(center), 2), sample.geometry.require_turntable()
        if sample.raw.center_known:
            most = max(_CLEARLY_OFF[0], _CLEARLY_OFF[1] * beam.columns)
            if doubt or abs(center - beam.axis_column) <= most:
                return calibration.without_diagnostics(cls.key)
            return calibration.with_message(
                cls.key,
                "untrusted",
                f"The centre is given as {beam.axis_column:g}, but the data put it at {center:g}. "
                "The given one is kept.",
                'To use the other, give --center auto (center="auto").',
            )
        found = calibration.with_value(cls, center)
        if doubt:
            message = f"The centre found, {center:g}, is unsure: {doubt}."
            return found.with_message(cls.key, "untrusted", message, _REMEDY)
        return found.with_message(cls.key, "note", f"Found the centre at column {center:g}.")

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_geometry(center=calibration[self])


class CenterEstimate(NamedTuple):
    """The centre, or None if the data don't show it, and any reason to doubt it."""

    center: float | None
    doubt: str | None = None


def find_center(fans: CentralSinograms) -> CenterEstimate:
    """Find the axis's column from those fans.

    A full turn uses opposite rays. A shorter scan has few of those, so it prefers the centroids,
    unless the object is truncated or the two answers disagree.
    """
    sinograms, geometry = fans.sinograms, fans.geometry
    if not symmetry.is_searchable(geometry):
        return CenterEstimate(None, "there are too few views or columns")
    views = symmetry.InterpolatedViews(sinograms, geometry)
    paired, mismatch = fans.center(direction=1)
    matched = mismatch < symmetry.POOR_MATCH
    if views.closed and matched:
        return CenterEstimate(paired)
    # Across a gap of one step, a point at the detector's end moves this many columns.
    drift = views.step * geometry.columns / 2
    centroid = (
        None if is_truncated(sinograms) else symmetry.center_by_centroids(sinograms, geometry)
    )
    if centroid is not None and (not matched or abs(centroid - paired) < 1 + drift / 2):
        half_turn = np.ptp(views.angles) > np.pi - symmetry.STEPS_SHORT * views.step
        return CenterEstimate(
            centroid, None if half_turn else "the views cover less than half a turn"
        )
    if not matched:
        return CenterEstimate(None, "opposite views don't match about any column")
    doubt = "the views are few and the object is cut off"
    return CenterEstimate(paired, None if drift < _MOST_DRIFT else doubt)

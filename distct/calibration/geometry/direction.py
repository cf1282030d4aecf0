"""Whether the table turned the way that the angles say."""

import numpy as np

from distct.calibration.geometry import symmetry
from distct.calibration.geometry.central_sinograms import CentralSinograms, central_sinograms
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.statistics.robust import CLEARLY_LESS

_UNKNOWN = (
    "The data don't show which way the table turned, so the angles stand as given. If they run the "
    "wrong way, the volume is a mirror image."
)

_BLUR = 0.1  # of a view's step times the detector's width: more bridges views, but hides detail.


class Direction(Finding[bool]):
    """Finds the direction of rotation: whether the angles must be reversed.

    Parallel rays can't show it: the other direction gives a mirror image that fits as well.
    """

    key, default, switch = "reversed", False, "find_direction"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (orbit := sample.geometry.orbit) is None or not orbit.inverse_source_distance:
            return calibration
        center = orbit.axis_column if sample.raw.center_known else None
        if (direction := find_direction(sample.current(central_sinograms), center)) is None:
            return calibration.with_undecided(self.key, _UNKNOWN)
        return self.found(calibration, is_reversed=direction < 0)

    @classmethod
    def found(cls, calibration: Calibration, *, is_reversed: bool) -> Calibration:
        """The record, with the direction that the data show, and a warning if reversed."""
        calibration = calibration.with_value(cls, is_reversed).with_decided(cls.key)
        warning = "The data show that the table turned the other way, so the angles are reversed."
        return (
            calibration.with_message(cls.key, "repaired", warning) if is_reversed else calibration
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_geometry(angles_deg=-reader.raw.geometry.angles_deg)


class DirectionConfirmed(Finding[bool | None]):
    """Tells whether the data showed the direction. If not, the volume may be a mirror image.

    None marks a store from before this finding.
    """

    key, default = "direction_confirmed", None

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        return calibration.with_value(self, Direction.key in calibration.values)


def find_direction(fans: CentralSinograms, center: float | None) -> int | None:
    """1 if the table turned as the angles say, -1 if the other way, None if both fit alike."""
    sinograms, geometry = fans.sinograms, fans.geometry
    if not symmetry.is_searchable(geometry):
        return None
    joined = max(geometry.columns // symmetry.COARSE_COLUMNS, 1)
    step = symmetry.InterpolatedViews(sinograms, geometry).step
    # Blur until neighbouring views overlap, so that interpolating between them is fair.
    sigma = max(_BLUR * step * geometry.columns / joined, 1)
    views, costs = symmetry.blurred(sinograms, geometry, joined, sigma), []
    for direction in (1, -1):
        if (found := center) is None:
            found, _ = fans.center(direction)
        near = round(2 * ((found + 0.5) / joined - 0.5)) / 2 + np.array([-0.5, 0, 0.5])
        near = near.clip(0, views.geometry.columns - 1)
        costs.append(min(views.mismatch(column, direction) for column in near))
    if min(costs) > min(symmetry.POOR_MATCH, CLEARLY_LESS * max(costs)):
        return None
    return 1 if costs[0] < costs[1] else -1

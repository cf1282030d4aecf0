"""The detector's roll. Its size comes from the header, and its sign from the data."""

from typing import cast

import numpy as np
import scipy.ndimage
import scipy.optimize

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import ConeBeam, Floats
from distct.geometry.coverage import arc_of
from distct.io.formats.frames import Frames
from distct.io.row_reader import RowReader
from distct.preprocess.roll import RolledDetector

_VIEWS_AVERAGED = 120  # This many stand for the whole turn, and are quick to read.
_COARSE_COLUMNS = 256  # The mean view is smooth, so it is compared at about this width.
_CLEARLY_LESS = 0.8  # The best sign must leave at most this share of the next one's asymmetry.
_SEARCH = {"xatol": 0.02}  # Finding the axis to less of a column barely changes the fit.


class Roll(Finding[float]):
    """Finds the roll in degrees, if a cone's header states one and the data show its sign."""

    key, default = "roll_deg", 0.0

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not (stated := abs(sample.raw.roll_deg)):
            return calibration
        cone = cast(ConeBeam, sample.geometry)
        whole_turn = arc_of(cone.angles_deg).closed
        if sign := whole_turn and confirmed_sign(_mean_view(sample.raw.frames), cone, stated):
            note = f"Undid the detector's roll of {stated:.3g} degrees, which the data confirm."
            return calibration.with_value(self, sign * stated).with_note(note)
        return calibration.with_warning(
            f"The header gives a roll of {stated:.3g} degrees. The data don't show its sign, so it "
            "is not undone: it blurs the first and last slices by "
            f"{RolledDetector(cone, stated).blur:.1f} pixels."
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        cone = cast(ConeBeam, reader.raw.geometry)
        return reader.with_correction(RolledDetector(cone, calibration[self]))


def _mean_view(frames: Frames) -> Floats:
    """The mean of the views' line integrals, but for a constant."""
    picked = np.unique(np.arange(_VIEWS_AVERAGED) * len(frames) // _VIEWS_AVERAGED)
    total = np.zeros(frames.shape[1:])
    for view in picked:
        total -= np.log(np.fmax(frames.read(slice(view, view + 1))[0], 1.0))
    return total / len(picked)


def confirmed_sign(mean_view: Floats, geometry: ConeBeam, roll_deg: float) -> int:
    """1 if the axis leans by that much towards higher columns, -1 if away, else 0.

    The mean view of a whole turn is its own mirror image about the axis, whatever the object.
    """
    blur = RolledDetector(geometry, roll_deg).blur
    step = max(geometry.columns // _COARSE_COLUMNS, 1)
    smooth = scipy.ndimage.gaussian_filter(mean_view, step, mode="nearest")
    edge = min(geometry.axis_column, geometry.columns - 1 - geometry.axis_column)
    row, aside = np.mgrid[: geometry.rows : step, 0 : max(edge - blur, 2) : step]

    def asymmetry(shift: float, roll: float) -> float:
        sides = (geometry.axis_column + shift + side * aside for side in (-1, 1))
        places = (RolledDetector(geometry, roll).places_of(row, columns) for columns in sides)
        left, right = (scipy.ndimage.map_coordinates(smooth, at, mode="nearest") for at in places)
        # Compare slopes and not values, since the beam is seldom equally bright on both sides.
        return float(np.linalg.norm(np.diff(left - right)))

    search = {"bounds": (-1 - blur, 1 + blur), "options": _SEARCH}
    fit = scipy.optimize.minimize_scalar
    least = {sign: fit(asymmetry, args=(sign * roll_deg,), **search).fun for sign in (-1, 0, 1)}
    best, second = sorted(least, key=least.__getitem__)[:2]
    return best if least[best] < _CLEARLY_LESS * least[second] else 0

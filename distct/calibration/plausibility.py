"""Catch a file that is not what it is said to be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.calibration.record import Calibration
from distct.calibration.sample import Sample
from distct.errors import InputError
from distct.geometry import Floats

_FEWEST_ANGLES = 8  # Fewer might really span only a few degrees.
_RADIAN_SPANS = 1, 2 * np.pi + 0.1  # From a short arc to a turn and a step; tiny as degrees.
_END_PARTS = 30  # The outermost of so many parts of the detector is likely to see air.
_LOW_AND_HIGH = 0.02, 0.98  # These quantiles stand for the extremes, without defective pixels.
_BRIGHT_ENDS, _DARK_ENDS = 0.05, 0.2  # of the highest and the mean reading: beyond an uneven beam.
# Refusing takes surer signs than warning: ends near 0, many zeros, and values too low for counts.
_BLACK_ENDS, _MANY_ZEROS, _FEW_COUNTS = 0.01, 0.03, 1000
_MOST_TRANSMISSION = 3  # A poor flat lifts transmission above 1, but not this far.


def first_look(sample: Sample) -> Calibration:
    """Start the record with the format's notes and any doubt that the values are what it says."""
    raw, readings = sample.raw, np.stack([row.views for row in sample.recorded], 1)
    doubt = _doubt_about_values(readings, raw.values, raw.frames.path)
    if not sample.sinograms.size:
        raise InputError(
            f"{raw.frames.path} holds no usable readings: they are NaN, or no brighter than the "
            "darks. Check the file, and that flats and darks are not swapped."
        )
    doubts = [*raw.doubts, *filter(None, [doubt])]
    return Calibration({}, {note: note for note in raw.notes}, {one: one for one in doubts})


def check_degrees(angles_deg: Floats, path: str) -> None:
    """Refuse angles whose span shows them to be radians."""
    least, most = _RADIAN_SPANS
    if len(angles_deg) >= _FEWEST_ANGLES and least < np.ptp(angles_deg) <= most:
        raise InputError(
            f"The {len(angles_deg)} angles of {path} span only {np.ptp(angles_deg):.3g} degrees, "
            "so they look like radians. Give them in degrees."
        )


def _doubt_about_values(readings: NDArray[Any], values: str, path: str) -> str | None:
    """A warning if the readings don't look like the kind of `values` that they are said to be.

    The detector's ends see air, which is the highest reading in counts and the lowest in line
    integrals.
    """
    readings = np.nan_to_num(readings.astype(np.float64), posinf=0, neginf=0)
    width = max(readings.shape[-1] // _END_PARTS, 1)
    ends = [np.median(readings[..., :width]), np.median(readings[..., -width:])]
    low, high = (np.quantile(readings, share) for share in _LOW_AND_HIGH)
    mean = readings.mean()
    if values == "line-integrals":
        if low >= 0 and min(ends) > mean > low and min(ends) - low > _BRIGHT_ENDS * high:
            return (
                f"{path} is said to hold line integrals, but it is highest at the detector's ends, "
                'as counts and transmission are. If that is what it holds, set values = "counts".'
            )
        return None
    if high > 0 and max(ends) < _DARK_ENDS * mean:
        said = f"{path} is said to hold {values}, but it is darkest at the detector's ends"
        said += ", as line integrals are."
        no_beam = max(ends) <= _BLACK_ENDS * high and np.mean(readings <= 0) > _MANY_ZEROS
        if no_beam and high < _FEW_COUNTS:
            raise InputError(f'{said} There is no open beam in it: set values = "line-integrals".')
        return f'{said} If that is what it holds, set values = "line-integrals".'
    if values == "transmission" and np.median(readings) > _MOST_TRANSMISSION:
        return f'{path} is said to hold transmission, but it is far above 1. Try values = "counts".'
    return None

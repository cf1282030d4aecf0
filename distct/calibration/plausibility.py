"""Catch a file that is not what it is said to be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.calibration.record import Calibration
from distct.calibration.sample import Sample
from distct.errors import InputError
from distct.geometry import Floats


def first_look(sample: Sample) -> Calibration:
    """A record with no findings yet: what the format has to say, and any doubt of the values."""
    if (raw := sample.raw) is None or sample.readings is None:
        return Calibration()
    doubt = _doubt_about_values(sample.readings, raw.values, raw.frames.path)
    if not sample.sinograms.size:
        raise InputError(
            f"{raw.frames.path} holds no usable readings: they are NaN, or no brighter than the "
            "darks. Check the file, and that flats and darks are not swapped."
        )
    return Calibration({}, tuple(raw.notes), (*raw.doubts, *filter(None, [doubt])))


def check_degrees(angles_deg: Floats, path: str) -> None:
    if len(angles_deg) >= 8 and 1 < np.ptp(angles_deg) <= 2 * np.pi + 0.1:
        raise InputError(
            f"The {len(angles_deg)} angles of {path} span only {np.ptp(angles_deg):.3g} degrees, "
            "so they look like radians. Give them in degrees."
        )


def _doubt_about_values(readings: NDArray[Any], values: str, path: str) -> str | None:
    """Air lies at the ends, and is the brightest in counts and the lowest in line integrals."""
    readings = np.nan_to_num(readings.astype(np.float64), posinf=0, neginf=0)
    width = max(readings.shape[-1] // 30, 1)
    ends = [np.median(readings[..., :width]), np.median(readings[..., -width:])]
    low, mean, high = np.quantile(readings, 0.02), readings.mean(), np.quantile(readings, 0.98)
    if values == "line-integrals":
        if low >= 0 and min(ends) > mean > low and min(ends) - low > 0.05 * high:
            return (
                f"{path} is said to hold line integrals, but it is highest at the detector's ends, "
                'as counts and transmission are. If that is what it holds, set values = "counts".'
            )
        return None
    if high > 0 and max(ends) < 0.2 * mean:
        said = (
            f"{path} is said to hold {values}, but it is darkest at the detector's ends, as line "
            "integrals are."
        )
        if max(ends) <= 0.01 * high and np.mean(readings <= 0) > 0.03 and high < 1000:
            raise InputError(f'{said} There is no open beam in it: set values = "line-integrals".')
        return f'{said} If that is what it holds, set values = "line-integrals".'
    if values == "transmission" and np.median(readings) > 3:
        return f'{path} is said to hold transmission, but it is far above 1. Try values = "counts".'
    return None

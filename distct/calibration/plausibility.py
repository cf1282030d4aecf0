"""What can be said of a scan before any of its readings are looked at."""

import numpy as np

from distct.calibration.record import Calibration
from distct.calibration.sample import Sample
from distct.errors import InputError
from distct.geometry import Floats

_FEWEST_ANGLES = 8  # Fewer might really span only a few degrees.
_RADIAN_SPANS = 1, 2 * np.pi + 0.1  # From a short arc to a turn and a step; tiny as degrees.


def first_look(sample: Sample) -> Calibration:
    """Start the record with what the format has to say."""
    return Calibration({}, sample.raw.diagnostics)


def check_degrees(angles_deg: Floats, path: str) -> None:
    """Refuse angles whose span shows them to be radians."""
    least, most = _RADIAN_SPANS
    if len(angles_deg) >= _FEWEST_ANGLES and least < np.ptp(angles_deg) <= most:
        raise InputError(
            f"The {len(angles_deg)} angles of {path} span only {np.ptp(angles_deg):.3g} degrees, "
            "so they look like radians. Give them in degrees."
        )

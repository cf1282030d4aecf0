"""Whether the arc is long enough to measure every line through the object."""

import numpy as np

from distct.calibration.extent import shadow_of
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry.coverage import arc_of

_SLACK_DEG, _SLACK_STEPS = 3, 1  # A gap of so many degrees, and one more step, does little harm.
_SHADOWED = 0.05  # A column counts if the object is in so large a share of its views.


class Coverage(Finding[float]):
    """Finds how many degrees the arc lacks."""

    key, default, switch = "missing_deg", 0.0, "check"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (orbit := sample.geometry.midplane.orbit) is None:
            return calibration
        small, arc = sample.thumbnails, arc_of(orbit.angles_deg)
        shadowed = np.flatnonzero(shadow_of(small.values).any(axis=1).mean(axis=0) > _SHADOWED)
        if arc.closed or not len(shadowed):
            return calibration
        fan = 2 * abs(orbit.fan_angles(small.columns.first + small.columns.step * shadowed)).max()
        length, needed = np.rad2deg([arc.length, np.pi + fan])
        if needed - length <= _SLACK_DEG + _SLACK_STEPS * length / orbit.views:
            return calibration
        plus = ", which is 180 plus the fan angle of the object" if fan else ""
        return calibration.with_value(self, round(float(needed - length), 1)).with_warning(
            f"The views cover an arc of {length:.0f} degrees, and a complete scan takes "
            f"{needed:.0f}{plus}. Edges and cracks along the missing directions may not show."
        )

"""Whether the arc is long enough to measure every line through the object."""

import numpy as np

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.diagnostics import Diagnostic
from distct.geometry.coverage import arc_of
from distct.statistics.air import FEW_VIEWS, shadow_of

_SLACK_DEG = 3  # A gap of so many degrees, and one more step, does little harm.


class Coverage(Finding[float]):
    """Finds how many degrees the arc lacks."""

    key, default, switch = "missing_deg", 0.0, "check"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (orbit := sample.geometry.midplane.orbit) is None:
            return calibration
        small, arc = sample.thumbnails, arc_of(orbit.angles_deg)
        shadowed = np.flatnonzero(shadow_of(small.values).any(axis=1).mean(axis=0) > FEW_VIEWS)
        if arc.closed or not len(shadowed):
            return calibration
        fan = 2 * abs(orbit.fan_angles(small.columns.first + small.columns.step * shadowed)).max()
        length, needed = np.rad2deg([arc.length, np.pi + fan])
        if not is_short_of(length, needed, orbit.views):
            return calibration
        found = calibration.with_value(self, round(float(needed - length), 1))
        return found.with_diagnostic(short_arc(length, needed, "Scan a longer arc."))


def is_short_of(length_deg: float, needed_deg: float, views: int) -> bool:
    return needed_deg - length_deg > _SLACK_DEG + length_deg / views


def short_arc(length_deg: float, needed_deg: float, remedy: str) -> Diagnostic:
    message = (
        f"The views cover an arc of {length_deg:.0f} degrees, and a complete scan takes "
        f"{needed_deg:.0f}. Edges and cracks along the missing directions may not show."
    )
    return Diagnostic("short_arc", "incomplete", message, remedy)

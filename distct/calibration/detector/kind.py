"""Catch a file whose values are not of the kind that they are said to be."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.calibration.detector.limits import (
    NO_BEAM,
    OUTLIERS,
    UNLIT,
)
from distct.calibration.detector.survey import FrameSample
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.errors import InputError
from distct.io.formats.raw import RawScan
from distct.preprocess.defects import DEEPEST
from distct.statistics.air import END_PARTS, LEVEL, SHADOW_AT_ENDS

# Refusing takes surer signs than warning: ends near 0, many zeros, and values too low for counts.
_MANY_ZEROS, _FEW_COUNTS = 0.03, 1000
_LOWEST = 0.08  # of the range: how near the lowest reading air is, in line integrals.
_MOST_TRANSMISSION = 3  # A poor flat lifts transmission above 1, but not this far.


class KindOfValues(Finding[bool]):
    """Finds whether the kind is in doubt. It changes nothing, and refuses a scan with no signal."""

    key, default = "values_in_doubt", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        raw, seen = sample.raw, FrameSample.of(sample.reader, sample.raw.frames).usual()
        is_shown = seen.is_used.any(axis=(0, 1))
        readings = np.where(seen.is_used, seen.values, seen.quantile(1 / 2))[..., is_shown]
        doubt = readings.size and _doubt_about_values(readings, raw)
        if not sample.sinograms.size:
            raise InputError(
                f"{raw.frames.path} holds no usable readings: they are NaN, or no brighter than "
                "the darks. Check the file, and that flats and darks are not swapped."
            )
        if not doubt:
            return calibration
        return calibration.with_value(self, True).with_message(self.key, "untrusted", *doubt)


def _doubt_about_values(readings: NDArray[Any], raw: RawScan) -> tuple[str, str] | None:
    """A message and its remedy, if the readings don't look like their stated kind of `values`.

    The detector's ends see air, which is the highest reading in counts and the lowest in line
    integrals.
    """
    readings, values, path = readings.astype(np.float64), raw.values, raw.frames.path
    width = max(readings.shape[-1] // END_PARTS, 1)
    ends = [np.median(readings[..., :width]), np.median(readings[..., -width:])]
    low, high = (np.quantile(readings, share) for share in (OUTLIERS, 1 - OUTLIERS))
    mean = readings.mean()
    # Air is level, whereas the wall of a pipe that is wider than the detector is not.
    sides = readings[..., width:], readings[..., ::-1][..., width:]
    inner = [np.median(side[..., :width]) for side in sides] if sides[0].size else ends
    is_level = np.ptp([*ends, *inner]) < LEVEL * (high - low)
    if values == "line-integrals":
        by_view = readings[..., [0, -1]].min(axis=2).mean(axis=1) > readings.mean(axis=(1, 2))
        is_light = (is_level or high > DEEPEST) and by_view.all()
        are_bright = min(ends) > mean > low >= 0 and min(ends) - low > SHADOW_AT_ENDS * high
        if is_light and are_bright:
            return (
                f"{path} is said to hold line integrals, but it is highest at the detector's ends, "
                "as counts and transmission are.",
                'If that is what it holds, set values = "counts".',
            )
        return None
    is_alike = np.ptp(readings[..., 0].mean(axis=1)) < _LOWEST * (high - low)  # in every view
    is_on_pedestal = is_level and max(ends) - low < _LOWEST * (high - low) and is_alike
    is_dark = max(ends) < UNLIT * mean and (is_level or max(ends) <= NO_BEAM * high)
    if high > 0 and raw.flats is None and (is_dark or is_on_pedestal):
        said = f"{path} is said to hold {values}, but it is darkest at the detector's ends"
        said += ", as line integrals are."
        no_beam = max(ends) <= NO_BEAM * high and np.mean(readings <= 0) > _MANY_ZEROS
        if no_beam and high < _FEW_COUNTS:
            raise InputError(f'{said} There is no open beam in it: set values = "line-integrals".')
        return said, 'If that is what it holds, set values = "line-integrals".'
    if values == "transmission" and np.median(readings) > _MOST_TRANSMISSION:
        said = f"{path} is said to hold transmission, but it is far above 1."
        return said, 'Try values = "counts".'
    return None

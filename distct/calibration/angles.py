"""Angles that the table did not keep to: frames in which it stood still, and another arc."""

import numpy as np
import scipy.ndimage

from distct.calibration.pose import turned_deg
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import in_runs
from distct.geometry import Floats
from distct.io.row_reader import RowReader

_FEWEST_VIEWS, _NEAR = 12, 4  # A step is compared with so many moving ones on either side.
_STILL = 0.15  # A view that changes by less than this share of the usual step has not moved.
_OVER_NOISE = 3  # The usual step must be this many times the noise, or nothing shows.
_TURNING_BACK = -0.5  # Steps this opposed belong to a symmetric part, at the end of its swing.
_BLUR = 1 / 30  # of the columns: so wide that a view changes in proportion to the angle.
_EVEN = 0.25  # Steps within this share of the usual one are steps of a steady table.


class Standstill(Finding[list[list[int]]]):
    """Finds runs of frames that repeat the one before. Each is [first, stop, caught up].

    A table that has not caught up after the run stays behind for the rest of the scan.
    """

    key, switch = "standstills", "find_angles"
    default: list[list[int]] = []  # noqa: RUF012

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not (is_steady(sample) and (runs := _standstills(sample.sinograms))):
            return calibration
        views = in_runs([view for first, stop, _ in runs for view in range(first, stop)])
        warning = f"The table stood still in view {views}, so the angles are corrected for that."
        return calibration.with_value(self, runs).with_warning(warning)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        angles = reader.raw.geometry.angles_deg
        steps = np.diff(turned_deg(angles), prepend=0)
        for first, stop, has_caught_up in calibration[self]:
            steps[stop : stop + 1] += has_caught_up * steps[first:stop].sum()
            steps[first:stop] = 0
        return reader.with_geometry(angles_deg=angles[0] + steps.cumsum())


class Arc(Finding[float]):
    """Finds the true arc over the stated one.

    Here only a last view that repeats the first is noticed. `alignment` finds any other arc.
    """

    key, default, switch = "arc_scale", 1.0, "find_angles"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not is_steady(sample):
            return calibration
        turned = abs(turned_deg(sample.geometry.angles_deg))
        if not 0.5 < (360 - turned[-1]) / np.median(np.diff(turned)) < 2.5:
            return calibration
        seam = np.roll(sample.sinograms, _FEWEST_VIEWS // 2, axis=0)[:_FEWEST_VIEWS]
        if [run[:2] for run in _standstills(seam)] != [[half := _FEWEST_VIEWS // 2, half + 1]]:
            return calibration
        return self.found(sample, calibration, 360 / turned[-1])

    @classmethod
    def found(cls, sample: Sample, calibration: Calibration, factor: float) -> Calibration:
        """The record, with the sample's arc longer by that factor, and a warning of it."""
        arc, before = abs(turned_deg(sample.geometry.angles_deg)[-1]), calibration[cls]
        return calibration.with_value(cls, round(float(before * factor), 6)).with_warning(
            f"The angles span {arc / before:.1f} degrees, but the data show an arc of "
            f"{arc * factor:.1f}. The angles are stretched to that.",
            cls.key,
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        angles = reader.raw.geometry.angles_deg
        return reader.with_geometry(angles_deg=angles[0] + calibration[self] * turned_deg(angles))


def is_steady(sample: Sample) -> bool:
    """Whether the angles say that the table went one way on a circle, mostly in even steps."""
    if (orbit := sample.geometry.orbit) is None or orbit.views < _FEWEST_VIEWS:
        return False
    steps = np.diff(turned_deg(orbit.angles_deg))
    if not (usual := np.median(steps)) or (steps * usual < 0).any():
        return False
    return bool(np.mean(abs(steps / usual - 1) < _EVEN) > 0.5)


def _standstills(sinograms: Floats) -> list[list[int]]:
    steps = np.diff(sinograms, axis=0)
    smooth = scipy.ndimage.gaussian_filter1d(steps, max(_BLUR * steps.shape[-1], 1), mode="nearest")
    smooth -= smooth.mean(axis=-1, keepdims=True)  # The exposure may flicker.
    # The blur passes this share of white noise's power, and second differences pass it 6 times.
    passed = 1 / (2 * np.sqrt(np.pi) * max(_BLUR * steps.shape[-1], 1))
    noise = passed * np.square(np.diff(steps, 2)).mean(axis=(1, 2)) / 6
    power = np.square(smooth).mean(axis=(1, 2))
    change = np.sqrt((power - noise).clip(0))
    is_still = change < _STILL * np.quantile(change, 0.6)
    moving, runs = np.flatnonzero(~is_still), []
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_still)[0]):
        before, after = moving[moving < run.start][::-1][:_NEAR], moving[moving >= run.stop][:_NEAR]
        usual = np.median(change[[*before, *after]])
        # A part that merely slows down changes less and less. A table stops all at once.
        is_abrupt = all(
            change[side[0]] > 0.6 * np.median(change[side]) for side in (before, after) if len(side)
        )
        is_clear = usual > max(_OVER_NOISE * np.sqrt(noise[run].max()), change[run].max() / _STILL)
        if len(before) and len(after):
            pair = smooth[before[0]].ravel(), smooth[after[0]].ravel()
            is_abrupt &= np.corrcoef(*pair)[0, 1] > _TURNING_BACK
        if is_abrupt and is_clear:
            length = run.stop - run.start
            has_caught_up = len(after) and change[after[0]] > usual * min(1 + length / 2, 2)
            runs.append([run.start + 1, run.stop + 1, int(has_caught_up)])
    return runs

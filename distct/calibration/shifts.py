"""A sideways shift for each view: jitter, drift, or a detector that moves on purpose."""

from typing import cast

import numpy as np
import scipy.ndimage

from distct.calibration.comparison import Comparison, Views
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import CircularBeam, Floats
from distct.io.row_reader import RowReader

_CLEARLY_LESS = 0.8  # The stated shifts must leave at most this share of the sinogram's roughness.
_FURTHEST, _NEWTON_STEPS = (
    1 / 6,
    3,
)  # of the columns; and the steps from a whole shift to the true one


class Shifts(Finding[list[float] | None]):
    """Finds the columns by which each view lies aside.

    Here only shifts that a header states are tried, since its images may have been moved back
    already. `alignment` finds any others.
    """

    key, default, switch = "shifts", None, "find_shifts"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        stated, kept = sample.raw.stated_shifts, sample.reader.views_kept
        if stated is None or not np.ptp(stated) or sample.geometry.turntable is None:
            return calibration
        stated = stated if kept is None else stated[kept]
        roughness = {sign: _roughness(sample.sinograms, sign * stated) for sign in (0, 1, -1)}
        sign = min(roughness, key=roughness.__getitem__)
        if roughness[sign] < _CLEARLY_LESS * roughness[0]:
            return self.found(calibration, sign * stated)
        note = "The detector moved between views, and the images have been shifted back already."
        return calibration.with_note(note, self.key)

    @classmethod
    def found(cls, calibration: Calibration, shifts: Floats) -> Calibration:
        """The record, with those shifts added to any that it has, and a note of them."""
        shifts = shifts + (calibration[cls] or 0.0)
        return calibration.with_value(cls, shifts.round(2).tolist()).with_note(
            f"Undid a sideways shift of each view: {shifts.std():.2f} columns rms, and "
            f"{abs(shifts).max():.1f} at the most.",
            cls.key,
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        beam = cast(CircularBeam, reader.raw.geometry)
        return reader.with_geometry(shifts=beam.axis_columns - beam.axis_column + calibration[self])


def matched(comparison: Comparison, measured: Views, predicted: Views) -> Floats:
    """For each view, the coarse columns by which the predicted one must move to match."""
    measured, predicted = comparison.edges(measured), comparison.edges(predicted)
    columns = measured.shape[-1]
    spectra = np.fft.rfft([measured, predicted], 2 * columns)
    agreement = np.fft.irfft((spectra[0] * spectra[1].conj()).sum(axis=1))
    tried = np.arange(-int(_FURTHEST * columns), int(_FURTHEST * columns) + 1)
    shifts = tried[agreement[:, tried].argmax(axis=1)].astype(np.float64)
    for _ in range(_NEWTON_STEPS):
        moved = _moved(predicted, shifts, order=3)
        slope = np.gradient(moved, axis=2)
        pull, stiffness = ((slope * one).sum(axis=(1, 2)) for one in (moved - measured, slope))
        shifts += (pull / stiffness.clip(1e-30)).clip(-1, 1)
    return shifts


def _moved(views: Floats | Views, shifts: Floats, order: int) -> Floats:
    pairs = zip(views, shifts, strict=True)
    return np.array([scipy.ndimage.shift(v, (0, s), order=order, mode="nearest") for v, s in pairs])


def _roughness(sinograms: Floats, shifts: Floats) -> float:
    """How unlike its neighbours each view is, once it has been moved back."""
    smooth = scipy.ndimage.gaussian_filter1d(sinograms, 1 + shifts.std(), mode="nearest")
    return float(np.linalg.norm(np.diff(np.diff(_moved(smooth, -shifts, order=1)), 2, axis=0)))

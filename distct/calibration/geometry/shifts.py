"""A sideways shift for each view: jitter, drift, or a detector that moves on purpose."""

from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.calibration.geometry.angles import is_steady
from distct.calibration.geometry.symmetry import shift_views
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.thumbnails import NOISE_VIEWS
from distct.geometry import Floats
from distct.geometry.coverage import without_sinusoid
from distct.io.formats.raw import NOTABLE_PIXELS
from distct.io.row_reader import RowReader
from distct.sampling import regular_sample
from distct.statistics.noise import NoiseModel, differences
from distct.statistics.robust import CLEARLY_LESS

LEAST_COLUMNS = 0.2  # rms. Smaller shifts do too little harm to be worth the risk of an error.
_FURTHEST, _NEWTON_STEPS = 1 / 6, 2  # of the columns; the steps from a whole shift to the true one
# A coarse volume misses the jitter of so wide a detector. Its views are matched to the mean of
# those within about so many degrees, if that is at least so many views.
_WIDE_COLUMNS, _NEAR_DEG, _NEAR_VIEWS = 640, 1.5, 1.5
_ROUNDS, _BLUR = 3, 3  # The neighbours are shifted too, so the matching is repeated. In columns.


class Shifts(Finding[list[float] | None]):
    """Finds the columns by which each view lies aside, as far as its neighbours show that.

    `alignment` finds the shifts of views that are far apart, and `drift` slight and slow ones.
    """

    key, default, switch = "shifts", None, "find_shifts"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (beam := sample.geometry.turntable) is None or beam.shifts is not None:
            return calibration
        if sample.raw.moved_at_random and (rows := _vertical_jumps(sample)) > NOTABLE_PIXELS:
            calibration = calibration.with_message(
                "vertical_jumps",
                "untrusted",
                f"Don't trust this scan: its views jump up and down by {rows:.1f} rows rms, so the "
                "scanner's random movement was not undone.",
                "Align the images, or give each view's height in a scan.toml.",
            )
        tried, stated = [], sample.raw.stated_shifts
        if stated is not None and np.ptp(stated):
            stated = stated[sample.reader.view_numbers]
            tried += [stated, -stated]
            note = (
                "The header's shifts of the detector are not applied: the images don't show them."
            )
            calibration = calibration.with_message(self.key, "note", note)
        if is_steady(sample) and beam.columns >= _WIDE_COLUMNS:
            tried += _by_neighbours(sample.sinograms.mean(axis=1, keepdims=True), beam.angles_deg)
        for shifts in tried:
            if _explain_roughness(shifts, sample.sinograms):
                return self.found(calibration, shifts)
        return calibration

    @classmethod
    def found(cls, calibration: Calibration, shifts: Floats) -> Calibration:
        """The record, with those shifts added to any that it has, and a note of them."""
        shifts = shifts + (calibration[cls] or 0.0)
        return calibration.with_value(cls, shifts.round(2).tolist()).with_message(
            cls.key,
            "note",
            f"Undid a sideways shift of each view: {shifts.std():.2f} columns rms, and "
            f"{abs(shifts).max():.1f} at the most.",
        )

    @classmethod
    def are_given(cls, sample: Sample, calibration: Calibration) -> bool:
        """Whether the geometry's shifts are the user's own."""
        has_shifts = sample.geometry.require_turntable().shifts is not None
        return sample.raw.is_described and has_shifts and calibration[cls] is None

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return with_shifts(reader, np.array(calibration[self]))


def with_shifts(reader: RowReader, shifts: Floats) -> RowReader:
    """The reader, with those shifts added to any that its geometry has."""
    known = reader.raw.geometry.require_turntable().shifts
    return reader.with_geometry(shifts=shifts if known is None else known + shifts)


def matching_shifts(measured: NDArray[Any], predicted: NDArray[Any]) -> Floats:
    """For each (row, column) view of edges, the columns by which the predicted one must move."""
    columns = measured.shape[-1]
    spectra = np.fft.rfft([measured, predicted], 2 * columns)
    agreement = np.fft.irfft((spectra[0] * spectra[1].conj()).sum(axis=1))
    reach = int(_FURTHEST * columns)
    tried = np.array(sorted(range(-reach, reach + 1), key=abs))  # A blank view stays where it is.
    shifts = tried[agreement[:, tried].argmax(axis=1)].astype(np.float64)
    for _ in range(_NEWTON_STEPS):
        slope = np.gradient(there := shift_views(predicted, shifts), axis=2)
        pull, stiffness = ((slope * one).sum(axis=(1, 2)) for one in (there - measured, slope))
        shifts += (pull / stiffness.clip(1e-30)).clip(-1, 1)
    return shifts


def _by_neighbours(sinogram: NDArray[Any], angles_deg: Floats) -> list[Floats]:
    """The shifts that make each view most like those near it, or nothing if they are slight."""
    near = _NEAR_DEG / np.median(abs(np.diff(angles_deg)))
    if near < _NEAR_VIEWS:
        return []
    edges, shifts = scipy.ndimage.gaussian_filter1d(sinogram, _BLUR, order=1), 0 * angles_deg
    for _ in range(_ROUNDS):
        usual = scipy.ndimage.gaussian_filter1d(
            shift_views(edges, -shifts), near, axis=0, mode="nearest"
        )
        shifts = matching_shifts(edges, usual)
        shifts = without_sinusoid(
            shifts - scipy.ndimage.gaussian_filter1d(shifts, 4 * near), angles_deg
        )
        if shifts.std() < 2 * LEAST_COLUMNS:
            return []
    return [shifts]


def _vertical_jumps(sample: Sample) -> float:
    """The rms in rows. Turning moves no matter along the axis, so views have alike sums by row."""
    profiles = sample.thumbnails.values.mean(axis=2)[:, None]
    if 1 in profiles[:, 0].shape:
        return 0.0
    edges = scipy.ndimage.gaussian_filter1d(profiles, 1, order=1, mode="nearest")
    jumps = np.cumsum([0, *matching_shifts(edges[1:], edges[:-1])])
    jumps -= scipy.ndimage.gaussian_filter1d(jumps, _BLUR)  # A cone's sums do swing, but slowly.
    before, after = (_roughness(profiles, k * jumps, 1 + jumps.std()) for k in (0, 1))
    is_clear = np.sqrt(after / (before or 1)) < CLEARLY_LESS**2  # Few rows are easily overfitted.
    return float(jumps.std() * sample.thumbnails.rows.step) if is_clear else 0.0


def _explain_roughness(shifts: Floats, sinograms: NDArray[Any]) -> bool:
    """Whether they remove much of it, compared with the noise and the object's own motion."""
    blur = 1 + shifts.std()
    before, after = (_roughness(sinograms, k * shifts, blur) for k in (0, 1))
    # The slope of blurred white noise keeps this share of its variance.
    noise = NoiseModel.of(sinograms[regular_sample(len(sinograms), NOISE_VIEWS)]).rms ** 2 / (
        4 * np.sqrt(np.pi) * blur**3
    )
    return bool(before - after > CLEARLY_LESS**2 * max(after - noise, noise))


def _roughness(sinograms: NDArray[Any], shifts: Floats, blur: float) -> float:
    """The variance of the edges about those of the neighbouring views, once all are moved back."""
    edges = scipy.ndimage.gaussian_filter1d(sinograms, blur, order=1, mode="nearest")
    residual = differences(shift_views(edges, -shifts), axis=0)
    return float(np.square(residual).sum() / max(residual.size, 1))

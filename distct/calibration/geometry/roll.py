"""The detector's roll, which makes the axis lean across it.

The mean view of a whole turn is its own mirror image about the axis, whatever the object. In a
cone's shorter scan, `alignment` finds the roll.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.calibration.geometry.angles import FEWEST_VIEWS
from distct.calibration.geometry.axis import Axis
from distct.calibration.geometry.symmetry import STEPS_SHORT
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import CircularBeam, Floats
from distct.geometry.coverage import arc_of
from distct.io.formats.raw import RawScan
from distct.io.row_reader import RowReader
from distct.lazy import import_module
from distct.preprocess.roll import RolledDetector
from distct.statistics.robust import CLEARLY_LESS

FEWEST_ROWS, FEWEST_COLUMNS = 16, 24  # Fewer show no lean, nor a shape.
_LEAST_BLUR = 0.25  # columns at the detector's end. Less does less harm than undoing it would.
_STARTS_DEG, _STEEPEST_DEG = (0, -2.5, 2.5, -5, 5), 12
_SYMMETRIC = 0.3  # An asymmetry above this shows that the line is no axis at all.
_BLUR = 1.6  # pixels. It hides the noise, and the gaps between the views.
_MARGIN = 0.06  # of the columns: an axis nearer an end leaves too little to compare.
_LEAST_IN_SIGHT = 0.002  # of the detail's energy. Less than this counts as no symmetry.
_MOST_RESAMPLED_DEG = 0.5  # A cone's larger roll goes into its geometry, which is exact but slower.


class Roll(Finding[float]):
    """Finds how many degrees the axis leans towards higher columns as the rows grow."""

    key, default, switch = "roll_deg", 0.0, "find_roll"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (orbit := sample.geometry.orbit) is None:
            return calibration
        stated, detector = abs(sample.raw.roll_deg), detector_of(sample.raw, 0.0)
        is_large = np.greater_equal(detector.shape, (FEWEST_ROWS, FEWEST_COLUMNS)).all()
        shares = _mirrored_shares(orbit[sample.thumbnails.views]) if is_large else None
        if shares is not None and (roll := MeanView(sample, shares).roll(stated)):
            return self.found(calibration, replace(detector, roll_deg=roll))
        if (blur := replace(detector, roll_deg=stated).blur) < _LEAST_BLUR:
            return calibration
        return calibration.with_message(
            self.key,
            "incomplete",
            f"The header gives a roll of {stated:.3g} degrees. The data don't show its sign, so it "
            f"is not undone: it blurs the first and last slices by {blur:.1f} pixels.",
        )

    @classmethod
    def found(cls, calibration: Calibration, detector: RolledDetector) -> Calibration:
        """The record, with that detector's roll and a note of it, unless it is too slight."""
        if detector.blur < _LEAST_BLUR:
            return calibration.with_value(cls, 0.0).without_diagnostics(cls.key)
        roll = round(float(detector.roll_deg), 3)
        note = f"Undid the detector's roll of {abs(roll):.3g} degrees, which the data show."
        return calibration.with_value(cls, roll).with_message(cls.key, "note", note)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        if calibration[Unrolling] == "geometry":
            return reader.with_geometry(roll_deg=-calibration[self])
        center = calibration[Axis]  # It is applied later, but the detector turns about it.
        centred = reader if center is None else reader.with_geometry(center=center)
        detector = detector_of(centred.raw, calibration[self])
        return reader.with_correction(replace(detector, is_cubic=calibration[Unrolling] == "cubic"))


class Unrolling(Finding[str]):
    """Decides how a roll is undone. Until then the views are resampled in the quickest way."""

    key, default = "unrolling", "linear"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not (roll := calibration[Roll]):
            return calibration
        is_exact = sample.geometry.crosses_slices and abs(roll) > _MOST_RESAMPLED_DEG
        return calibration.with_value(self, "geometry" if is_exact else "cubic")


def detector_of(raw: RawScan, roll_deg: float) -> RolledDetector:
    """The scan's detector, rolled about the place where the axis crosses the midplane."""
    beam, (_, rows, columns) = raw.geometry, raw.frames.shape
    if (orbit := beam.midplane.orbit) is None:
        return RolledDetector((rows, columns), (0.0, 0.0), 1.0, roll_deg)
    row_spacing, plane_row = beam.z_axis(rows, raw.row_pitch)
    aspect = row_spacing / beam.ray_spacing
    return RolledDetector((rows, columns), (plane_row, orbit.axis_column), aspect, roll_deg)


def _mirrored_shares(orbit: CircularBeam) -> Floats | None:
    """Factors for the views, such that their sum is its own mirror image, if there are any."""
    arc = arc_of(orbit.angles_deg)
    if orbit.views < FEWEST_VIEWS or arc.closed:
        return arc.shares if orbit.views >= FEWEST_VIEWS else None
    angles, firsts = np.unique(arc.positions, return_index=True)
    spare = angles[-1] - angles[0] - np.pi
    if orbit.inverse_source_distance or spare < -STEPS_SHORT * np.median(np.diff(angles)):
        return None
    # Parallel views half a turn apart are mirror images. The arc's ends may have to reach out.
    early = angles[angles <= angles[0] + spare] if spare > 0 else angles[:1] + spare / 2
    between = import_module("scipy.interpolate").make_interp_spline(
        angles, np.eye(orbit.views)[firsts], k=1
    )
    return np.asarray(between([*early, *(early + np.pi)]).sum(axis=0))


@dataclass(frozen=True)
class MeanView:
    """The sum of the thumbnails, each times its share, and how symmetric it is about a line."""

    sample: Sample
    shares: Floats

    def roll(self, stated: float) -> float:
        """The roll that the data clearly show, else one of the `stated` size that they do, or 0."""
        starts = ((self._best_column(roll), roll) for roll in _STARTS_DEG)
        start = np.array(min(starts, key=lambda line: self._asymmetry(*line)))
        search = {"initial_simplex": start + np.eye(3, 2) / 2, "xatol": 5e-3, "fatol": 1}
        column, roll = scipy.optimize.minimize(
            lambda line: self._asymmetry(*line), start, method="Nelder-Mead", options=search
        ).x
        least, upright = self._asymmetry(column, roll), self._least_near(column, 0)
        enough = min(CLEARLY_LESS * upright, np.sqrt(max(upright**2 - self._by_noise**2, 0)))
        if least < min(enough, _SYMMETRIC) and abs(roll) < _STEEPEST_DEG:
            return float(roll)
        by_roll = {one: self._least_near(column, one) for one in {-stated, stated} - {0}}
        best = min(by_roll, key=by_roll.__getitem__, default=0.0)
        return best if best and by_roll[best] < enough else 0.0

    @cached_property
    def _detector(self) -> RolledDetector:
        small = self.sample.thumbnails
        return detector_of(self.sample.raw, 0.0).sampled(small.rows, small.columns)

    @cached_property
    def _mean(self) -> NDArray[np.float32]:
        mean = np.tensordot(self.shares.astype(np.float32), self.sample.thumbnails.values, 1)
        return scipy.ndimage.gaussian_filter(mean, _BLUR, mode="nearest")

    @property
    def _by_noise(self) -> float:
        """The asymmetry that noise alone would give."""
        # The slope of blurred white noise has this share of its deviation.
        passed = 1 / (np.sqrt(8 * np.pi) * _BLUR**2)
        noise = passed * self.sample.thumbnails.noise * np.linalg.norm(self.shares)
        return float(noise / (np.sqrt(np.square(np.diff(self._mean)).mean()) or 1))

    def _asymmetry(self, column: float, roll: float) -> float:
        """0 if the two sides of that line are mirror images, and 1 if they are unrelated."""
        (rows, columns), pivot = self._mean.shape, (self._detector.pivot[0], column)
        line = replace(self._detector, pivot=pivot, roll_deg=roll)
        row, aside = np.indices((rows, columns // 2), np.float64)
        sides, weights = [], np.ones(row.shape)
        for side in (-1, 1):
            places = line.places_of(row, column + side * aside)
            sides.append(scipy.ndimage.map_coordinates(self._mean, places, order=1))
            # The blur is one-sided near an edge, so readings count less towards it.
            for place, count in zip(places, (rows, columns), strict=True):
                weights *= np.clip(np.minimum(place, count - 1 - place) / _BLUR - 1, 0, 1)
        # Compare slopes and not values, since the beam is seldom equally bright on both sides.
        left, right = np.minimum(weights[:, 1:], weights[:, :-1]) * np.diff(sides)
        # Air is symmetric about any line, so a line must have some of the detail in sight.
        floor = _LEAST_IN_SIGHT * np.square(np.diff(self._mean)).sum() + 1e-30
        in_sight = np.square([left, right]).sum() + floor
        return float(np.sqrt(np.square(left - right).sum() / in_sight) + floor / in_sight)

    def _best_column(self, roll: float) -> float:
        """To half a column. A row's convolution with itself peaks at twice its line of symmetry."""
        (rows, columns), margin = self._mean.shape, int(2 * _MARGIN * self._mean.shape[1])
        upright = replace(self._detector, roll_deg=roll).apply(self._mean[None], range(rows))[0]
        spectrum = np.fft.rfft(np.gradient(upright, axis=1), 2 * columns)
        agreement = -np.fft.irfft(np.square(spectrum).sum(axis=0))  # A mirror turns slopes round.
        return float(agreement[margin : 2 * columns - 1 - margin].argmax() + margin) / 2

    def _least_near(self, column: float, roll: float) -> float:
        reach = 2 + self._mean.shape[0] * self._detector.aspect * 0.05
        search = {"bounds": (column - reach, column + reach), "options": {"xatol": 0.01}}
        return float(scipy.optimize.minimize_scalar(self._asymmetry, args=(roll,), **search).fun)

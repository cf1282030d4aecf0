"""Beam hardening: thick metal reads less than its length, as the soft photons are soon used up.

A rough volume shows where the material is, and so how much of it each ray crosses. If one
polynomial of the readings gives those lengths, it is the correction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from distct.calibration.coarse import CoarseScan
from distct.calibration.geometry.comparison import comparison_of, rms
from distct.calibration.geometry.roll import Roll
from distct.calibration.physics.materials import Materials
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import Floats
from distct.io.row_reader import RowReader
from distct.lazy import import_module
from distct.preprocess.correction import Correction
from distct.preprocess.spectrum import Spectrum
from distct.statistics.air import is_truncated
from distct.statistics.robust import CLEARLY_LESS, peak_of

_BLUR = 2  # pixels. It hides the noise, and the error in where the rough volume's edges are.
_LEAST_GAIN = 0.05  # of the highest reading. A rough volume's own error can bend the fit this much.
_MOST_GAIN = 3  # No tube hardens more. A steeper curve has erased a lighter material.
_THINNEST = 3  # pixels. The rough volume does not show how thick a thinner wall is.
_MOST_REFITS = 3
_ROUND = 0.05  # The views of a round part differ by less than this share.
_SKIN = 0.7  # pixels: the blur whose slope marks a surface


@dataclass(frozen=True)
class Linearisation(Correction):
    """Replaces y by the polynomial with these coefficients of y, y^2 and so on."""

    coefficients: tuple[float, ...]

    @property
    def identity(self) -> object:
        return self.coefficients

    def apply(self, sinogram: NDArray[np.float32], rows: range) -> NDArray[np.float32]:
        terms = np.array([0, *self.coefficients], np.float32)
        return np.polynomial.polynomial.polyval(sinogram, terms)


class TubeSpectrum(Finding[dict[str, list[float]] | None]):
    """The fields of a `Spectrum`, which `Haze` fits. It takes the place of a polynomial."""

    key, default = "spectrum", None

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        stored = calibration[self]
        return reader.with_correction(Spectrum.of(stored or {}))


class Hardening(Finding[list[float] | None]):
    """Finds the coefficients of y, y^2 and y^3 that undo beam hardening, if the data show any."""

    key, default, needs_reconstruction = "beam_hardening", None, True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if is_truncated(sample.sinograms):
            return with_note_of_truncation(calibration)
        if sample.reader.stray_light:  # The coarse views hold the haze, which would count twice.
            return calibration
        comparison = comparison_of(sample, calibration[Roll])
        if comparison is None or (fit := fitted(comparison.scan)) is None:
            return calibration
        if not fit.is_borne_out:
            note = (
                "The part's grey level is uneven. That was left, since a second material accounts "
                "for it about as well as beam hardening does."
            )
            remedy = "If the part is of one material, give beam_hardening a polynomial."
            return calibration.with_message("uneven_grey_level", "note", note, remedy)
        calibration = with_note_if_round(calibration, comparison.scan)
        coefficients = [float(f"{one:.4g}") for one in fit.coefficients]
        return calibration.with_value(self, coefficients).with_message(
            self.key,
            "note",
            f"Removed beam hardening, which had dimmed the thickest paths by "
            f"{100 * fit.gain / (1 + fit.gain):.0f} %.",
            "To treat other scans alike, give "
            f"beam_hardening={','.join(f'{one:g}' for one in coefficients)}.",
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        coefficients = calibration[self]
        return reader.with_correction(Linearisation(tuple(coefficients or ())))


def with_note_of_truncation(calibration: Calibration) -> Calibration:
    """What lies outside the detector can't be measured, so such a part's lengths are unknown."""
    note = (
        "The part runs off the detector, so no beam hardening, glare or scatter was fitted. Its "
        "middle may read too low, and its pores too faint."
    )
    remedy = "Give their values with --preprocess, from the scan of a like part that fits."
    return calibration.with_message("unfitted_physics", "note", note, remedy)


def with_note_if_round(calibration: Calibration, scan: CoarseScan) -> Calibration:
    """Say what was assumed in removing the hardening of a rod or a pipe."""
    if not _is_round(scan):
        return calibration
    note = (
        "The part is round, so its views can't tell beam hardening from a denser rim. It was taken "
        "for one even material."
    )
    remedy = "If its rim may be denser, give beam_hardening=false."
    return calibration.with_message("round_part", "note", note, remedy)


def _is_round(scan: CoarseScan) -> bool:
    """Whether all views hold the same readings, wherever in their rows."""
    ranked = np.sort(scan.sinogram, axis=2)
    return rms(ranked - ranked.mean(axis=0)) < _ROUND * rms(ranked)


class Fit(NamedTuple):
    """A polynomial, and how well it and a second material account for the readings.

    Attributes:
        coefficients: Of y, y^2 and so on. The first is 1.
        gain: The share that it adds to the highest reading.
        residual: What it leaves unexplained, as a share of the lengths.
        two_material_residual: The same for no hardening, in a part of two materials.
        is_borne_out: Whether it is to be believed rather than the second material.
    """

    coefficients: Floats
    gain: float
    residual: float
    two_material_residual: float
    is_borne_out: bool = False


def fitted(scan: CoarseScan) -> Fit | None:
    """The polynomial, if the readings bend.

    It must account for them clearly better than two materials do. In a round part a denser rim can
    mimic any cupping, so there it is the two materials that must do clearly better.
    """
    if not np.isfinite(scan.sinogram).all() or peak_of(scan.sinogram) <= 0:
        return None
    first = _fit(scan, scan.volume)
    if first.gain < _LEAST_GAIN:
        return None
    if Materials.of(scan.volume, joins_slices=scan.geometry.crosses_slices).fixture.any():
        return first
    most = first.two_material_residual * (1 / CLEARLY_LESS if _is_round(scan) else CLEARLY_LESS)
    if CLEARLY_LESS**3 * first.residual > most:  # Refitting does not gain that much.
        return first
    fit = first
    for _ in range(_MOST_REFITS):  # Hardening distorts the volume's shape, and less so each time.
        corrected = Linearisation(tuple(fit.coefficients)).apply(scan.sinogram, range(0))
        before, fit = fit, _fit(scan, scan.reconstruct(corrected))
        if abs(fit.gain - before.gain) < _LEAST_GAIN:
            break
    is_borne_out = fit.residual < most and fit.gain < _MOST_GAIN
    return fit._replace(is_borne_out=is_borne_out) if fit.gain >= _LEAST_GAIN else None


def _fit(scan: CoarseScan, volume: NDArray[np.float32]) -> Fit:
    """Fit the scan's readings to the shape in a rough volume."""
    readings, is_solid = scan.sinogram, volume > _otsu(volume)
    denser = volume > _otsu(volume[is_solid]) if is_solid.any() else is_solid
    # The true surface may lie a little inside or outside the rough one, which a skin makes up for.
    filled = _filled_share(volume)
    surface = scipy.ndimage.gaussian_gradient_magnitude(
        filled, _SKIN, mode="nearest", axes=None if scan.geometry.crosses_slices else (1, 2)
    )
    if filled.sum() < _THINNEST / 2 * surface.sum():
        return Fit(np.ones(1), 0.0, 1.0, 1.0)
    lengths, dense_lengths, skin = (
        _blurred(scan.operator.project(one)) for one in (filled, denser, surface)
    )
    powers = np.column_stack([_blurred(readings**k) for k in (1, 2, 3)])
    highest = peak_of(readings)
    for degree in (3, 2, 1):
        terms, residual = _least_squares(np.column_stack([powers[:, :degree], skin]), lengths)
        curve = Polynomial([0, *terms[:-1] / (terms[0] or 1)])
        if curve.coef.min() >= 0:  # A curve that bends back has followed the errors of thin paths.
            break
    _, two_material_residual = _least_squares(
        np.column_stack([lengths, dense_lengths, skin]), powers[:, 0]
    )
    return Fit(
        curve.coef[1:].astype(np.float64),
        curve(highest) / highest - 1,
        residual,
        two_material_residual,
    )


def _filled_share(volume: NDArray[np.float32]) -> NDArray[np.float32]:
    """How much of each voxel is material, judged by the level nearby so that cupping drops out."""
    threshold = _otsu(volume)
    nearby = scipy.ndimage.maximum_filter(volume, (1, 3, 3))
    share = np.where(nearby > threshold, volume / np.maximum(nearby, 1e-30), 0)
    return np.clip((share - 0.04) / 0.88, 0, 1, dtype=np.float32)


def _blurred(sinogram: NDArray[np.float32]) -> Floats:
    return scipy.ndimage.gaussian_filter(sinogram, _BLUR, axes=(1, 2)).ravel().astype(np.float64)


def _least_squares(columns: Floats, target: Floats) -> tuple[Floats, float]:
    """The columns' factors, and the residual as a share of the target."""
    factors = np.linalg.lstsq(columns.T @ columns, columns.T @ target)[0].astype(np.float64)
    return factors, float(
        np.linalg.norm(columns @ factors - target) / (np.linalg.norm(target) or 1)
    )


def _otsu(values: NDArray[np.floating]) -> float:
    threshold: float = import_module("skimage.filters").threshold_otsu(values)
    return threshold

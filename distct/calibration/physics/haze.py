"""Glare and scatter, which are fitted together with the tube's spectrum."""

from typing import Any

import numpy as np

from distct.calibration.geometry.comparison import comparison_of
from distct.calibration.geometry.roll import Roll
from distct.calibration.physics.hardening import (
    Hardening,
    TubeSpectrum,
    with_note_if_round,
    with_note_of_truncation,
)
from distct.calibration.physics.inserts import MainMaterial
from distct.calibration.physics.transmission import (
    DOUBTED,
    KERNELS,
    TRUSTED,
    FittedViews,
    Transmission,
)
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.preprocess.spectrum import Spectrum
from distct.preprocess.stray_light import StrayLight
from distct.statistics.air import is_truncated
from distct.statistics.robust import peak_of

# The haze must leave at most this share of the residual in air that the spectrum alone leaves.
# Where the paths are doubted, the air alone decides, and scans with no haze left 0.99 or more.
_CLEARLY_LESS = {TRUSTED: 0.9, DOUBTED: 0.96}
# A part that is not of a few even materials leaves more than this residual, and gets no model. A
# thin part may leave as much as an error of its coarse surface by so many voxels does.
_LARGEST_RESIDUAL, _SURFACE_ERROR = 0.03, 0.16
_THINNEST = 0.6  # The coarse volume does not show how thick a thinner wall is.


class Haze(Finding[dict[str, Any] | None]):
    """Finds the "factors" of the kernels of glare and scatter, and the "open_beam" without them."""

    key, default, needs_reconstruction = "stray_light", None, True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        settings = {kind: getattr(sample.reader.steps, kind) for kind in KERNELS}
        if sample.reader.steps.beam_hardening:  # The user's polynomial allows for the haze already.
            settings = {kind: None if one == "auto" else one for kind, one in settings.items()}
        if not any(settings.values()):
            return calibration
        totals = {kind: value or 0.0 for kind, value in settings.items() if value != "auto"}
        if is_truncated(sample.sinograms):
            is_wanted = "auto" in settings.values()
            calibration = with_note_of_truncation(calibration) if is_wanted else calibration
            return self._given(calibration, totals)
        if (comparison := comparison_of(sample, calibration[Roll])) is None:
            return self._given(calibration, totals)
        views = FittedViews.of(sample, comparison, calibration)
        if (model := _model_borne_out(views, totals)) is None:
            return self._given(calibration, totals)
        calibration = self._found(calibration, model.factors.tolist(), model.shares.sum())
        if Hardening.key in sample.settled:
            return calibration
        return _with_spectrum(with_note_if_round(calibration, comparison.scan), model, views)

    def _given(self, calibration: Calibration, totals: dict[str, float]) -> Calibration:
        """With no fit, what the user gave is shared evenly among its kernels."""
        if not any(totals.values()):
            return calibration
        factors = [totals.get(kind, 0) / n for kind, n in KERNELS.items() for _ in range(n)]
        return self._found(calibration, factors, 1 - totals.get("glare", 0))

    def _found(self, calibration: Calibration, factors: list[float], beam: float) -> Calibration:
        value = {"factors": np.round(factors, 5).tolist(), "open_beam": round(float(beam), 5)}
        glare, scatter = sum(factors[: KERNELS["glare"]]), sum(factors[KERNELS["glare"] :])
        note = f"Removed a haze of stray light, with glare={glare:.3f} and scatter={scatter:.3f}."
        return calibration.with_value(self, value).with_message(self.key, "note", note)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        found = calibration[self] or {}
        return reader.without_stray_light(StrayLight(tuple(found["factors"]), found["open_beam"]))


def _model_borne_out(views: FittedViews, totals: dict[str, float]) -> Transmission | None:
    """The model, if the air about the part shows its haze and it accounts for the part."""
    if not views.shows_main_material:
        return None
    rival = Transmission.fitted(views, dict.fromkeys(KERNELS, 0.0), DOUBTED)
    most = max(_LARGEST_RESIDUAL, _SURFACE_ERROR * min(views.thinness, _THINNEST))
    for trust in (TRUSTED, DOUBTED) if views.has_sure_paths else (DOUBTED,):
        model = Transmission.fitted(views, totals, trust)
        is_clear = model.air_residual < _CLEARLY_LESS[trust] * rival.air_residual or any(
            totals.values()
        )
        if is_clear and model.residual <= most and model.shares.any():
            return model
    return None


def _with_spectrum(
    calibration: Calibration, model: Transmission, views: FittedViews
) -> Calibration:
    spectrum = Spectrum.of(stored := model.spectrum())
    if views.lengths.meets_insert.any():
        calibration = calibration.with_value(MainMaterial, round(spectrum.attenuation, 6))
    thickest = np.array([peak_of(views.shown)], np.float32)
    lost = 1 - float(thickest[0] / spectrum.apply(thickest, range(1))[0])
    note = f"Removed beam hardening, which had dimmed the thickest paths by {100 * lost:.0f} %."
    return calibration.with_value(TubeSpectrum, stored).with_message(TubeSpectrum.key, "note", note)

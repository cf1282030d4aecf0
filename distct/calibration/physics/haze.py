"""Glare and scatter, which are fitted together with the tube's spectrum."""

from typing import Any

import numpy as np

from distct.calibration.geometry.comparison import comparison_of
from distct.calibration.geometry.roll import Roll, detector_of
from distct.calibration.physics.blur import Blur
from distct.calibration.physics.hardening import Hardening, TubeSpectrum
from distct.calibration.physics.path_lengths import path_lengths
from distct.calibration.physics.transmission import KERNELS, Transmission
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.preprocess.spectrum import Spectrum
from distct.preprocess.stray_light import Overview, StrayLight
from distct.sampling import regular_sample
from distct.statistics.air import is_truncated, shadow_of
from distct.statistics.robust import peak_of

_VIEWS = 7  # The model is fitted to so many. An odd number keeps them from facing each other.
# The haze must leave at most this share of the residual in air that the spectrum alone leaves.
_CLEARLY_LESS = 0.85
# A part that is not of a few even materials leaves more than this residual, and gets no model.
_LARGEST_RESIDUAL = 0.03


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
        # What lies outside the detector can't be measured, so such a part's lengths are unknown.
        can_fit = sample.geometry.crosses_slices and not is_truncated(sample.sinograms)
        if not can_fit or (comparison := comparison_of(sample, calibration[Roll])) is None:
            return self._given(calibration, totals)

        small = sample.thumbnails.unrolled(detector_of(sample.raw, calibration[Roll]))
        small = small.subsampled(regular_sample(len(small.views), _VIEWS).step, small.rows.number)
        joined = max(round(comparison.thumbnails.columns.step / small.columns.step) // 2, 1)
        small = small.binned(min(joined, small.rows.number), joined)
        lengths = path_lengths(comparison.scan, small.geometry(sample.geometry))
        is_shown = shadow_of(small.values) & (lengths.main > 0) & ~lengths.meets_insert
        if 3 * is_shown.sum() <= shadow_of(small.values).sum():
            return self._given(calibration, totals)

        light, side = np.exp(-small.values), max(sample.raw.frames.shape[1:])
        overview = Overview(light, small.rows, small.columns, side)
        places = (one.first + one.step * np.arange(one.number) for one in overview[1:3])
        scan = light, lengths, list(overview.hazes(*places)), calibration[Blur] / small.columns.step
        model = Transmission.fitted(*scan, totals)
        rival = Transmission.fitted(*scan, dict.fromkeys(KERNELS, 0.0))
        is_clear = model.air_residual < _CLEARLY_LESS * rival.air_residual or any(totals.values())
        if not (is_clear and model.residual <= _LARGEST_RESIDUAL and model.shares.any()):
            return self._given(calibration, totals)

        calibration = self._found(calibration, model.factors.tolist(), model.shares.sum())
        if Hardening.key in sample.settled:
            return calibration
        spectrum = Spectrum.of(stored := model.spectrum())
        if lengths.meets_insert.any():
            calibration = calibration.with_value(MainMaterial, round(spectrum.attenuation, 6))
        thickest = np.array([peak_of(small.values[is_shown])], np.float32)
        lost = 1 - float(thickest[0] / spectrum.apply(thickest, range(1))[0])
        note = f"Removed beam hardening, which had dimmed the thickest paths by {100 * lost:.0f} %."
        return calibration.with_value(TubeSpectrum, stored).with_message(
            TubeSpectrum.key, "note", note
        )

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


class MainMaterial(Finding[float | None]):
    """The attenuation of a part's main material, if it has denser inserts. `Haze` finds it."""

    key, default = "main_mu", None

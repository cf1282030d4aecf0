"""Air that is brighter than the detector can count. Nothing brings it back."""

import math

import numpy as np

from distct.calibration.detector.kind import KindOfValues
from distct.calibration.detector.limits import FEW_DEFECTS
from distct.calibration.detector.survey import FrameSample
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample

_NEAR_FULL = 0.995  # Some detectors stop a few counts short of a power of two.
_FEWEST_BITS = 8
_PILED_UP = 4  # The ceiling is read this many times as often as any value just below it.
_ALTERNATING = 0.62  # Of the second differences of noise, 73 % change sign; of a shadow's, few do.
_ROUNDING = 3  # counts. Rounding alone makes second differences up to this size.


class Clipping(Finding[float | None]):
    """Finds the value at which the readings are cut off. It changes nothing."""

    key, default = "ceiling", None

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        reader = sample.reader
        if sample.raw.values == "line-integrals" or calibration[KindOfValues]:
            return calibration
        views = FrameSample.of(reader, sample.raw.frames)
        for name, frames in (("views", sample.raw.frames), ("flats", reader.flats)):
            if (
                frames is None
                or (pile := _saturation_level(seen := FrameSample.of(reader, frames))) is None
            ):
                continue
            ceiling, share = pile
            # Simulated air and flats are all alike too, but then nothing in them is noisy.
            if _is_full_scale(ceiling) or (_is_noisy(seen, ceiling) and _is_noisy(views, ceiling)):
                return calibration.with_value(self, ceiling).with_message(
                    self.key,
                    "incomplete",
                    f"The {name} are overexposed: {100 * share:.0f} % of their readings are "
                    f"clipped at {ceiling:g}. Thin walls and edges may be lost, and the volume's "
                    "values too low.",
                    "Scan again with less exposure.",
                )
        return calibration


def _saturation_level(seen: FrameSample) -> tuple[float, float] | None:
    """The highest value of neighbouring pixels, and its share, if readings pile up there."""
    values = np.where(seen.is_used, seen.values, -np.inf)
    if values.shape[-1] < 3:
        return None
    ceiling = np.minimum(np.minimum(values[..., :-2], values[..., 2:]), values[..., 1:-1]).max()
    at, used = np.count_nonzero(values == ceiling), np.count_nonzero(seen.is_used)
    if (
        not ceiling > 0
        or at < FEW_DEFECTS * used
        or np.count_nonzero(values > ceiling) > at / _PILED_UP
    ):
        return None
    _, counts = np.unique(values[seen.is_used & (values < ceiling)], return_counts=True)
    if at < _PILED_UP * counts[-3:].max(initial=0):
        return None
    return float(ceiling), at / used


def _is_full_scale(ceiling: float) -> bool:
    bits = math.ceil(math.log2(ceiling + 1))
    return bits >= _FEWEST_BITS and ceiling >= _NEAR_FULL * (2**bits - 1)


def _is_noisy(seen: FrameSample, ceiling: float) -> bool:
    values = np.where(seen.is_used & (seen.values < ceiling), seen.values, np.nan)
    second = np.diff(values.astype(np.float64), 2)
    pairs = (second[..., 1:] * second[..., :-1]).ravel()
    if not (pairs := pairs[np.isfinite(pairs) & (pairs != 0)]).size:
        return False
    least = _ROUNDING if seen.values.dtype.kind in "iu" else ceiling * 1e-4
    return bool(np.mean(pairs < 0) > _ALTERNATING and np.median(abs(pairs)) > least**2)

"""Numbers that mean something else than their type says: a wrong sign, or an offset."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.calibration.detector.limits import (
    OUTLIERS,
)
from distct.calibration.detector.survey import FrameSample, sample_frames
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.preprocess.precorrections import Recoding, recoded

_NEAR_ZERO = 1 / 64  # of the type's range. Noise about a subtracted dark stays within this.
_FEWEST_VALUES = 3  # Fewer distinct values are marks for bad pixels.
_NEARLY_ALL_NEGATIVE = 0.2  # The highest value is less than this share of the lowest one's size.

_SAID: dict[Recoding, str] = {
    "unsigned": "The numbers are marked as signed, but the highest wrap round to below zero. Read "
    "them as unsigned.",
    "signed": "The numbers are marked as unsigned, but those below zero wrap round to the highest. "
    "Read them as signed.",
    "offset": "The counts are signed, and start from the lowest number of their type. Moved that "
    "to zero.",
    "negated": "The line integrals are negative wherever the object is. Reversed their sign.",
}


class NumberType(Finding[Recoding | None]):
    """Finds how the files' numbers were meant, where their type misleads."""

    key, default, switch = "number_type", None, "number_type"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        raw = sample.raw
        is_log = raw.values == "line-integrals"
        if is_log and _is_negated(FrameSample.of(sample.reader, raw.frames).usual()):
            found = calibration.with_value(self, "negated")
            return found.with_message(self.key, "repaired", _SAID["negated"])
        if raw.frames.dtype.kind not in "iu":
            return calibration
        stacks = (one for one in (raw.frames, raw.flats, raw.darks) if one is not None)
        values = np.concatenate(
            [sample_frames(one) for one in stacks if one.dtype == raw.frames.dtype]
        )
        if (recoding := _recoding(values)) is None or (is_log and recoding == "offset"):
            return calibration
        found = calibration.with_value(self, recoding)
        if recoding == "offset" and values.max() < 0 and raw.darks is None:
            return found.with_message(
                self.key,
                "untrusted",
                f"{_SAID[recoding]} If they are unsigned counts marked as signed, that is wrong, "
                "and the volume's values are too high.",
            )
        return found.with_message(self.key, "note", _SAID[recoding])

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(recoding=calibration[self])


def _recoding(values: NDArray[Any]) -> Recoding | None:
    """Numbers that have wrapped round jump by their type's whole range, which light does not."""
    whole = 2.0 ** (8 * values.itemsize)
    signed = recoded(values, "signed")
    if len(negative := np.unique(signed[signed < 0])) < _FEWEST_VALUES:
        return None
    is_deep = negative < -_NEAR_ZERO * whole
    if values.dtype.kind == "u":
        wraps = not is_deep.any() and _variation(signed) < _variation(values) / 2
        return "signed" if wraps else None
    if is_deep.sum() < _FEWEST_VALUES:
        return None
    if _variation(recoded(values, "unsigned")) < _variation(values):
        return "unsigned"
    return "offset"


def _variation(values: NDArray[Any]) -> float:
    """The sum of the differences between neighbours: of the frames, the rows and the columns."""
    return float(sum(abs(np.diff(values.astype(np.float64), axis=k)).sum() for k in range(3)))


def _is_negated(seen: FrameSample) -> bool:
    low, high = seen.quantile(OUTLIERS), seen.quantile(1 - OUTLIERS)
    ends = np.median(np.where(seen.is_used, seen.values, 0)[..., [0, -1]], axis=(0, 1))
    return bool(low < 0 and max(abs(high), abs(ends).min()) < -_NEARLY_ALL_NEGATIVE * low)

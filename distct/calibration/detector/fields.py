"""Darks that were taken with the beam on, and flats that were taken with it off."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.calibration.detector.limits import (
    NO_BEAM,
    OUTLIERS,
    UNLIT,
)
from distct.calibration.detector.survey import sample_frames
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import listed
from distct.geometry import Floats
from distct.io.row_reader import RowReader
from distct.preprocess.precorrections import recoded
from distct.statistics.noise import differences
from distct.statistics.robust import SIGMAS, robust_deviation

_LIT = 0.005  # A dark with this share of the beam in it spoils what lies behind thick metal.
_MARKED = 0.75  # This quantile stands for the open beam, though a fifth of the pixels are marks.


class BadFields(Finding[dict[str, list[int]] | None]):
    """Finds the numbers of the "darks" and of the "flats" to leave out."""

    key, default, switch = "bad_fields", None, "bad_fields"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        raw = sample.raw
        if raw.values == "line-integrals" or not sample.reader.steps.flat_field:
            return calibration
        if raw.darks is None and raw.flats is None:
            return calibration
        views = _readings(sample, sample_frames(raw.frames))
        dark_frames, flat_frames = (
            np.empty((0, 1)) if one is None else _readings(sample, sample_frames(one, len(one)))
            for one in (raw.darks, raw.flats)
        )
        darks, flats = np.median(dark_frames, axis=1), np.median(flat_frames, axis=1)
        beam = flats.max() if len(flats) else np.quantile(views, _MARKED)
        dark = darks.min() if len(darks) else 0
        if beam < dark / 2:  # They are swapped, which is refused.
            return calibration
        lit = np.empty(0, np.intp)
        if len(darks):
            darkest = dark_frames[darks.argmin()]
            noise = SIGMAS * robust_deviation(differences(darkest, 1))
            margin = _LIT * abs(beam - dark) + noise / np.sqrt(len(darkest))
            lit = np.flatnonzero(darks > dark + margin)
            # Bright darks are all lit if much of a view is clearly below them.
            is_below = (views > 0) & (views < darkest - NO_BEAM * abs(beam) - noise)
            if dark > UNLIT * beam and np.median(is_below.mean(axis=1)) > OUTLIERS:
                lit, dark = np.arange(len(darks)), 0
        unlit = np.flatnonzero(flats - dark < UNLIT * (beam - dark))
        if not len(lit) + len(unlit):
            return calibration

        found = calibration.with_value(self, {"darks": lit.tolist(), "flats": unlit.tolist()})
        if len(unlit):
            found = found.with_message(
                "unlit_flats", "note", f"Left out {listed('flat', unlit)}, taken with no beam."
            )
        if len(lit) == len(darks) > 0:
            return found.with_message(
                "lit_darks",
                "incomplete",
                "Left out all darks: they are lit, being brighter than the object's shadow. The "
                "detector's offset is then not subtracted, so thick parts may read too low.",
            )
        if len(lit):
            found = found.with_message(
                "lit_darks", "note", f"Left out {listed('dark', lit)}, lit by the beam."
            )
        return found

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        found = calibration[self] or {}
        return reader.with_precorrections(
            lit_darks=tuple(found["darks"]), unlit_flats=tuple(found["flats"])
        )


def _readings(sample: Sample, frames: NDArray[Any]) -> Floats:
    """(frame, pixel): the numbers that were meant."""
    values = recoded(frames, sample.reader.precorrections.recoding)
    return np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0).reshape(len(values), -1)

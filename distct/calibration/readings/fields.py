"""Darks that were taken with the beam on, and flats that were taken with it off."""

import numpy as np

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import listed
from distct.geometry import Floats
from distct.io.formats.frames import Frames
from distct.io.row_reader import RowReader
from distct.preprocess.precorrections import recoded
from distct.sampling import regular_sample
from distct.statistics.robust import robust_deviation

_ROWS, _VIEWS = 5, 11
_LIT = 0.005  # A dark with this share of the beam in it spoils what lies behind thick metal.
_SIGMAS = 4
_UNLIT = 0.2  # A tube or a ring does not drift to this share of its brightest flat.
# Bright darks are all lit if this share of a view is below them, by this share of the beam.
_MANY, _FAR_BELOW = 0.02, 0.02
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
        views = _readings(sample, raw.frames, regular_sample(len(raw.frames), _VIEWS))
        dark_frames, flat_frames = (
            np.empty((0, 1)) if one is None else _readings(sample, one, slice(None))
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
            noise = _SIGMAS * robust_deviation(np.diff(darkest, append=darkest[0]))
            margin = _LIT * abs(beam - dark) + noise / np.sqrt(len(darkest))
            lit = np.flatnonzero(darks > dark + margin)
            is_below = (views > 0) & (views < darkest - _FAR_BELOW * abs(beam) - noise)
            if dark > _UNLIT * beam and np.median(is_below.mean(axis=1)) > _MANY:
                lit, dark = np.arange(len(darks)), 0
        unlit = np.flatnonzero(flats - dark < _UNLIT * (beam - dark))
        if not len(lit) + len(unlit):
            return calibration

        found = calibration.with_value(self, {"darks": lit.tolist(), "flats": unlit.tolist()})
        if len(unlit):
            found = found.saying(
                "unlit_flats", "note", f"Left out {listed('flat', unlit)}, taken with no beam."
            )
        if len(lit) == len(darks) > 0:
            return found.saying(
                "lit_darks",
                "incomplete",
                "Left out all darks: they are lit, being brighter than the object's shadow. The "
                "detector's offset is then not subtracted, so thick parts may read too low.",
            )
        if len(lit):
            found = found.saying(
                "lit_darks", "note", f"Left out {listed('dark', lit)}, lit by the beam."
            )
        return found

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        found = calibration[self] or {}
        return reader.with_precorrections(
            lit_darks=tuple(found["darks"]), unlit_flats=tuple(found["flats"])
        )


def _readings(sample: Sample, frames: Frames, some: slice) -> Floats:
    """(frame, pixel), from a few rows."""
    values = recoded(
        frames.read(some, regular_sample(frames.shape[1], _ROWS)),
        sample.reader.precorrections.recoding,
    )
    return np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0).reshape(len(values), -1)

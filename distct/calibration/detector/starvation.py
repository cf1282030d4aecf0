"""Rays that the object stops. Interpolating over them would make solid metal look hollow."""

import math

import numpy as np

from distct.calibration.detector import survey
from distct.calibration.detector.kind import KindOfValues
from distct.calibration.detector.survey import FrameSample
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.preprocess.defects import without_long_runs
from distct.preprocess.rows import LEAST_TRANSMISSION

_FEWEST_READINGS = 8  # Fewer are lost readings, or so scattered that interpolation serves.
_OPAQUE = 8.5  # A starved ray's line integral is more, though a sharp edge shows nothing near it.


class Starvation(Finding[float | None]):
    """Finds what to read a starved ray as: a count above the dark, or else a line integral."""

    key, default, switch = "starved_floor", None, "starved_rays"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        reader, frames = sample.reader, sample.raw.frames
        if calibration[KindOfValues] or not reader.steps.repair:
            return calibration
        pixels = sample.once(survey.pixel_statistics)
        empty = sample.once(survey.view_statistics).empty
        starved = pixels.starved_in(reader.view_numbers, len(empty)) & ~reader.patched
        in_few_views = np.sum(
            starved & ~without_long_runs(starved & (pixels.level + pixels.change <= 0))
        )
        # A plate may stop the beam only in the few views that see it edge-on.
        empty = empty[reader.view_numbers]
        in_few_rows = (empty - empty.min(axis=0)).sum() * frames.shape[2]
        if max(in_few_views, in_few_rows) < _FEWEST_READINGS:
            return calibration

        seen = FrameSample.of(reader, frames)
        if sample.raw.values == "line-integrals":
            floor = max(seen.quantile(1), _deepest(sample), _OPAQUE) + math.log(2)
        else:
            whole_count = 1 / 2 if frames.dtype.kind in "iu" else 0
            floor = max(pixels.least, whole_count, LEAST_TRANSMISSION * seen.quantile(1 / 2))
        return calibration.with_value(self, float(f"{floor:.4g}")).with_message(
            self.key,
            "untrusted",
            "The object stops the beam: some rays are starved, and were read as the least light "
            "that can be measured. Expect streaks and values that are too low where it is "
            "thickest, and flaws there may be hidden.",
            "A higher voltage or exposure would help.",
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(floor=calibration[self])


def _deepest(sample: Sample) -> float:
    """The highest finite reading in the rows near the midplane."""
    return max(np.max(r.views, where=np.isfinite(r.views), initial=0) for r in sample.recorded)

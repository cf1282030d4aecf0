"""The last check: does a coarse volume account for the views? It needs no list of mishaps."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.calibration.geometry.alignment import is_misdescribed
from distct.calibration.geometry.comparison import (
    CHECK_KEY,
    FEWEST_TO_JUDGE,
    POOR,
    RESIDUAL,
    Comparison,
    comparison_of,
    other_batches,
)
from distct.calibration.geometry.roll import Roll, detector_of
from distct.calibration.geometry.row_sums import axis_seems_horizontal
from distct.calibration.physics.hardening import Hardening
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.thumbnails import Projections, Thumbnails, batches_of
from distct.calibration.wording import listed

# A place is named if its residual is so many times the usual one, and this share of its signal.
# An object that runs off the detector needs more, since the grid may not hold all of it.
_STANDS_OUT, _LOCAL, _LOCAL_IF_CUT = 3.5, 0.2, 0.5
_NEARBY = 7  # A volume's own error at a sharp edge spreads over so many pixels.
_MOST_READINGS = 2**25  # of other views than the volume's own, which are checked too
_CAUSES = (
    "Check the angles, the centre and the distances. The part may have moved or changed, or the "
    "scan may be a helix or a laminography."
)
_HORIZONTAL = (
    'The axis seems horizontal. If so, set axes = ["view", "column", "row"] in a scan.toml.'
)


class ResidualCheck(Finding[float | None]):
    """Finds the share of the views' edges that a coarse volume and the noise don't account for."""

    key, default, switch, needs_reconstruction = CHECK_KEY, None, "check", True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if sample.geometry.views_per_voxel < FEWEST_TO_JUDGE:
            return calibration
        given = sample.reader.steps.beam_hardening
        fitted = calibration[Hardening]
        polynomial = tuple(given if isinstance(given, tuple) else fitted or ())
        if (comparison := comparison_of(sample, calibration[Roll], polynomial)) is None:
            return calibration
        calibration = calibration.with_value(self, round(comparison.residual, 3))
        if is_misdescribed(sample, calibration):
            return calibration  # The cause has been named.
        detector = detector_of(sample.raw, calibration[Roll])
        others = other_batches(sample, comparison, sample.geometry, detector, polynomial)
        most = _MOST_READINGS * batches_of(sample.geometry) // np.prod(sample.raw.frames.shape)
        places = _places(sample, comparison, itertools.islice(others, int(most)))
        cause = _HORIZONTAL if axis_seems_horizontal(comparison.scan.sinogram) else None
        if comparison.residual > POOR * comparison.usual_residual:
            where = f", above all in {places}" if places else " throughout"
            message = (
                "Don't trust this scan: its views contradict each other. A coarse volume misses "
                f"{100 * comparison.residual:.0f} % of their edges{where}."
            )
            return calibration.with_message(RESIDUAL, "untrusted", message, cause or _CAUSES)
        if places:
            message = f"The readings in {places} contradict the others, so expect streaks or rings."
            remedy = cause or "Look at those images, and leave them out if they are spoilt."
            return calibration.with_message(RESIDUAL, "untrusted", message, remedy)
        note = f"A coarse volume misses {100 * comparison.residual:.0f} % of the views' edges."
        usual = comparison.usual_residual
        return calibration.with_message(
            RESIDUAL, "note", f"{note} Up to {100 * usual:.0f} % is usual."
        )


def _places(
    sample: Sample, comparison: Comparison, others: Iterator[tuple[Thumbnails, Projections]]
) -> str:
    """The views, rows and columns whose residual stands out, in words."""
    small, views = comparison.thumbnails, []
    for own, predicted in [(small, comparison.predicted), *others]:
        views += own.views[_standing_out(comparison, own.values, predicted, (1, 2))].tolist()
    phrases = [listed("view", sample.reader.view_numbers[sorted(views)])] if views else []
    for name, pixels, axes in (("row", small.rows, (0, 2)), ("column", small.columns, (0, 1))):
        if len(found := _standing_out(comparison, small.values, comparison.predicted, axes)):
            joined = np.arange(pixels.step) - (pixels.step - 1) / 2
            numbers = np.add.outer(pixels.first + pixels.step * found, joined)
            phrases.append(listed(name, np.unique(numbers.clip(0).astype(int))))
    return "; ".join(phrases)


def _standing_out(
    comparison: Comparison, measured: Projections, predicted: Projections, axes: tuple[int, int]
) -> NDArray[np.intp]:
    """The places along the third axis where the residual is far above the usual and the noise."""
    found = np.zeros(measured.shape[3 - sum(axes)], np.bool_)
    least = _LOCAL_IF_CUT if comparison.is_cut else _LOCAL
    # A lone pixel or column is a zinger or a stripe, which later steps remove.
    difference = comparison.difference(measured, predicted)
    left, right = np.roll(difference, 1, axis=2), np.roll(difference, -1, axis=2)
    compared_views = difference.clip(np.minimum(left, right), np.maximum(left, right)), predicted
    for seen in (comparison.edges, comparison.blurred):
        residual, signal = (np.sqrt(np.square(seen(views)).mean(axes)) for views in compared_views)
        whole = np.sqrt(np.square(signal).mean())
        usual = max(np.median(residual[signal >= whole / 2]), comparison.edge_noise)
        nearby = scipy.ndimage.maximum_filter1d(signal, _NEARBY).clip(whole)
        found |= residual > np.maximum(_STANDS_OUT * usual, least * nearby)
    return np.flatnonzero(found)

"""A slow drift of the focal spot or the part, which moves each view sideways and vertically.

It is a smooth curve over the order of the views, fitted by projection matching. To first order it
does not matter what moved: the whole view shifts, and matter nearer the source a little more.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from distct.calibration.geometry.alignment import SHORTEST_ARC_DEG, is_misdescribed, stated_pose
from distct.calibration.geometry.comparison import POOR
from distct.calibration.geometry.matching import (
    least_columns,
    refine_finely,
    refine_pose,
    shifts_left,
    significant_motions,
)
from distct.calibration.geometry.pose import Motion, Pose
from distct.calibration.geometry.roll import FEWEST_ROWS
from distct.calibration.geometry.row_sums import axis_seems_horizontal, vertical_drift
from distct.calibration.geometry.shifts import Shifts, with_shifts
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import joined
from distct.geometry import Floats
from distct.geometry.coverage import without_sinusoid
from distct.io.row_reader import RowReader
from distct.lazy import import_module
from distct.preprocess.row_shifts import RowShifts
from distct.statistics.air import is_truncated

Drifts = dict[Motion, Floats]  # For each direction, the columns or rows by which each view moved.

_UNITS: dict[Motion, str] = {"sideways": "columns sideways", "vertical": "rows vertically"}
# A curve has so many cubic pieces for each turn, which follow three swings, and so many views for
# each piece at least.
_PIECES, _VIEWS_PER_PIECE = 9, 5
_DISTINCT = 0.1  # A curve of which less is left without its sinusoid only moves the object.
# A drift is repaired if that cuts the residual to the first share. If only to the second, it is
# named, provided that it is so many times the least that matters.
_BORNE_OUT, _HINTED, _LARGE = 0.87, 0.95, 2
_SHOWN_AT_ONCE = 0.6  # The first volume absorbs some of a drift, but leaves at least this share.
_FURTHEST = 0.15  # of the rows. A scanner that rises further is on a helix.


class Drift(Finding[dict[str, list[float]] | None]):
    """Finds the columns "sideways" and the rows "vertical" by which each view has drifted."""

    key, default, switch, needs_reconstruction = "drift", None, "align", True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        start = None if is_misdescribed(sample, calibration) else stated_pose(sample, calibration)
        if start is None or np.ptp(start.turned_deg) < SHORTEST_ARC_DEG:
            return calibration
        curves, small = _curves(sample), start.thumbnails
        sure, unsure = Drifts(), Drifts()
        has_rows = sample.raw.frames.shape[1] >= FEWEST_ROWS
        if not (has_rows and sample.geometry.crosses_slices):  # A coarse stack shows no heights.
            vertical = curves.pop("vertical")
            if has_rows and (heights := vertical_drift(sample, vertical)) is not None:
                # Matter leaves a truncated row as it turns, so that row's sum is no proof.
                (unsure if is_truncated(sample.sinograms) else sure)["vertical"] = heights
                level = sample.through(_levelled(sample.reader, heights.round(2).tolist()))
                start = stated_pose(level, calibration) or start

        pose = _fitted(start, {way: one[small.views] for way, one in curves.items()})
        if pose.residual < min(_BORNE_OUT * start.residual, POOR * pose.comparison.usual_residual):
            pose = refine_finely(pose)
            sure |= _drifts(pose, curves, least_columns(pose))
        elif pose.residual < _HINTED * start.residual:
            unsure |= _drifts(pose, curves, _LARGE * least_columns(pose))

        repaired = {w: one for w, one in sure.items() if _may_repair(sample, calibration, w, one)}
        left = unsure | {way: one for way, one in sure.items() if way not in repaired}
        for way in repaired.keys() & curves:  # No smooth curve follows a sudden slip.
            if (slips := shifts_left(pose, way)).std() > least_columns(pose):
                left[way] = slips
        return self._found(calibration, repaired, left)

    def _found(self, calibration: Calibration, repaired: Drifts, left: Drifts) -> Calibration:
        if repaired:
            stored = {str(way): one.round(2).tolist() for way, one in repaired.items()}
            note = f"Undid a slow drift of the spot or the part, by {_in_words(repaired)}."
            calibration = calibration.with_value(self, stored).with_message(self.key, "note", note)
        if not left:
            return calibration
        return calibration.with_message(
            "drift_left",
            "incomplete",
            f"The spot or the part moved during the scan. The views still lie up to "
            f"{_in_words(left)} apart, which blurs small flaws.",
            "Let the tube warm up, fix the part firmly, and scan again.",
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        drifts = calibration[self] or {}
        if sideways := drifts.get("sideways"):
            reader = with_shifts(reader, np.array(sideways))
        if vertical := drifts.get("vertical"):
            reader = _levelled(reader, vertical)
        return reader


def _levelled(reader: RowReader, shifts: list[float]) -> RowReader:
    return reader.with_correction(RowShifts(reader.raw.frames.shape[1], tuple(shifts)))


def _curves(sample: Sample) -> Drifts:
    """(view, curve) for each direction: cubic splines, less what only moves the whole object."""
    angles, times = sample.geometry.require_turntable().angles_deg, sample.reader.view_numbers
    turns = max(round(sample.geometry.views / sample.geometry.views_per_voxel), 1)
    pieces = min(_PIECES * turns, len(sample.thumbnails.views) // _VIEWS_PER_PIECE)
    knots = np.pad(np.linspace(times[0], times[-1], pieces + 1), 3, "edge")
    splines = import_module("scipy.interpolate").BSpline(knots, np.eye(pieces + 3), 3)(times)
    return {
        "sideways": _orthonormal(without_sinusoid(splines, angles)),
        "vertical": _orthonormal(splines - splines.mean(axis=0)),
    }


def _orthonormal(curves: Floats) -> Floats:
    """Curves with the same span that are orthogonal, and each of rms 1."""
    basis, sizes, _ = np.linalg.svd(curves, full_matrices=False)
    return np.asarray(basis[:, sizes > _DISTINCT * sizes[0]] * np.sqrt(len(curves)))


def _fitted(start: Pose, curves: Drifts) -> Pose:
    """The pose with the drift that fits the views best. With no sign of one, no volume is made."""
    start = replace(start, curves=curves).with_comparison(start.comparison)
    for way in significant_motions(start, curves):
        factors = shifts_left(start, way) @ curves[way] / start.stated.views
        if np.linalg.norm(factors) > _SHOWN_AT_ONCE * least_columns(start):
            return refine_pose(start, curves)
    return start


def _drifts(pose: Pose, curves: Drifts, least: float) -> Drifts:
    """Those of the pose that are over `least` pixels rms, in every view of the scan."""
    found = {way: curves[way] @ pose.moves[way] for way in curves if pose.drift(way).std() > least}
    if "sideways" in found:  # A part that creeps across the table seems to move the axis too.
        found["sideways"] += pose["center"]
    return found


def _may_repair(sample: Sample, calibration: Calibration, way: Motion, drift: Floats) -> bool:
    """What the user has switched off or described is kept, and so is what is no drift."""
    beam = sample.geometry.require_turntable()
    if not sample.reader.steps.repair:
        return False
    if way == "sideways":
        are_given = Shifts.are_given(sample, calibration)
        return Shifts.key not in sample.settled and not are_given
    is_given = beam.lists_heights and not beam.travels
    if is_given or np.ptp(drift) >= _FURTHEST * sample.raw.frames.shape[1]:
        return False
    # A part that turns about a horizontal axis rises and falls too. Levelling would only hide that.
    level = sample.through(_levelled(sample.reader, drift.tolist()))
    return not axis_seems_horizontal(level.thumbnails.values)


def _in_words(drifts: Mapping[Motion, Floats]) -> str:
    return joined([f"{np.ptp(drifts[way]):.1f} {_UNITS[way]}" for way in _UNITS if way in drifts])

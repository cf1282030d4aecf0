"""What only a coarse volume can show of the geometry: shifts, tilt, the arc, and more.

A change is kept only if the volume then accounts for the views clearly better, and well.
"""

from dataclasses import replace

import numpy as np

from distct.calibration.geometry.angles import Arc, is_steady
from distct.calibration.geometry.axis import Axis
from distct.calibration.geometry.comparison import (
    CHECK_KEY,
    FEWEST_TO_JUDGE,
    POOR,
    RESIDUAL,
    comparison_of,
    other_batches,
)
from distct.calibration.geometry.direction import Direction
from distct.calibration.geometry.grid_search import best_candidate, pose_through_centers
from distct.calibration.geometry.matching import (
    columns_moved,
    least_columns,
    refine_finely,
    refine_pose,
    significant_motions,
)
from distct.calibration.geometry.pose import Motion, Pose
from distct.calibration.geometry.roll import FEWEST_ROWS, Roll, detector_of
from distct.calibration.geometry.shifts import Shifts, matching_shifts
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import Floats
from distct.geometry.coverage import arc_of, sinusoid_basis, without_sinusoid
from distct.geometry.panel import STEEPEST_CIRCLE_DEG
from distct.io.row_reader import RowReader

# Shares of the residual that a better pose may leave: any pose, and one that still fits poorly.
_CLEARLY_LESS, _FAR_LESS = 0.65, 0.5
_LEAST_GAIN = 0.035  # A coarse volume's own error may change the residual this much.
_SETTLED = 0.045  # Below this residual, a search for a better pose is not worth its time.
_FAR: set[Motion] = {"arc", "tilt", "feed"}  # the motions in which candidates differ
SHORTEST_ARC_DEG = 140  # Over less, a volume can be found to fit almost any views.


class Tilt(Finding[float]):
    """Holds a cone's `tilt_deg`, which `Alignment` finds."""

    key, default, switch = "tilt_deg", 0.0, "find_tilt"

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_geometry(tilt_deg=calibration[self])


class Alignment(Finding[float | None]):
    """Refines the findings before it, and adds to them. Its value is the residual they left."""

    key, default, switch = "misfit_before_alignment", None, "align"
    needs_reconstruction = True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (start := stated_pose(sample, calibration)) is None:
            return calibration
        is_direction_open = Direction.key in calibration.undecided
        pose, is_direction_shown = _best_pose(sample, start, is_direction_open=is_direction_open)
        if is_direction_open and is_direction_shown and not pose.is_reversed:
            calibration = Direction.found(calibration, is_reversed=False)
        usual = start.comparison.usual_residual
        is_sound = pose.residual < np.clip(_FAR_LESS * start.residual, usual, POOR * usual)
        if not (is_sound and _is_better(pose, start)):
            return calibration

        calibration = calibration.with_value(self, round(start.residual, 3))
        if doubt := _warning_if_not_a_circle(pose):
            return calibration.without_diagnostics(Axis.key).with_message(
                RESIDUAL, "untrusted", *doubt
            )
        if calibration[Roll] and "roll" not in pose.moves:  # The other errors blurred its search.
            pose = refine_pose(pose.moved("roll", 0.0).with_comparison(pose.comparison))
        if "shifts" in pose.moves:
            pose = refine_finely(pose)
        return _with_pose(sample, calibration, pose)


def stated_pose(sample: Sample, calibration: Calibration) -> Pose | None:
    """The pose by the findings so far, or None if the scan is unfit for projection matching."""
    if (beam := sample.geometry.turntable) is None or beam.views_per_voxel < FEWEST_TO_JUDGE:
        return None
    if (comparison := comparison_of(sample, calibration[Roll])) is None:
        return None
    small, detector = sample.thumbnails, detector_of(sample.raw, calibration[Roll])
    return Pose(small, beam[small.views], detector, pool=sample.pool).with_comparison(comparison)


def is_misdescribed(sample: Sample, calibration: Calibration) -> bool:
    """Whether a warning has named a fault of the geometry that was kept."""
    causes = {RESIDUAL, *([Axis.key] if sample.raw.center_known else [])}
    return any(one.code in causes and one.is_warning for one in calibration.diagnostics)


def _best_pose(sample: Sample, start: Pose, *, is_direction_open: bool) -> tuple[Pose, bool]:
    """The pose of least residual, and whether the way that the table turned has become clear."""
    pose, allowed, is_direction_shown = start, _allowed(sample), False
    if start.residual > _SETTLED and not arc_of(start.stated.angles_deg).closed:
        straight = pose_through_centers(start, may_roll="roll" in allowed)
        pose = straight if straight and straight.residual < start.residual else start
    pose = _settled(pose, allowed)
    if is_direction_open:
        pose, is_direction_shown = _by_direction(
            pose, _settled(replace(start, is_reversed=True), allowed)
        )
    if pose.residual > max(start.comparison.usual_residual, start.comparison.noise_limit):
        may_reverse = (
            Direction.key not in sample.settled and start.stated.inverse_source_distance > 0
        )
        candidate = best_candidate(start, allowed, may_reverse=may_reverse)
        if candidate and _is_better(candidate := _settled(candidate, allowed), pose):
            if not (is_direction_open or candidate.is_reversed):
                return candidate, False
            # In a narrow fan, the candidate's mirror image fits as well as it does.
            mirror = _settled(replace(candidate, is_reversed=not candidate.is_reversed), allowed)
            return _by_direction(*sorted((candidate, mirror), key=lambda one: one.is_reversed))
    return pose, is_direction_shown


def _by_direction(stated: Pose, other: Pose) -> tuple[Pose, bool]:
    """The stated direction unless the other is clearly better, and whether either is."""
    return (other, True) if _is_better(other, stated) else (stated, _is_better(stated, other))


def _allowed(sample: Sample) -> list[Motion]:
    """The motions that the user has neither switched off nor described."""
    beam = sample.geometry.require_turntable()
    has_rows = beam.orbit is not None and sample.raw.frames.shape[1] >= FEWEST_ROWS
    rises = has_rows and beam.crosses_slices
    is_allowed: dict[Motion, bool] = {
        "center": True,
        "shifts": Shifts.key not in sample.settled,
        "roll": has_rows and Roll.key not in sample.settled,
        "arc": is_steady(sample) and Arc.key not in sample.settled,
        "tilt": rises and Tilt.key not in sample.settled,
        "feed": rises and is_steady(sample) and CHECK_KEY not in sample.settled,
    }
    return [motion for motion in is_allowed if is_allowed[motion]]


def _settled(pose: Pose, allowed: list[Motion]) -> Pose:
    """Shifts can pass for another arc, and a tilt takes the slower kernel, so those come last."""
    if not np.isfinite(pose.residual) or (not pose.moves and pose.residual < _SETTLED):
        return pose
    pose = refine_pose(pose, [motion for motion in allowed if motion not in _FAR])
    last = [motion for motion in allowed if motion != "feed"]
    return refine_pose(pose, last) if significant_motions(pose, last) else pose


def _is_better(pose: Pose, other: Pose) -> bool:
    if not pose.residual < _CLEARLY_LESS * other.residual:
        return False
    if pose["arc"] and np.ptp(pose.beam.angles_deg) < SHORTEST_ARC_DEG:
        return False
    least = max(_LEAST_GAIN, pose.comparison.noise_limit)
    return bool(other.residual > np.hypot(pose.residual, least))


def _matters(pose: Pose, motion: Motion) -> bool:
    return columns_moved(pose, motion) > least_columns(pose)


def _warning_if_not_a_circle(pose: Pose) -> tuple[str, str] | None:
    """A message and its remedy, if the views fit a scanner that is far from a circle."""
    if abs(pose["tilt"]) > STEEPEST_CIRCLE_DEG:
        kind, key, value = "laminography", "tilt_deg", pose["tilt"]
    elif pose["feed"] and pose.beam.travels:  # A slighter rise is left to `drift`.
        kind, key, value = "helix", "lift_per_turn", pose["feed"]
    else:
        return None
    return (
        f"Don't trust this scan as it is described: its views fit a {kind}, and no circle.",
        f"Describe that in a scan.toml, with {key} = {value:.3g} and center = "
        f"{pose.beam.axis_column:.1f}.",
    )


def _with_pose(sample: Sample, calibration: Calibration, pose: Pose) -> Calibration:
    """The record, with each motion that is large enough to matter."""
    center = pose.beam.axis_column
    if pose.is_reversed:
        calibration = Direction.found(calibration, is_reversed=not calibration[Direction])
    if _matters(pose, "arc"):
        calibration = Arc.found(sample, calibration, 1 + pose["arc"])
    if _matters(pose, "shifts") and Shifts.are_given(sample, calibration):
        calibration = calibration.with_message(
            RESIDUAL,
            "untrusted",
            f"The data put the views {columns_moved(pose, 'shifts'):.1f} columns rms from the "
            "given shifts, which are kept.",
            "Check their sign, or leave them out to have them found.",
        )
    elif _matters(pose, "shifts"):
        shifts, aside = _all_shifts(sample, pose)
        calibration, center = Shifts.found(calibration, shifts), center + aside
    if _matters(pose, "roll") or ("roll" in pose.moves and calibration[Roll]):
        calibration = Roll.found(calibration, pose.rolled)
    if _matters(pose, "tilt"):
        note = f"Allowed for a tilt of {pose['tilt']:.2f} degrees of the axis along the beam."
        calibration = calibration.with_value(Tilt, round(pose["tilt"], 3)).with_message(
            Tilt.key, "note", note
        )
    return Axis.found(sample, calibration, center)


def _all_shifts(sample: Sample, pose: Pose) -> tuple[Floats, float]:
    """Every view's shift, and the part of them that belongs to the centre.

    The views that did not make the volume are matched to it.
    """
    (moves := dict(pose.moves)).pop("shifts")
    whole = replace(pose, stated=sample.geometry.require_turntable(), moves=moves).beam
    shifts, edges = np.zeros(whole.views), pose.comparison.edges
    shifts[pose.thumbnails.views] = pose.moves["shifts"]
    for small, predicted in other_batches(sample, pose.comparison, whole, pose.rolled):
        shifts[small.views] = small.columns.step * matching_shifts(
            edges(small.values), edges(predicted)
        )
    aside = np.linalg.lstsq(sinusoid_basis(whole.angles_deg), shifts)[0][0]
    return without_sinusoid(shifts, whole.angles_deg), float(aside)

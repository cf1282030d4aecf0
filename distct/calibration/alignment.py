"""What only a coarse volume can show of the geometry: shifts, tilt, the arc, and more.

A change is kept only if the volume then accounts for the views clearly better, and well.
"""

from dataclasses import replace

import numpy as np

from distct.calibration.angles import Arc, is_steady
from distct.calibration.axis import Axis
from distct.calibration.comparison import compared, other_batches
from distct.calibration.matching import columns_moved, refined, telling
from distct.calibration.misfit import FEWEST_VIEWS, POOR, RESIDUAL, Misfit
from distct.calibration.pose import Motion, Pose
from distct.calibration.record import Calibration, Finding
from distct.calibration.rivals import best_rival, straightened
from distct.calibration.roll import FEWEST_ROWS, Roll, detector_of
from distct.calibration.sample import Sample
from distct.calibration.sense import Sense
from distct.calibration.shifts import LEAST_COLUMNS, Shifts, matched
from distct.geometry import Floats
from distct.geometry.coverage import arc_of, swing_of, without_swing
from distct.io.row_reader import RowReader

_CLEARLY_LESS, _FAR_LESS = (
    0.65,
    0.5,
)  # of the misfit: for any pose, and for one that is still unusual
_LEAST_GAIN = 0.035  # A coarse volume's own error may change the misfit this much.
_SETTLED = 0.045  # Below this misfit, a search for a better pose is not worth its time.
_FAR: set[Motion] = {"arc", "tilt", "lift"}  # the motions in which rivals differ
_LEAST_COARSE_COLUMNS = 0.05  # A motion that moves edges less may be the volume's own error.
_SURE_COLUMNS, _FINER_SIDE = 4, 128  # Where more columns are joined, shifts are found once more.
_SHORTEST_ARC_DEG = 140  # Over less, a volume can be found to fit almost any views.
_STEEPEST_TILT_DEG = 10  # A steeper scan needs a grid of the user's choice.


class Tilt(Finding[float]):
    """Holds a cone's `tilt_deg`, which `Alignment` finds."""

    key, default, switch = "tilt_deg", 0.0, "find_tilt"

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_geometry(tilt_deg=calibration[self])


class Alignment(Finding[float | None]):
    """Refines the findings before it, and adds to them. Its value is the misfit that they left."""

    key, default, switch = "misfit_before_alignment", None, "align"
    needs_reconstruction = True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (beam := sample.geometry.turntable) is None or beam.views_a_voxel < FEWEST_VIEWS:
            return calibration
        if (comparison := compared(sample, calibration[Roll])) is None:
            return calibration
        small, detector = sample.thumbnails, detector_of(sample.raw, calibration[Roll])
        start = Pose(small, beam[small.views], detector, pool=sample.pool)
        start = start.with_comparison(comparison)
        is_sense_open = Sense.key in calibration.undecided
        pose, is_sense_shown = _best_pose(sample, start, is_sense_open=is_sense_open)
        if is_sense_open and is_sense_shown and not pose.is_reversed:
            calibration = Sense.found(calibration, is_reversed=False)
        usual = comparison.usual_misfit
        is_sound = pose.misfit < np.clip(_FAR_LESS * start.misfit, usual, POOR * usual)
        if not (is_sound and _is_better(pose, start)):
            return calibration

        calibration = calibration.with_value(self, round(start.misfit, 3))
        if doubt := _other_trajectory(pose):
            return calibration.silent_on(Axis.key).saying(RESIDUAL, "untrusted", *doubt)
        if detector.roll_deg and "roll" not in pose.moves:  # The other errors blurred its search.
            pose = refined(pose.moved("roll", 0.0).with_comparison(pose.comparison))
        if "shifts" in pose.moves and pose.comparison.thumbnails.columns.step > _SURE_COLUMNS:
            pose = refined(replace(pose, side=_FINER_SIDE))
        return _with_pose(sample, calibration, pose)


def _best_pose(sample: Sample, start: Pose, *, is_sense_open: bool) -> tuple[Pose, bool]:
    """The pose of least misfit, and whether the way that the table turned has become clear."""
    pose, allowed, is_sense_shown = start, _allowed(sample), False
    if start.misfit > _SETTLED and not arc_of(start.stated.angles_deg).closed:
        straight = straightened(start, may_roll="roll" in allowed)
        pose = straight if straight and straight.misfit < start.misfit else start
    pose = _settled(pose, allowed)
    if is_sense_open:
        pose, is_sense_shown = _by_sense(pose, _settled(replace(start, is_reversed=True), allowed))
    if pose.misfit > max(start.comparison.usual_misfit, start.comparison.least_telling):
        may_reverse = Sense.key not in sample.settled and start.stated.inverse_source_distance > 0
        rival = best_rival(start, allowed, may_reverse=may_reverse)
        if rival and _is_better(rival := _settled(rival, allowed), pose):
            if not (is_sense_open or rival.is_reversed):
                return rival, False
            # In a narrow fan, the rival's mirror image fits as well as it does.
            mirror = _settled(replace(rival, is_reversed=not rival.is_reversed), allowed)
            return _by_sense(*sorted((rival, mirror), key=lambda one: one.is_reversed))
    return pose, is_sense_shown


def _by_sense(stated: Pose, other: Pose) -> tuple[Pose, bool]:
    """The stated sense unless the other is clearly better, and whether either is."""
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
        "lift": rises and is_steady(sample) and Misfit.key not in sample.settled,
    }
    return [motion for motion in is_allowed if is_allowed[motion]]


def _settled(pose: Pose, allowed: list[Motion]) -> Pose:
    """Shifts can pass for another arc, and a tilt takes the slower kernel, so those come last."""
    if not np.isfinite(pose.misfit) or (not pose.moves and pose.misfit < _SETTLED):
        return pose
    pose = refined(pose, [motion for motion in allowed if motion not in _FAR])
    last = [motion for motion in allowed if motion != "lift"]
    return refined(pose, last) if telling(pose, last) else pose


def _is_better(pose: Pose, other: Pose) -> bool:
    if not pose.misfit < _CLEARLY_LESS * other.misfit:
        return False
    if pose["arc"] and np.ptp(pose.beam.angles_deg) < _SHORTEST_ARC_DEG:
        return False
    least = max(_LEAST_GAIN, pose.comparison.least_telling)
    return bool(other.misfit > np.hypot(pose.misfit, least))


def _matters(pose: Pose, motion: Motion) -> bool:
    least = max(LEAST_COLUMNS, _LEAST_COARSE_COLUMNS * pose.comparison.thumbnails.columns.step)
    return columns_moved(pose, motion) > least


def _other_trajectory(pose: Pose) -> tuple[str, str] | None:
    """A message and its remedy, if the views fit a scanner that is far from a circle."""
    if abs(pose["tilt"]) > _STEEPEST_TILT_DEG:
        kind, key, value = "laminography", "tilt_deg", pose["tilt"]
    elif _matters(pose, "lift"):
        kind, key, value = "helix", "lift_per_turn", pose["lift"]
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
        calibration = Sense.found(calibration, is_reversed=not calibration[Sense])
    if _matters(pose, "arc"):
        calibration = Arc.found(sample, calibration, 1 + pose["arc"])
    are_given = sample.raw.is_described and pose.stated.shifts is not None
    if _matters(pose, "shifts") and are_given and calibration[Shifts] is None:
        calibration = calibration.saying(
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
        calibration = calibration.with_value(Tilt, round(pose["tilt"], 3)).saying(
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
        shifts[small.views] = small.columns.step * matched(edges(small.values), edges(predicted))
    aside = np.linalg.lstsq(swing_of(whole.angles_deg), shifts)[0][0]
    return without_swing(shifts, whole.angles_deg), float(aside)

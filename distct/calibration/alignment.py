"""What only a coarse volume can show of the geometry: shifts, tilt, the arc, and more."""

from dataclasses import replace
from typing import cast

import numpy as np

from distct.calibration import sense
from distct.calibration.angles import Arc, is_steady
from distct.calibration.axis import Axis
from distct.calibration.comparison import compared
from distct.calibration.misfit import POOR, Misfit, other_batches
from distct.calibration.pose import Motion, Pose, without_swing
from distct.calibration.record import Calibration, Finding
from distct.calibration.rivals import best_rival
from distct.calibration.roll import FEWEST_ROWS, Roll, detector_of
from distct.calibration.sample import Sample
from distct.calibration.sense import Sense
from distct.calibration.shifts import Shifts, matched
from distct.geometry import CircularBeam, Floats
from distct.io.row_reader import RowReader

_CLEARLY_LESS, _FAR_LESS = 0.8, 0.5  # of the misfit: for any pose, and for one that stays poor
_SOUND = POOR / 2  # Above this misfit, rival scanners are tried.
_FAR = {"arc", "tilt", "lift"}  # the motions in which rivals differ
_LEAST_GAIN = 0.035  # A coarse volume's own error may change the misfit this much.
# A motion is undone only if it moves edges by so many columns of the scan, and coarse columns.
_LEAST_COLUMNS, _LEAST_COARSE_COLUMNS = 0.2, 0.05
_SURE_COLUMNS, _FINER_SIDE = 4, 128  # Where more columns are joined, shifts are found once more.
_STEEPEST_TILT_DEG = 10  # A steeper scan needs a grid of the user's choice.


class Tilt(Finding[float]):
    """Holds a cone's `tilt_deg`, which `Alignment` finds."""

    key, default, switch = "tilt_deg", 0.0, "find_tilt"

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_geometry(tilt_deg=calibration[self])


class Alignment(Finding[float | None]):
    """Refines the findings before it, and adds to them. Its value is the misfit that they left."""

    key, default, needs_reconstruction = "misfit_before_alignment", None, True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        beam = sample.geometry.turntable
        if beam is None or (comparison := compared(sample, calibration[Roll])) is None:
            return calibration
        small, detector = sample.thumbnails, detector_of(sample.raw, calibration[Roll])
        start = Pose(small, beam[small.views], detector).with_comparison(comparison)
        pose = _refined(start, allowed := _allowed(sample))
        if calibration.notes.get(Sense.key) == sense.UNKNOWN:
            other = _refined(replace(start, is_reversed=True), allowed)
            if _is_better(pose, other) or _is_better(other, pose):
                pose, calibration = min(pose, other, key=_misfit), calibration.silent_on(Sense.key)
        if pose.misfit > _SOUND:
            may_reverse = Sense.key not in sample.settled and beam.inverse_source_distance > 0
            rival = best_rival(start, allowed, may_reverse=may_reverse)
            if rival and _is_better(rival := _refined(rival, allowed), pose):
                pose = rival
        is_sound = pose.misfit < np.clip(_FAR_LESS * start.misfit, _SOUND, POOR)
        if not (is_sound and _is_better(pose, start)):
            return calibration

        calibration = calibration.with_value(self, round(start.misfit, 3))
        if calibration.notes.get(Sense.key) == sense.UNKNOWN and pose.moves.keys() & _FAR:
            calibration = calibration.silent_on(Sense.key)
        if doubt := _other_trajectory(pose):
            return calibration.silent_on(Axis.key).with_warning(doubt, Misfit.key)
        if detector.roll_deg and "roll" not in pose.moves:  # The other errors blurred its search.
            pose = pose.moved(roll=0.0).with_comparison(pose.comparison).refined(())
        if "shifts" in pose.moves and pose.comparison.thumbnails.columns.step > _SURE_COLUMNS:
            pose = replace(pose, side=_FINER_SIDE).refined(())
        return _with_pose(sample, calibration, pose)


def _allowed(sample: Sample) -> list[Motion]:
    """The motions that the user has neither switched off nor described."""
    beam = cast(CircularBeam, sample.geometry)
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


def _refined(pose: Pose, allowed: list[Motion]) -> Pose:
    """A tilt takes the slower kernel, so it is tried last. Only a rival starts a lift."""
    pose = pose.refined([motion for motion in allowed if motion not in ("tilt", "lift")])
    return pose.refined(["tilt"], only_if_told=True) if "tilt" in allowed else pose


def _misfit(pose: Pose) -> float:
    return pose.misfit


def _is_better(pose: Pose, other: Pose) -> bool:
    return (
        pose.misfit < _CLEARLY_LESS * other.misfit
        and other.misfit**2 - pose.misfit**2 > _LEAST_GAIN**2
    )


def _other_trajectory(pose: Pose) -> str | None:
    """A warning, if the views fit a scanner that is too unlike a circle to be taken unasked."""
    if abs(pose["tilt"]) > _STEEPEST_TILT_DEG:
        kind, key, value = "laminography", "tilt_deg", pose["tilt"]
    elif _matters(pose, "lift"):
        kind, key, value = "helix", "lift_per_turn", pose["lift"]
    else:
        return None
    return (
        f"Don't trust this scan as it is described. Its views fit no circle, but they fit a {kind}. "
        f"Describe that in a scan.toml, with {key} = {value:.3g} and center = "
        f"{pose.beam.axis_column:.1f}."
    )


def _matters(pose: Pose, motion: Motion) -> bool:
    least = max(_LEAST_COLUMNS, _LEAST_COARSE_COLUMNS * pose.comparison.thumbnails.columns.step)
    return motion in pose.moves and pose.pixels_moved(motion) > least


def _with_pose(sample: Sample, calibration: Calibration, pose: Pose) -> Calibration:
    """The record, with each motion that is large enough to matter."""
    center = pose.beam.axis_column
    if pose.is_reversed:
        calibration = Sense.found(calibration, is_reversed=not calibration[Sense])
    if _matters(pose, "arc"):
        calibration = Arc.found(sample, calibration, 1 + pose["arc"])
    if _matters(pose, "shifts") and sample.raw.is_described and pose.stated.shifts is not None:
        calibration = calibration.with_warning(
            f"The data put the views {pose.pixels_moved('shifts'):.1f} columns rms from the given "
            "shifts, which are kept. Check their sign, or leave them out to have them found.",
            Misfit.key,
        )
    elif _matters(pose, "shifts"):
        shifts = _all_shifts(sample, pose)
        calibration, center = (
            Shifts.found(calibration, shifts - shifts.mean()),
            center + shifts.mean(),
        )
    if _matters(pose, "roll") or ("roll" in pose.moves and calibration[Roll]):
        calibration = Roll.found(calibration, pose.unrolled)
    if _matters(pose, "tilt"):
        note = f"Allowed for a tilt of {pose['tilt']:.2f} degrees of the axis along the beam."
        calibration = calibration.with_value(Tilt, round(pose["tilt"], 3)).with_note(note)
    return calibration if Axis.key in sample.settled else Axis.found(sample, calibration, center)


def _all_shifts(sample: Sample, pose: Pose) -> Floats:
    """Those of the views that made the volume, and of the others by matching them to it."""
    whole = replace(pose, stated=cast(CircularBeam, sample.geometry))
    whole = replace(whole, moves={k: v for k, v in pose.moves.items() if k != "shifts"})
    shifts = np.zeros(whole.stated.views)
    shifts[pose.thumbnails.views] = pose.moves["shifts"]
    for small, predicted in other_batches(sample, pose.comparison, whole.beam, pose.unrolled):
        shifts[small.views] = small.columns.step * matched(pose.comparison, small.values, predicted)
    return without_swing(shifts, whole.beam.angles_deg) + shifts.mean()

"""Exposure that differs between the views, or between them and the flats.

Either adds the same to every line integral of a view, as a pedestal does. Air shows how much.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from distct.calibration.detector import survey
from distct.calibration.detector.air import DetectorEnds
from distct.calibration.detector.kind import KindOfValues
from distct.calibration.detector.limits import (
    FEWEST_VIEWS,
    SOUND_SHARE,
)
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import Floats, Trajectory
from distct.geometry.coverage import arc_of
from distct.io.row_reader import RowReader
from distct.lazy import import_module
from distct.preprocess.defects import DEEPEST
from distct.statistics.air import END_COLUMNS
from distct.statistics.robust import PEAK_QUANTILE, SIGMAS, robust_deviation

_TOLERABLE, _LEAST = 0.01, 0.005  # An offset under this share of the depth, or this size, stays.
_FOLLOWED_ANYWAY = 0.25  # With no flats, the step `flat_field` follows smaller changes by itself.
_COVERING = 0.05  # Ends that change by more than this, and not with the exposure, see the object.
_ALL_SIDES = math.radians(170)  # A shorter arc may never see a plate edge-on.
_STEADY_MASS = 0.6  # A whole object's shadow sums to at least this share of its most in any view.
_SWAY = 8  # A part wider than the detector seldom sways by more than one in so many of its bins.
_UNLIKE = 0.3  # An object reads alike from opposite sides. An exposure correlates less than this.
_COARSE_BINS, _WINDOW = 8, 9  # A view is compared in so many parts, with so many views about it.
_FEWEST_FOR_FLICKER = 32  # With fewer views, the object changes as erratically.
_UNEVEN_AIR = 0.2  # of the ends' level. If the middle is brighter by less, they may still be air.
_DEEP = 2  # Ends that read this many times the shadow's depth are more likely inside the object.
_GROSS = 0.5  # in line integrals. What a container adds is seldom more.
_ALIKE = 3  # A change of exposure is this many times greater than it differs across the detector.
_NO_AIR = (
    "There are no flats, and in some rows or views little or no air at the detector's ends, which "
    "stand in for the open beam. The volume's values may be too low and uneven."
)


class Offsets(NamedTuple):
    """What to subtract from each view, and whether air vouches for it.

    `left` is what the ends still read, if they look like air but may not be.
    """

    values: Floats
    from_air: bool
    left: float = 0.0


class Exposure(Finding[list[float]]):
    """Finds what to subtract from the line integrals: one value, or one for each of the frames."""

    key, switch = "exposure", "exposure"
    default: list[float] = []  # noqa: RUF012

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        reader, raw = sample.reader, sample.raw
        is_log = raw.values == "line-integrals"
        if calibration[KindOfValues] or not (is_log or reader.steps.flat_field):
            return calibration
        profiles = (
            sample.once(survey.view_statistics).profiles[reader.view_numbers].astype(np.float64)
        )
        if len(profiles) < FEWEST_VIEWS or profiles.shape[-1] < 2 * _COARSE_BINS:
            return calibration
        ends = DetectorEnds.of(profiles)
        if raw.values == "counts" and reader.flats is None and not raw.open_beam:
            return self._without_flats(sample, ends, calibration)
        if is_log and (deepest := _peak(sample) - ends.brightest) > 2 * DEEPEST:
            # An array is often a simulation's, in units of its own.
            calibration = calibration.with_message(
                "scaled_values",
                "untrusted" if raw.files else "note",
                f"The line integrals reach {deepest:,.0f}, and no detector measures more than "
                f"{DEEPEST:g}. If they were scaled, the volume is too high by that factor.",
            )
        offsets, from_air, left = _offsets(ends, sample.geometry)
        if left:
            calibration = calibration.with_message(
                "pedestal",
                "untrusted" if left > _GROSS else "note",
                f"The detector's ends read {left:.2g}, where air would read 0. That was left, as "
                "it may be a container. If not, the exposure differs from the open beam's, and "
                "the volume's values are too high.",
            )
        if not offsets.any():
            return calibration
        said = _in_words(offsets, is_log=is_log)
        calibration = calibration.with_value(self, _by_frame(offsets, reader))
        if from_air:
            message = f"{said} Corrected that by the air at the detector's ends."
            return calibration.with_message(self.key, "note", message)
        return calibration.with_message(
            self.key,
            "untrusted",
            f"{said} Corrected that, but there is too little air to check it by, so the volume's "
            "values may be off by a constant.",
        )

    def _without_flats(
        self, sample: Sample, ends: DetectorEnds, calibration: Calibration
    ) -> Calibration:
        """The ends give the open beam, but dim views are taken for those that the object covers."""
        levels = _levels_of_air(ends, sample.geometry)
        is_covered = levels is None and np.ptp(ends.levels) > _limit(ends) + _COVERING
        if is_covered or ends.rows_without_air().any():
            calibration = calibration.with_message("no_air", "untrusted", _NO_AIR, "Give flats.")
        offsets = _changes_without_air(ends) if levels is None else levels
        if np.ptp(offsets) < _FOLLOWED_ANYWAY:
            return calibration
        offsets = offsets - offsets.min()
        said = f"The exposure falls to {100 * math.exp(-offsets.max()):.0f} % in some views."
        calibration = calibration.with_value(self, _by_frame(offsets, sample.reader))
        return calibration.with_message(self.key, "note", f"{said} Corrected that.")

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(exposure=tuple(calibration[self]))


def _peak(sample: Sample) -> float:
    return survey.FrameSample.of(sample.reader, sample.raw.frames).quantile(PEAK_QUANTILE)


def _tolerable(ends: DetectorEnds) -> float:
    return max(_TOLERABLE * ends.depth, _LEAST)


def _limit(ends: DetectorEnds) -> float:
    """The ends' levels differ by less than this between views, if the exposure is steady."""
    return _tolerable(ends) + 2 * SIGMAS * ends.noise_of_levels


def _offsets(ends: DetectorEnds, geometry: Trajectory) -> Offsets:
    levels = _levels_of_air(ends, geometry)
    changes = _changes_without_air(ends) if levels is None else levels - levels.min()
    steady = DetectorEnds.of(ends.profiles - changes[:, None, None]) if changes.any() else ends
    least = _tolerable(ends) + SIGMAS * steady.noise_of_mean_level
    if (pedestal := _pedestal(steady, geometry)) is not None:
        return Offsets(changes + pedestal * (changes.any() or abs(pedestal) > least), True)
    # Nothing is brighter than air, so what reads below zero is off by at least that much.
    level = float(np.median(steady.levels)) if levels is not None else steady.brightest
    if level < -least - SIGMAS * steady.pattern * (levels is None):
        return Offsets(changes + level, levels is not None)
    looks_like_air = levels is not None and steady.are_air(_UNEVEN_AIR)
    is_left = (
        looks_like_air and not geometry.is_laminography and least < level < _DEEP * steady.depth
    )
    return Offsets(changes, levels is not None, level * is_left)


def _pedestal(ends: DetectorEnds, geometry: Trajectory) -> float | None:
    """What air reads in a scan of steady exposure, if enough views surely show it."""
    if geometry.is_laminography or arc_of(geometry.angles_deg, 180).length < _ALL_SIDES:
        return None
    order = np.argsort(ends.levels)
    for share in (1, SOUND_SHARE):
        some = DetectorEnds.of(ends.profiles[np.sort(order[: max(round(share * len(order)), 3)])])
        levels = some.levels[some.is_level]
        is_steady = np.median(some.is_level) == 1 and np.ptp(levels) < _limit(some)
        if is_steady and some.are_air():
            level = float(levels.mean())  # The lowest of many noisy levels are below the truth.
            return level * (share == 1 or abs(level) > 2 * _limit(some))
    return None


def _levels_of_air(ends: DetectorEnds, geometry: Trajectory) -> Floats | None:
    """What air reads in each view, unless the ends may be changing with the object."""
    if not ends.may_be_air or not np.median(ends.is_level):
        return None
    views = np.arange(len(ends.levels))
    levels = np.interp(views, views[ends.is_level], ends.levels[ends.is_level])
    smooth = scipy.ndimage.uniform_filter1d(levels, _WINDOW, mode="nearest")
    is_slight = np.ptp(levels) < _limit(ends)
    if is_slight and np.ptp(smooth) < _tolerable(ends) + SIGMAS * ends.noise_of_levels:
        return np.full_like(levels, levels.mean())
    if _is_exposure(levels, ends, geometry):
        return levels
    return np.full_like(levels, np.median(levels)) if is_slight else None


def _is_exposure(levels: Floats, ends: DetectorEnds, geometry: Trajectory) -> bool:
    """Whether the ends' levels change in a way that no object which covers them explains."""
    mean = ends.profiles.mean(axis=(1, 2))
    jumps, followed = np.diff(levels), np.diff(mean)
    slack = _limit(ends) + SIGMAS * robust_deviation(followed - jumps)
    if np.any((abs(jumps) > slack) & (abs(followed) < abs(jumps) / 2)):
        return False  # Only the ends changed.
    brightest = scipy.ndimage.uniform_filter1d(ends.profiles, END_COLUMNS).min(axis=(1, 2))
    unfollowed = max(np.ptp(levels) / 4, _tolerable(ends) + 2 * SIGMAS * ends.noise)
    if np.ptp(levels - brightest) > unfollowed:
        return False  # Some other place stayed brighter, as beside a wide part that leans.
    mass = mean - levels
    sees_all_sides = arc_of(geometry.angles_deg, 180).length >= _ALL_SIDES
    is_whole = mass.min() > _STEADY_MASS * mass.max() > 0
    is_bare = np.ptp(ends.profiles, axis=2).max(axis=0).min() < ends.depth / 10
    if sees_all_sides and is_bare:
        return True
    # A part that is off the axis changes the ends by moving, so they must slope in proportion.
    slope = _SWAY * np.ptp(levels) / ends.mean.shape[1]
    is_unlike = _differs_from_opposite(levels, geometry.angles_deg)
    return ends.are_level(slope, slope) and ((sees_all_sides and is_whole) or is_unlike)


def _differs_from_opposite(levels: Floats, angles_deg: Floats) -> bool:
    if not arc_of(angles_deg).closed:
        return False
    opposite = np.interp(angles_deg + 180, angles_deg, levels, period=360)
    own = levels - levels.mean()
    return bool(own @ (opposite - opposite.mean()) < _UNLIKE * own @ own)


def _changes_without_air(ends: DetectorEnds) -> Floats:
    """Steps and flicker, which move a whole view at once. A slow drift can't be told this way."""
    views = len(ends.profiles)
    if views < _WINDOW:
        return np.zeros(views)
    parts = np.array_split(ends.profiles, _COARSE_BINS, axis=2)
    coarse = np.concatenate([part.mean(axis=2) for part in parts], axis=1)
    moves = np.diff(coarse, axis=0)
    sudden = moves - scipy.ndimage.median_filter(moves, (_WINDOW, 1), mode="mirror")
    common = sudden.mean(axis=1)
    nearby = scipy.ndimage.median_filter(abs(moves.mean(axis=1)), _WINDOW // 2 + 1, mode="mirror")
    least = np.maximum(
        _ALIKE * sudden.std(axis=1), SIGMAS * np.maximum(nearby, robust_deviation(common))
    )
    changes = np.r_[0, np.cumsum(common * (abs(common) > least + _tolerable(ends)))]

    coarse -= changes[:, None]
    rough = coarse - import_module("scipy.signal").savgol_filter(coarse, _WINDOW, 2, axis=0)
    flicker = np.median(rough, axis=1)
    least_flicker = _ALIKE * robust_deviation(rough - flicker[:, None]) + _tolerable(ends) / 4
    is_erratic = views >= _FEWEST_FOR_FLICKER and np.mean(flicker[1:] * flicker[:-1] < 0) > 1 / 2
    return changes + flicker * (is_erratic and robust_deviation(flicker) > least_flicker)


def _by_frame(offsets: Floats, reader: RowReader) -> list[float]:
    """The frames that were left out get 0."""
    values = np.zeros(reader.view_numbers[-1] + 1)
    values[reader.view_numbers] = offsets
    return np.round(values if np.ptp(offsets) else offsets[:1], 4).tolist()


def _in_words(offsets: Floats, *, is_log: bool) -> str:
    ends = [offsets.min(), offsets.max()] if is_log else 100 * np.exp(-np.sort(offsets)[[-1, 0]])
    span = " to ".join(dict.fromkeys(f"{end:.4g}" if is_log else f"{end:.0f}" for end in ends))
    if is_log:
        return f"The line integrals stand on a pedestal of {span}."
    return f"The views have {span} % of the exposure that they should."

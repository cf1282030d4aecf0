"""ViewStatistics that show nothing of the object: dark, blank, blown out or not numbers."""

import numpy as np
import scipy.ndimage

from distct.calibration.detector import survey
from distct.calibration.detector.limits import (
    FEWEST_VIEWS,
    SOUND_SHARE,
    UNEVEN_BEAM,
)
from distct.calibration.detector.survey import Image, ViewStatistics
from distct.calibration.geometry.coverage import is_short_of
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import joined, listed
from distct.geometry import Floats
from distct.geometry.coverage import turned_deg
from distct.io.row_reader import RowReader
from distct.preprocess.defects import DEEPEST
from distct.preprocess.patches import Mask
from distct.preprocess.rows import BLANK_SHARE
from distct.statistics.air import FEW_VIEWS, LEVEL
from distct.statistics.robust import SIGMAS, robust_deviation

_LOST = 0.25  # With this share more of NaN than usual, a view is not worth filling in.
_DARK = 2.5  # in line integrals: a twelfth of the light. A brighter view can be scaled up.
_BRIGHTEST = 0.03  # This quantile of a view stands for its air.
_CLIPPED = 0.1  # of a view, where the others have next to none
_BLANK, _FULL = 0.1, 0.6  # A blank view has less than the first share of the usual shadow.
_MANY = 0.02  # The user is warned if more than this share of the views is left out.


class BadFrames(Finding[list[int]]):
    """Finds the numbers of the views to leave out."""

    key, switch = "bad_frames", "bad_frames"
    default: list[int] = []  # noqa: RUF012

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (count := sample.geometry.views) < FEWEST_VIEWS:
            return calibration
        views, bad, causes = sample.once(survey.view_statistics), np.zeros(count, np.bool_), []
        for cause, test in _TESTS.items():
            found = test(views, ~bad) & ~bad
            if test is _blank and sample.geometry.travels:  # It may go past the object's ends.
                found &= scipy.ndimage.binary_fill_holes(~found)
            if found.any() and (~bad & ~found).sum() >= FEWEST_VIEWS - 1:
                bad |= found
                causes.append(f"{listed('view', np.flatnonzero(found))} ({cause})")
        if not bad.any():
            return calibration
        calibration = calibration.with_value(self, np.flatnonzero(bad).tolist())
        said = f"Left out {joined(causes)}, counting from 0."
        if _leaves_gap(bad, sample.geometry.angles_deg):
            lost = f"With {100 * bad.mean():.0f} % of the views gone"
            message = f"{said} {lost}, a crack along their rays may not show."
            return calibration.with_message(
                self.key, "incomplete", message, "Scan those angles again."
            )
        return calibration.with_message(
            self.key, "repaired" if bad.mean() > _MANY else "note", said
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_views(np.flatnonzero(~np.isin(reader.view_numbers, calibration[self])))


def _leaves_gap(bad: Mask, angles_deg: Floats) -> bool:
    """Whether a run of bad views is longer than an arc may fall short by."""
    runs, _ = scipy.ndimage.label(bad)
    arc = np.ptp(turned_deg(angles_deg)) * len(bad) / (len(bad) - 1)
    lost = np.bincount(runs)[1:].max() * arc / len(bad)
    return is_short_of(arc - lost, arc, len(bad) - int(bad.sum()))


def _lost(views: ViewStatistics, sound: Mask) -> Mask:
    lost = views.lost.mean(axis=1)
    return lost > np.quantile(lost[sound], SOUND_SHARE) + _LOST


def _torn(views: ViewStatistics, sound: Mask) -> Mask:
    """Whole rows are empty, where other views have air in them. No plate does that so abruptly."""
    is_empty = (views.empty > BLANK_SHARE) & (
        np.median(views.empty[sound], axis=0) < BLANK_SHARE / 2
    )
    is_torn = np.asarray(is_empty.any(axis=1))
    return is_torn & _stands_out(is_torn, _air(views), sound)


def _air(views: ViewStatistics) -> Image:
    return np.asarray(np.quantile(views.profiles, _BRIGHTEST, axis=(1, 2)))


def _unit(views: ViewStatistics, sound: Mask) -> float:
    """1, unless these are line integrals in some other unit."""
    depth = np.median(np.ptp(views.profiles[sound], axis=(1, 2)))
    return float(depth / DEEPEST * 4 if depth > 2 * DEEPEST else 1)


def _dark(views: ViewStatistics, sound: Mask) -> Mask:
    """Even the brightest readings are dark. A plate that is seen edge-on has air beside it."""
    air = _air(views) / _unit(views, sound)
    is_dark = air > np.quantile(air[sound], SOUND_SHARE) + _DARK
    is_empty = views.empty.min(axis=1) > BLANK_SHARE
    return is_empty | (is_dark & _stands_out(is_dark, air, sound & ~is_empty))


def _stands_out(suspects: Mask, air: Image, sound: Mask) -> bool:
    """Whether the other views are steady. Those of a slab that fills the detector are not."""
    if not (others := air[sound & ~suspects]).size:
        return False
    return bool(robust_deviation(others - np.median(others)) < UNEVEN_BEAM / 2) or bool(
        np.all(air[scipy.ndimage.binary_dilation(suspects) & ~suspects & sound] < others.min() + 1)
    )


def _blown_out(views: ViewStatistics, sound: Mask) -> Mask:
    air, clipped = _air(views) / _unit(views, sound), views.clipped.mean(axis=1)
    brighter = np.median(air[sound]) - air
    is_clipped = (clipped > _CLIPPED + 2 * np.median(clipped[sound])) & (brighter > LEVEL)
    # Air without noise is all alike too, but it is then alike in every view that shows any.
    is_noisy = np.quantile(clipped[sound], 1 - SOUND_SHARE) < _CLIPPED / 2 and _is_rough(
        views, sound
    )
    return (is_clipped & is_noisy) | (brighter > DEEPEST)


def _is_rough(views: ViewStatistics, sound: Mask) -> bool:
    """Whether the readings differ more from pixel to pixel than an object makes them."""
    width = views.profiles.shape[-1]
    second = np.diff(views.profiles[sound], 2) if width > 3 else np.zeros((1, 2))
    return bool(np.mean(second[..., 1:] * second[..., :-1] < 0) > 1 / 3)


def _garbled(views: ViewStatistics, sound: Mask) -> Mask:
    """It is far rougher than noise and the object make it, or its numbers are out of proportion."""
    noise, extreme = views.noise.mean(axis=1), np.ptp(views.profiles, axis=(1, 2))
    depth = np.median(extreme[sound])
    is_rough = noise > SIGMAS * np.median(noise[sound]) + depth / 4
    is_rough &= (
        _air(views) < np.median(_air(views)[sound]) + UNEVEN_BEAM
    )  # Thick metal is noisy too.
    return is_rough | (extreme > DEEPEST**2 * max(depth, 1))


def _blank(views: ViewStatistics, sound: Mask) -> Mask:
    """It has no shadow, though the others all have much the same, and it is not about to leave."""
    air = _air(views)
    shadows = (views.profiles - air[:, None, None]).mean(axis=1)
    mass, noise = shadows.mean(axis=1), views.noise.mean(axis=1)
    usual = np.median(mass[sound])
    # A plate that fills the detector has no outline when it is seen face-on, but it is not air.
    is_blank = (mass < _BLANK * usual + 2 * noise) & (air < air[sound].min() + _BLANK * usual)
    is_blank |= (views.clipped.min(axis=1) > BLANK_SHARE) & (
        np.quantile(views.clipped[sound], 1 - SOUND_SHARE) < _CLIPPED / 2
        and _is_rough(views, sound)
    )
    others = sound & ~is_blank
    is_blank &= sound & (mass < _FULL / 2 * usual)
    is_beside = scipy.ndimage.binary_dilation(is_blank) & others
    is_rare = is_blank.mean() < FEW_VIEWS  # A part that leaves the detector stays away for longer.
    if not is_beside.any() or mass[is_beside if is_rare else others].min() <= _FULL * abs(usual):
        return np.zeros_like(sound)
    beside = shadows[is_beside].clip(0)
    places = beside @ np.linspace(-1, 1, beside.shape[1]) / beside.sum(axis=1)
    return is_blank & bool(is_rare or np.all(abs(places) < 1 / 2))


_TESTS = {
    "not numbers": _lost,
    "no beam, or blocked": _dark,
    "empty rows": _torn,
    "blown out": _blown_out,
    "garbled": _garbled,
    "blank": _blank,
}

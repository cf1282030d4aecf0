"""Angles that the table did not keep to: frames in which it stood still, and another arc."""

from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import listed
from distct.constants import FEWEST_TELLING_VIEWS
from distct.errors import InputError
from distct.geometry import Floats
from distct.geometry.coverage import turned_deg
from distct.io.row_reader import RowReader

FEWEST_VIEWS, _NEAR = 12, 4  # A step is compared with so many moving ones on either side.
_DENSE_VIEWS = 48
_STILL = 0.15  # A view that changes by less than this share of the usual step has not moved.
_BY_CHANCE = 1.2  # Pure noise seldom passes for a signal of so many times its own size.
_ABRUPT = 0.6  # The steps next to a standstill are at least this share of those further off.
_OVER_NOISE = 5  # The usual step must be this many times the noise, or nothing shows.
_TURNING_BACK = -0.5  # Steps this opposed belong to a symmetric part, at the end of its swing.
# Shares of the columns. Under the first blur a view changes in proportion to the angle. The second
# keeps the detail that moves even when a part's outline does not.
_BLURS = 1 / 30, 1 / 120
_MOST_COLUMNS = 360  # Wider rows are thinned, to save time.
_EVEN = 0.25  # Steps within this share of the usual one are those of a steady table.
_DEPARTED = 2  # A view has moved if it differs this many times more than noise makes it, in power.
_CALMER = 8  # A table that waits changes the views this many times less than any that turns.
_LONGEST_LAG = 1 / 8  # of the views. Further apart, they hardly grow more unlike.
_RADIAN_SPANS = 1, 2 * np.pi + 0.1  # From a short arc to a turn and a step; tiny as degrees.


class Standstill(Finding[list[list[int]]]):
    """Finds runs of frames that repeat the one before. Each is [first, stop, caught up].

    A table that has not caught up after the run stays behind for the rest of the scan.
    """

    key, switch = "standstills", "find_angles"
    default: list[list[int]] = []  # noqa: RUF012

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not is_steady(sample):
            return calibration
        steps = np.diff(sample.geometry.angles_deg, prepend=np.nan)
        # Where the angles themselves say that the table stood, there is nothing to correct.
        runs = [run for run in _all_standstills(sample.sinograms) if steps[run[0] : run[1]].any()]
        if not runs:
            return calibration
        still = [view for first, stop, _ in runs for view in range(first, stop)]
        views = listed("view", sample.reader.view_numbers[still])
        warning = f"The table stood still in {views}, so the angles are corrected for that."
        return calibration.with_value(self, runs).with_message(self.key, "repaired", warning)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        angles = reader.raw.geometry.angles_deg
        steps = np.diff(turned_deg(angles), prepend=0)
        for first, stop, has_caught_up in calibration[self]:
            steps[stop : stop + 1] += has_caught_up * steps[first:stop].sum()
            steps[first:stop] = 0
        return reader.with_geometry(angles_deg=angles[0] + steps.cumsum())


class Arc(Finding[float]):
    """Finds the true arc over the stated one.

    Here only a last view that repeats the first is noticed. `alignment` finds any other arc.
    """

    key, default, switch = "arc_scale", 1.0, "find_angles"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if not is_steady(sample):
            return calibration
        turned = abs(turned_deg(sample.geometry.angles_deg))
        if not 0.5 < (360 - turned[-1]) / np.median(np.trim_zeros(np.diff(turned))) < 2.5:
            return calibration
        seam = np.roll(sample.sinograms, FEWEST_VIEWS // 2, axis=0)[:FEWEST_VIEWS]
        if [run[:2] for run in _standstills(seam)] != [[half := FEWEST_VIEWS // 2, half + 1]]:
            return calibration
        return self.found(sample, calibration, 360 / turned[-1])

    @classmethod
    def found(cls, sample: Sample, calibration: Calibration, factor: float) -> Calibration:
        """The record, with the sample's arc longer by that factor, and a warning of it."""
        arc, before = abs(turned_deg(sample.geometry.angles_deg)[-1]), calibration[cls]
        return calibration.with_value(cls, round(float(before * factor), 6)).with_message(
            cls.key,
            "repaired",
            f"The angles span {arc / before:.1f} degrees, but the data show an arc of "
            f"{arc * factor:.1f}. The angles are stretched to that.",
        )

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        angles = reader.raw.geometry.angles_deg
        return reader.with_geometry(angles_deg=angles[0] + calibration[self] * turned_deg(angles))


def check_degrees(angles_deg: Floats, path: str) -> None:
    """Refuse angles whose span shows them to be radians."""
    least, most = _RADIAN_SPANS
    if len(angles_deg) >= FEWEST_TELLING_VIEWS and least < np.ptp(angles_deg) <= most:
        raise InputError(
            f"The {len(angles_deg)} angles of {path} span only {np.ptp(angles_deg):.3g} degrees, "
            "so they look like radians. Give them in degrees."
        )


def is_steady(sample: Sample) -> bool:
    """Whether the angles say that the table went one way on a circle, mostly in even steps."""
    if (orbit := sample.geometry.orbit) is None or orbit.views < FEWEST_VIEWS:
        return False
    steps = np.diff(turned_deg(orbit.angles_deg))
    steps = np.trim_zeros(steps)  # It may have waited at either end.
    if len(steps) < FEWEST_VIEWS - 1 or not (usual := np.median(steps)):
        return False
    return bool((steps * usual >= 0).all() and np.mean(abs(steps / usual - 1) < _EVEN) > 0.5)


def _thinned(sinograms: Floats) -> Floats:
    return sinograms[..., :: ceil_div(sinograms.shape[-1], _MOST_COLUMNS)]


def _all_standstills(sinograms: Floats) -> list[list[int]]:
    """Those before the table began to turn, on its way, and after it stopped."""
    views, thinned = len(sinograms), _thinned(sinograms)
    waits = [_waits(thinned, max(share * thinned.shape[-1], 1)) for share in _BLURS]
    (early, has_caught_up), (late, _) = map(max, zip(*waits, strict=True))
    between = _standstills(sinograms[early : views - late])
    runs = [[early + first, early + stop, caught_up] for first, stop, caught_up in between]
    runs = [[1, early + 1, int(has_caught_up)], *runs, [views - late, views, 0]]
    return [run for run in runs if run[0] < run[1]]


def _waits(sinograms: Floats, blur: float) -> list[tuple[int, bool]]:
    """For each end, how many steps the table waited there, and whether it then caught up.

    One step of a dense scan, or of a nearly round part, is lost in the noise. So a wait is compared
    with stretches of many steps. A symmetric part seems to wait at the end of its swing, but it
    does so again half a turn later, and it gathers speed slowly.
    """
    frames = _blurred(sinograms, blur).reshape(len(sinograms), -1)
    counts = [_steps_before_motion(frames), _steps_before_motion(frames[::-1])]
    turning, waits = len(frames) - sum(counts), []
    chance = np.sqrt(2 * np.sqrt(2 * np.pi) * blur / frames.shape[1])  # in the power of noise
    for count, way in zip(counts, (1, -1), strict=True):
        if count < 1 + (len(frames) < _DENSE_VIEWS) or turning < FEWEST_VIEWS:
            waits.append((0, False))
            continue
        still, moving = frames[::way][: count + 1], frames[::way][count:][:turning]
        lag, noise = min(count, int(_LONGEST_LAG * turning)), _power(np.diff(still, axis=0)).mean()
        unrest = max(abs(_power(still[1:] - still[0]) - noise).mean(), chance * noise)
        changes = _power(moving[lag:] - moving[:-lag]) - noise
        first, *later = _power(np.diff(moving[: _NEAR + 2], axis=0)) - noise
        is_at_speed = changes[0] > _ABRUPT**2 * np.median(changes[: _NEAR * lag + 1])
        is_sudden = count >= _NEAR and first > _CALMER * unrest
        is_wait = changes.min() > _CALMER * unrest and (is_at_speed or is_sudden)
        is_wait &= _power(still[0]) > _STILL * np.median(_power(moving))  # Air is all alike too.
        if count < _NEAR:  # So few views may be alike by chance, unless only noise parts them.
            steps = np.diff(sinograms[::way][: count + 1], axis=0)
            is_wait &= _Changes.of(steps, blur).is_still(0).all()
        has_caught_up = first > _half_way(count) ** 2 * max(np.median(later), noise)
        waits.append((count, bool(has_caught_up)) if is_wait else (0, False))
    return waits


def _steps_before_motion(frames: Floats) -> int:
    """Where a rest and then a steady change fit best, up to the first view that has moved."""
    distances = _power(frames[1:] - frames[0])
    last = int(np.argmax(distances > _DEPARTED * distances[0])) + 1
    ramps = (np.arange(last + 1) - np.arange(last)[:, None]).clip(0).astype(float)
    ramps -= ramps.mean(axis=1, keepdims=True)
    return int(np.argmax(_power(ramps @ frames[: last + 1]) / _power(ramps)))


def _power(values: Floats) -> Floats:
    return np.asarray(np.square(values).mean(axis=-1))


def _blurred(values: Floats, blur: float) -> Floats:
    """Less the mean of each row, since the exposure may flicker."""
    blurred = scipy.ndimage.gaussian_filter1d(values, blur, mode="nearest")
    return np.asarray(blurred - blurred.mean(axis=-1, keepdims=True))


def _half_way(missed: int) -> float:
    """A step of more than so many usual ones makes up for those that were missed."""
    return min(1 + missed / 2, 2)


def _standstills(sinograms: Floats) -> list[list[int]]:
    steps = np.diff(_thinned(sinograms), axis=0)
    wide, narrow = (_Changes.of(steps, max(share * steps.shape[-1], 1)) for share in _BLURS)
    is_still = wide.is_still(np.median(wide.sizes)) & narrow.is_still(np.median(narrow.sizes))
    sizes, moving, runs = wide.sizes, np.flatnonzero(~is_still), []
    # Views that jitter change by any amount, and now and then by none.
    if len(moving) < 2 * _NEAR or np.median(abs(np.diff(np.log(sizes[moving] + 1e-30)))) > _EVEN:
        return []
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_still)[0]):
        before, after = moving[moving < run.start][::-1][:_NEAR], moving[moving >= run.stop][:_NEAR]
        sides, usual = [s for s in (before, after) if len(s)], np.median(sizes[[*before, *after]])
        is_clear = wide.is_still(usual)[run].all() and usual > _OVER_NOISE * wide.noises[run].max()
        # A part that merely slows down changes less and less. A table stops all at once.
        is_abrupt = all(sizes[side[0]] > _ABRUPT * np.median(sizes[side]) for side in sides)
        nearest = [wide.blurred[side[0]].ravel() for side in sides]
        # At an end of a sparse scan, one pair of like views may come from a symmetric part.
        is_clear &= len(sides) == 2 or run.stop - run.start > 1 or len(steps) >= _DENSE_VIEWS
        if is_clear and is_abrupt and np.corrcoef(nearest[0], nearest[-1])[0, 1] > _TURNING_BACK:
            half_way = _half_way(run.stop - run.start) * usual
            has_caught_up = len(after) > 0 and sizes[after[0]] > half_way
            runs.append([run.start + 1, run.stop + 1, int(has_caught_up)])
    return runs


class _Changes(NamedTuple):
    """The `blurred` steps from each view to the next, with the rms of their signal and noise."""

    blurred: Floats
    sizes: Floats
    noises: Floats

    @classmethod
    def of(cls, steps: Floats, blur: float) -> Self:
        blurred = _blurred(steps, blur)
        # Second differences pass 6 times white noise's power, and the blur 1 / (2 sqrt(pi) blur).
        noise = np.square(np.diff(steps, 2)).mean(axis=(1, 2)) / (12 * np.sqrt(np.pi) * blur)
        signal = (np.square(blurred).mean(axis=(1, 2)) - noise).clip(0)
        return cls(blurred, np.sqrt(signal), np.sqrt(noise))

    def is_still(self, usual: float) -> NDArray[np.bool_]:
        return self.sizes < np.hypot(_BY_CHANCE * self.noises, _STILL * usual)

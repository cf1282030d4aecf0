"""Tell a zone of stuck pixels from the things that never change in a sound scan either.

Those are air that is free of noise or clipped, and the shadow of a round part on the axis. Both
pass gradually into what is about them, whereas a defect ends at a pixel's edge.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.calibration.detector.limits import (
    NO_BEAM,
    OUTLIERS,
    UNLIT,
)
from distct.calibration.detector.survey import SAMPLED_ROWS, Image, PixelStatistics
from distct.geometry import Floats
from distct.lazy import import_module
from distct.operators.packed import ratio
from distct.preprocess.patches import REACH, WIDE, Mask
from distct.sampling import regular_sample
from distct.statistics.air import LEVEL
from distct.statistics.noise import NoiseModel
from distct.statistics.robust import SIGMAS, robust_deviation

Labels = NDArray[np.integer]

# A rim's abruptness is its jump over the next step outward, or over the noise if that is more. A
# rod's is under 3, and a defect's over `SIGMAS`.
_VERY_ABRUPT = 20
_ABRUPT_AT_ENDS = 2.5  # The ends of a thin zone are short, so their measure is noisy.
_CALM = 0.002  # of the open beam. An offset's noise is less, and smaller steps are not trusted.
_LEAST_FALL = 0.15  # No step in the logarithm of the light counts as less.
_DIM = 0.3  # A pixel that reads only its offset has less than this share of the light and change.
_WIDEST_DIM = 33  # columns
_AIR, _WHITE, _MARK = 0.8, 1.15, 10  # shares of the open beam
_ALONG_ROWS = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
_NOISY = 0.7  # In a scan with noise, at least this share of the pixels change.
WIDEST_SLIT = 0.3  # of the detector. A wider shadow may be that of a rod in a half-field scan.
_NEAR_AXIS = 0.1  # of the detector's width. The axis may not have been found yet.


def stuck(pixels: PixelStatistics, axis_column: float) -> Mask:
    """The zones that hold one value in all views, or only the noise of their offset."""
    level, is_still = pixels.level, (pixels.change == 0) & ~pixels.marked
    changing = level[pixels.change > 0]
    bright = float(np.quantile(changing, 1 - OUTLIERS)) if changing.size else 0
    bright = max(bright, float(np.median(level[:, [0, -1]].max(axis=1))), float(np.median(level)))
    if not bright > 0:
        return np.zeros(level.shape, np.bool_)
    is_possible = (level > NO_BEAM * bright) & (level < _WHITE * bright) & ~pixels.marked
    is_noisy = np.count_nonzero(is_possible & ~is_still) > _NOISY * np.count_nonzero(is_possible)
    # Without noise, a crack that lies level would pass for a row that is stuck.
    suspects = is_still if is_noisy else is_still & ~is_possible
    values = np.where(suspects, (level + pixels.dark).view(np.int32), -1)
    found = np.zeros(level.shape, np.bool_)

    def take(zones: Labels, at_ends: float) -> None:
        for zone, box, abruptness in _abrupt(zones, pixels, found, bright, at_ends):
            inside = zones[box] == zone
            if inside.sum() < WIDE and is_possible[box].any():  # It may only differ in gain.
                continue
            share = float(np.median(level[box][inside])) / bright
            if share >= _AIR:
                is_sound = share < _MARK and _may_be_air(box, level.shape)
            else:
                is_sound = _may_be_metal(box, inside, pixels, axis_column, abruptness)
            found[box] |= inside & (not is_sound)

    take(
        import_module("skimage.measure").label(values, -1, connectivity=1),
        0 if is_noisy else _ABRUPT_AT_ENDS,
    )
    for axis in (0, 1):
        take(_dim_zones(pixels, found | pixels.marked, bright, axis), _ABRUPT_AT_ENDS)
    return found


def _dim_zones(pixels: PixelStatistics, known: Mask, bright: float, axis: int) -> Labels:
    """Those that are far darker and calmer than what lies on both sides along that axis.

    They are followed the other way for as long as they read the same, as behind a dense part.
    """
    level, change, size = pixels.level, pixels.change, (2 * REACH + 1, _WIDEST_DIM)[axis]
    dim = (level < _DIM * _closed(level, size, axis)) & ~known
    if dim.any():
        dim &= change <= _DIM * _closed(change, size, axis) + _CALM * bright
        dim = scipy.ndimage.binary_opening(dim, np.ones((1, WIDE), np.bool_))
    if not dim.any():
        return np.zeros(level.shape, np.intp)
    off = level - np.median(level[dim])
    alike = abs(off) < LEVEL * bright + SIGMAS * min(robust_deviation(off[dim]), LEVEL * bright)
    alike &= (change <= np.median(change[dim]) / _DIM + _CALM * bright) & ~known
    runs, _ = scipy.ndimage.label(alike, np.moveaxis(_ALONG_ROWS, 0, axis))
    return scipy.ndimage.label(np.isin(runs, runs[dim & alike]))[0]


def _closed(image: Image, size: int, axis: int) -> Image:
    """The image with its narrow dips filled."""
    highest = scipy.ndimage.maximum_filter1d(image, size, axis, mode="mirror")
    return scipy.ndimage.minimum_filter1d(highest, size, axis, mode="mirror")


def _abrupt(
    zones: Labels, pixels: PixelStatistics, known: Mask, bright: float, at_ends: float
) -> Iterator[tuple[int, tuple[slice, slice], float]]:
    """Each zone whose longer sides are both abrupt, with its box and its lesser abruptness.

    Its other sides must be more abrupt than `at_ends`.
    """
    if not zones.any():
        return
    # (axis, side, zone)
    rims = [[_rim(zones, pixels, known, bright, axis, sign) for sign in (-1, 1)] for axis in (0, 1)]
    pairs, ratios = np.moveaxis(np.array(rims), 2, 0)
    longer = pairs.sum(axis=1).argmax(axis=0)
    least = np.take_along_axis(ratios.min(axis=1), longer[None], axis=0)[0]
    passed = np.flatnonzero(
        (least > SIGMAS) & (ratios.min(axis=(0, 1)) >= at_ends) & pairs.any(axis=(0, 1))
    )
    boxes = scipy.ndimage.find_objects(zones) if len(passed) else []
    yield from ((int(zone), boxes[zone - 1], float(least[zone])) for zone in passed)


def _rim(
    zones: Labels, pixels: PixelStatistics, known: Mask, bright: float, axis: int, sign: int
) -> tuple[Floats, Floats]:
    """On one side of each zone: the length of its rim, and the jump there over the next step."""
    images: list[NDArray[Any]] = [zones, pixels.level, pixels.change, pixels.marked | known]
    labels, level, change, unusable = (np.moveaxis(image, axis, 0)[::sign] for image in images)
    at, across = np.nonzero((labels[:-1] > 0) & (labels[:-1] != labels[1:]) & ~unusable[1:])
    own, near, far = ((np.minimum(at + k, len(labels) - 1), across) for k in range(3))
    has_far = (labels[far] != labels[own]) & ~unusable[far]
    jump = abs(level[own] - level[near]) + abs(change[own] - change[near])
    step = has_far * (abs(level[near] - level[far]) + abs(change[near] - change[far]))
    # The noise is measured along the rim, so that the jump itself stays out of it.
    noise = NoiseModel.of(level[regular_sample(len(level), SAMPLED_ROWS)].clip(0, _WHITE * bright))
    step = np.maximum(step, noise.deviation_at(level[near])) + _CALM * bright
    # Deep in a shadow, a fall to no light at all shows better in the logarithm.
    logs = [np.log(level[one].clip(0) + _CALM * bright) for one in (own, near, far)]
    in_logs = logs[1] - logs[0], has_far * abs(logs[2] - logs[1]) + _LEAST_FALL
    pairs, jumps, steps, falls, slopes = (
        np.bincount(labels[own], weights, zones.max() + 1).astype(np.float64)
        for weights in (None, jump, step, *in_logs)
    )
    abruptness = np.maximum(ratio(jumps, steps), ratio(falls, slopes))
    return pairs, np.where(pairs > 0, abruptness, np.inf)


def _may_be_air(box: tuple[slice, slice], shape: tuple[int, ...]) -> bool:
    """Air reaches a side of the detector, and is no thin band across the object."""
    rows, columns = box
    is_band = rows.stop - rows.start <= min(REACH, shape[0] / 3)
    reaches_side = columns.start == 0 or columns.stop == shape[1]
    return reaches_side and not (is_band and 0 < rows.start < rows.stop < shape[0])


def _may_be_metal(
    box: tuple[slice, slice],
    inside: Mask,
    pixels: PixelStatistics,
    axis_column: float,
    abruptness: float,
) -> bool:
    """A round part on the axis casts the same shadow in every view, however dark."""
    (rows, columns), width = box, pixels.level.shape[1]
    sides = (columns.start == 0) + (columns.stop == width)
    is_tall = rows.stop - rows.start > min(REACH, len(pixels.level) - 1)
    level = pixels.level[box][inside]
    is_one_value = not (
        pixels.change[box][inside].any() or np.ptp(level + pixels.dark[box][inside])
    )
    if pixels.flat is not None:
        flat = pixels.flat[box][inside]
        if np.median(flat - 2 * abs(level)) <= 0:  # The flat is as dark.
            return False
        is_lit = not is_one_value and np.median(level - UNLIT * flat) > 0
        if is_lit or (sides and is_tall):  # A slit would darken the flat too.
            return True
    elif sides and is_tall:  # Or it is the air of line integrals that were taken for counts.
        return abruptness <= _VERY_ABRUPT or columns.stop - columns.start > WIDEST_SLIT * width
    if sides or abs((columns.start + columns.stop - 1) / 2 - axis_column) > _NEAR_AXIS * width:
        return False
    if not is_one_value or (not is_tall and columns.stop - columns.start <= 2 * REACH):
        return not is_one_value
    # The middle of all shadows is near the axis, wherever the header puts that.
    shadow = (np.median(pixels.level.max(axis=1)) - np.median(pixels.level, axis=0)).clip(0)
    guesses = axis_column, shadow @ np.arange(width) / (shadow.sum() or 1)
    covers_axis = any(columns.start - 1 <= guess <= columns.stop for guess in guesses)
    return covers_axis or abruptness <= _VERY_ABRUPT or pixels.flat is not None

"""Tell a zone of stuck pixels from the things that never change in a sound scan either.

Those are air that is free of noise or clipped, and the shadow of a round part on the axis. Both
pass gradually into what is about them, whereas a defect ends at a pixel's edge.
"""

from collections.abc import Iterator

import numpy as np
import scipy.ndimage
import skimage.measure
from numpy.typing import NDArray

from distct.calibration.readings.survey import Image, Pixels
from distct.geometry import Floats
from distct.preprocess.patches import REACH, Mask

Labels = NDArray[np.integer]

# The jump at a defect's rim is this many times the next step outward. At a rod's rim it is under 3.
_ABRUPT, _ABRUPT_ON_AXIS = 4, 20
_LEAST_JUMP = 0.02  # of the light beside the zone
_DIM = 0.3  # A pixel that reads only its offset has less than this share of the light and change.
_WIDEST_DIM = 33  # columns
_BRIGHT = 0.98  # This quantile stands for the open beam.
_BLACK, _AIR, _WHITE, _MARK = 0.01, 0.8, 1.15, 10  # shares of the open beam
_NOISY = 0.7  # In a scan with noise, at least this share of the pixels change.
_NEAR_AXIS = 0.1  # of the detector's width. The axis may not have been found yet.


def stuck(pixels: Pixels, axis_column: float) -> Mask:
    """The zones that hold one value in all views, or only the noise of their offset."""
    level, is_still = pixels.level, (pixels.change == 0) & ~pixels.marked
    changing = level[pixels.change > 0]
    bright = float(np.quantile(changing if changing.size else level, _BRIGHT))
    is_possible = (level > _BLACK * bright) & (level < _WHITE * bright) & ~pixels.marked
    is_noisy = np.count_nonzero(is_possible & ~is_still) > _NOISY * np.count_nonzero(is_possible)
    # Without noise, a crack that lies level would pass for a row that is stuck.
    suspects = is_still if is_noisy else is_still & ~is_possible
    values = np.where(suspects, (level + 0).view(np.int32), -1)
    found = np.zeros(level.shape, np.bool_)
    for zones in (skimage.measure.label(values, -1, connectivity=1), *_dim_zones(pixels)):
        for zone, box, abruptness in _abrupt(zones, pixels, found):
            inside = zones[box] == zone
            share = float(np.median(level[box][inside])) / (bright or 1)
            if share >= _AIR:
                is_sound = share < _MARK and _may_be_air(box, level.shape)
            else:
                is_sound = _may_be_metal(box, inside, pixels, axis_column, abruptness)
            found[box] |= inside & (not is_sound)
    return found


def _dim_zones(pixels: Pixels) -> Iterator[Labels]:
    """Those far darker and calmer than the rows on both sides, and then than the columns."""
    for axis, size in enumerate((2 * REACH + 1, _WIDEST_DIM)):
        dim = pixels.level < _DIM * _closed(pixels.level, size, axis)
        if dim.any():
            dim &= pixels.change <= _DIM * _closed(pixels.change, size, axis)
            yield scipy.ndimage.label(dim)[0]


def _closed(image: Image, size: int, axis: int) -> Image:
    """The image with its narrow dips filled."""
    highest = scipy.ndimage.maximum_filter1d(image, size, axis, mode="mirror")
    return scipy.ndimage.minimum_filter1d(highest, size, axis, mode="mirror")


def _abrupt(
    zones: Labels, pixels: Pixels, known: Mask
) -> Iterator[tuple[int, tuple[slice, slice], float]]:
    """Each zone whose longer sides are both abrupt, with its box and its lesser abruptness."""
    if not zones.any():
        return
    # (axis, side, zone)
    pairs, ratios = np.moveaxis(
        [[_rim(zones, pixels, known, axis, sign) for sign in (-1, 1)] for axis in (0, 1)], 2, 0
    )
    longer = pairs.sum(axis=1).argmax(axis=0)
    least = np.take_along_axis(ratios.min(axis=1), longer[None], axis=0)[0]
    passed = np.flatnonzero((least > _ABRUPT) & pairs.any(axis=(0, 1)))
    boxes = scipy.ndimage.find_objects(zones) if len(passed) else []
    yield from ((int(zone), boxes[zone - 1], float(least[zone])) for zone in passed)


def _rim(zones: Labels, pixels: Pixels, known: Mask, axis: int, sign: int) -> tuple[Floats, Floats]:
    """On one side of each zone: the length of its rim, and the jump there over the next step."""
    labels, level, change, unusable = (
        np.moveaxis(image, axis, 0)[::sign]
        for image in (zones, pixels.level, pixels.change, pixels.marked | known)
    )
    at, across = np.nonzero((labels[:-1] > 0) & (labels[:-1] != labels[1:]) & ~unusable[1:])
    own, near, far = ((np.minimum(at + k, len(labels) - 1), across) for k in range(3))
    has_far = (labels[far] != labels[own]) & ~unusable[far]
    jump = abs(level[own] - level[near]) + abs(change[own] - change[near])
    step = has_far * (abs(level[near] - level[far]) + abs(change[near] - change[far]))
    pairs, jumps, steps = (
        np.bincount(labels[own], weights, zones.max() + 1).astype(np.float64)
        for weights in (None, jump, step + _LEAST_JUMP * abs(level[near]))
    )
    return pairs, np.where(pairs > 0, jumps / np.maximum(steps, 1e-30 * jumps + 1e-300), np.inf)


def _may_be_air(box: tuple[slice, slice], shape: tuple[int, ...]) -> bool:
    """Air reaches a side of the detector, and is no thin band across the object."""
    rows, columns = box
    is_band = rows.stop - rows.start <= min(REACH, shape[0] / 3)
    reaches_side = columns.start == 0 or columns.stop == shape[1]
    return reaches_side and not (is_band and 0 < rows.start < rows.stop < shape[0])


def _may_be_metal(
    box: tuple[slice, slice], inside: Mask, pixels: Pixels, axis_column: float, abruptness: float
) -> bool:
    """A round part on the axis casts the same shadow in every view, however dark."""
    (rows, columns), width = box, pixels.level.shape[1]
    sides = (columns.start == 0) + (columns.stop == width)
    is_tall = rows.stop - rows.start > min(REACH, len(pixels.level) - 1)
    if pixels.flat is not None:
        if np.median(pixels.flat[box][inside]) < _DIM * np.nanmedian(pixels.flat):
            return False
        if sides and is_tall:  # A slit would darken the flat too.
            return True
    off_axis = abs((columns.start + columns.stop - 1) / 2 - axis_column)
    if sides or off_axis > _NEAR_AXIS * width:
        return False
    is_one_value = not pixels.change[box][inside].any() and not np.ptp(pixels.level[box][inside])
    return not (is_one_value and abruptness > _ABRUPT_ON_AXIS and pixels.flat is None)

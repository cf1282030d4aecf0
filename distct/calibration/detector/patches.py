"""Pixels that read nothing in any view: dead rows and patches, module gaps, and what slits hide."""

import numpy as np
import scipy.ndimage

from distct.calibration.detector import survey, zones
from distct.calibration.detector.limits import (
    FEW_DEFECTS,
    FEWEST_VIEWS,
    NO_BEAM,
    UNLIT,
)
from distct.calibration.detector.survey import Image, PixelStatistics
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.calibration.wording import joined, listed
from distct.constants import MOST_NAMED
from distct.io.row_reader import RowReader
from distct.preprocess.flat_field import OPEN_BEAM_QUANTILE
from distct.preprocess.patches import REACH, WIDE, Box, Mask, boxes_of, mask_of

_MOST_BOXES = 4096  # This is enough for a round collimator on a large panel.
_PENUMBRA = 6  # A slit's edge is at most so many pixels wide.
_CLEAR = 0.95  # Past its edge, the light is at least this share of what it is further in.


class BadPatches(Finding[list[list[int]]]):
    """Finds rectangles, each as its first row and the stop, then its first column and the stop.

    Pixels that stand alone or in pairs are left to `dead_pixels`, a step that line integrals lack.
    """

    key, switch = "bad_patches", "bad_patches"
    default: list[list[int]] = []  # noqa: RUF012

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        pixels = sample.once(survey.pixel_statistics)
        mask, stuck = pixels.marked | _without_beam(pixels), np.zeros_like(pixels.marked)
        if sample.geometry.views >= FEWEST_VIEWS:
            orbit = sample.geometry.midplane.orbit
            axis = orbit.axis_column if orbit else (mask.shape[1] - 1) / 2
            mask |= (stuck := zones.stuck(pixels, axis))
            if pixels.flat is None:
                mask |= _behind_slits(pixels, mask) | _behind_slits(_transposed(pixels), mask.T).T
        if not mask.any() or mask.all():
            return calibration
        wide = scipy.ndimage.binary_opening(mask, np.ones((1, WIDE), np.bool_))
        narrow = stuck & (sample.raw.values == "line-integrals")
        boxes = sorted(boxes_of(wide | narrow), key=_area, reverse=True)[:_MOST_BOXES]
        if not boxes:
            return calibration
        found = calibration.with_value(self, [list(box) for box in sorted(boxes)])
        return _with_patch_diagnostic(found, boxes, mask_of(boxes, mask.shape))

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(patches=tuple(map(tuple, calibration[self])))


def _without_beam(pixels: PixelStatistics) -> Mask:
    """Where the flat is dark, as behind a slit or in a gap."""
    if pixels.flat is None or not (sound := pixels.flat[~pixels.marked]).size:
        return np.zeros_like(pixels.marked)
    changing = pixels.flat[~pixels.marked & (pixels.change > 0)]
    bright = max(
        np.quantile(changing, OPEN_BEAM_QUANTILE) if changing.size else 0, np.median(sound)
    )
    return np.asarray(pixels.flat < NO_BEAM * bright)


def _transposed(pixels: PixelStatistics) -> PixelStatistics:
    return pixels._replace(level=pixels.level.T, change=pixels.change.T)


def _behind_slits(pixels: PixelStatistics, known: Mask) -> Mask:
    """The columns at either end that stay dark, up to a sharp edge. It needs no flat."""
    hidden = np.zeros(known.shape[1], np.bool_)
    level = np.median(pixels.level, axis=0)
    if known.all() or len(level) < 4 * _PENUMBRA:
        return np.broadcast_to(hidden, known.shape)
    bright = float(np.quantile(pixels.level[~known], OPEN_BEAM_QUANTILE))
    is_still = np.median(pixels.change, axis=0) <= UNLIT**2 * bright
    for inward in (slice(None), slice(None, None, -1)):
        hidden[inward][: _hidden_count(level[inward], is_still[inward], bright)] = True
    return np.broadcast_to(hidden, known.shape)


def _hidden_count(level: Image, is_still: Mask, bright: float) -> int:
    dark = int(np.argmin((level < UNLIT * bright) & is_still))
    edge = level[dark : dark + _PENUMBRA]
    # An object's shadow would not be as even, nor end in the open beam so soon.
    if not 0 < dark < zones.WIDEST_SLIT * len(level):
        return 0
    is_even = np.median(level[:dark]) < level[:dark].min() + NO_BEAM * bright
    if not is_even or edge.max() < max(bright / 2, _CLEAR * level[: dark + 2 * _PENUMBRA].max()):
        return 0
    return dark + int(np.argmax(edge >= _CLEAR * edge.max()))


def _area(box: Box) -> int:
    return (box[1] - box[0]) * (box[3] - box[2])


def _with_patch_diagnostic(found: Calibration, boxes: list[Box], mask: Mask) -> Calibration:
    places = [_place(box, mask.shape) for box in boxes[:MOST_NAMED]]
    places += [f"{len(boxes) - MOST_NAMED:,} smaller patches"] * (len(boxes) > MOST_NAMED)
    said = (
        f"Filled in {joined(places)}: dead pixels, a gap between modules or the shadow of a slit, "
        "since they read the same in every view."
    )
    if len(lost := np.flatnonzero(scipy.ndimage.minimum_filter1d(mask.all(axis=1), 2 * REACH + 1))):
        message = f"{said} Nothing is known of {listed('row', lost)}, left as air."
        return found.with_message(BadPatches.key, "untrusted", message)
    thick = scipy.ndimage.minimum_filter(mask, WIDE, mode="nearest")
    between_slits = scipy.ndimage.binary_fill_holes(~mask.all(axis=0))
    is_large = np.mean(thick & between_slits) > FEW_DEFECTS
    message = f"{said} A flaw that only they saw is lost."
    return found.with_message(BadPatches.key, "incomplete" if is_large else "note", message)


def _place(box: Box, shape: tuple[int, ...]) -> str:
    rows, columns = listed("row", range(*box[:2])), listed("column", range(*box[2:]))
    if box[1] - box[0] == shape[0]:
        return columns
    return rows if box[3] - box[2] == shape[1] else f"{columns} of {rows}"

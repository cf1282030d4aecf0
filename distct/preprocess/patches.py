"""Patches of pixels that read nothing in any view: where they are, and how they are filled in."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Box = tuple[int, int, int, int]  # the first row and the stop, then the first column and the stop

REACH = 8  # Rows that are further off say too little about a pixel.
WIDE = 3  # Interpolation mends a patch well if it is narrower or lower than this many pixels.
_ONE_SIDED = 8  # A neighbour on one side only is trusted as a pair this many times as far apart.
_MOST_OF_A_ROW = 1 / 3  # With more of its rays dropped, a slice is worse than with them filled in.


def mask_of(boxes: Iterable[Box], shape: tuple[int, ...]) -> Mask:
    mask = np.zeros(shape, np.bool_)
    for top, bottom, left, right in boxes:
        mask[top:bottom, left:right] = True
    return mask


def boxes_of(mask: Mask) -> list[Box]:
    """Rectangles that make up the mask: runs of columns, joined where the next row has the same."""
    rows, ends = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    boxes: list[Box] = []
    for left, right, row in sorted(np.column_stack([ends.reshape(-1, 2), rows[::2]]).tolist()):
        top = boxes.pop()[0] if boxes and boxes[-1][1:] == (row, left, right) else row
        boxes.append((top, row + 1, left, right))
    return sorted(boxes)


def shares_of_rows(mask: Mask, row: int) -> dict[int, NDArray[np.float32]]:
    """For the rows above and below, their share in each column of `row`.

    The remainder goes to the interpolation along the row itself. Each direction counts by the
    inverse square of the gap that it spans.
    """
    if not (columns := np.flatnonzero(mask[row])).size:
        return {}
    below = _steps_to_sound(mask[max(row - REACH, 0) : row, columns][::-1])
    above = _steps_to_sound(mask[row + 1 : row + 1 + REACH, columns])
    sound = np.r_[-np.inf, np.flatnonzero(~mask[row]), np.inf]
    after = sound.searchsorted(columns)
    along, across = (
        _interpolation_weight(columns - sound[after - 1], sound[after] - columns),
        _interpolation_weight(below, above),
    )
    shares: dict[int, NDArray[np.float32]] = {}
    for sign, steps in ((-1, below), (1, above)):
        for step in np.unique(steps[np.isfinite(steps)]):
            at = steps == step
            nearness = 1 / step / (1 / below[at] + 1 / above[at])
            share = shares[row + sign * int(step)] = np.zeros(mask.shape[1], np.float32)
            share[columns[at]] = nearness * across[at] / (across[at] + along[at])
    return shares


def _steps_to_sound(outward: Mask) -> NDArray[Any]:
    """For each column, how many of those rows it takes to meet a sound pixel, or infinity."""
    steps = np.arange(1.0, len(outward) + 1)[:, None]
    return np.where(outward, np.inf, steps).min(axis=0, initial=np.inf)


def _interpolation_weight(one: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
    span = np.where(np.isfinite(one + other), one + other, _ONE_SIDED * np.minimum(one, other))
    return 1 / span**2


def rays_to_drop(mask: Mask) -> Mask:
    """The pixels whose filled values are so unsure that an iterative method should ignore them."""
    padded = np.pad(mask, ((WIDE, WIDE), (0, 0)), "edge")
    thick = scipy.ndimage.binary_opening(padded, np.ones((WIDE, WIDE), np.bool_))[WIDE:-WIDE]
    # What a collimator hides at the ends of a row is no hole in it.
    ends = np.minimum.accumulate(thick, axis=1) | np.minimum.accumulate(thick[:, ::-1], 1)[:, ::-1]
    is_collimated = thick[:, 0] & thick[:, -1] & ~thick.all(axis=1)
    lost = (thick & ~(ends & is_collimated[:, None])).mean(axis=1)
    return thick & (lost <= _MOST_OF_A_ROW)[:, None]

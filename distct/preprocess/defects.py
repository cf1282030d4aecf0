"""Find the readings that can't be right, and fill them in. Arrays are one row's (view, column)."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.operators.noise import MAD_TO_SIGMA
from distct.preprocess.flat_field import Row

Mask = NDArray[np.bool_]

_LEAST_ZINGER = 0.1  # a drop in the line integral, so about a tenth more light
_LONGEST_SPOT = 3  # columns


def unresponsive(readings: Row) -> Mask:
    """The columns that stay put from view to view while their neighbours change."""
    if len(readings) < 8:
        return np.zeros(readings.shape[1], np.bool_)
    sample = np.nan_to_num(readings[:: max(len(readings) // 64, 1)], posinf=0, neginf=0)
    change = abs(np.diff(sample, axis=0)).mean(axis=0)
    # The lesser side, since calm air may lie next to a busy object.
    padded = np.pad(scipy.ndimage.median_filter(change, 5, mode="mirror"), 3, mode="reflect")
    return change < 0.02 * np.minimum(padded[:-6], padded[6:])


def lone(mask: Mask) -> Mask:
    """Only the short runs. A long run of saturated pixels is the open beam, and is right."""
    if not mask.any():
        return mask
    run = np.ones((1, _LONGEST_SPOT + 1), np.bool_)
    padded = np.pad(mask, ((0, 0), (_LONGEST_SPOT, _LONGEST_SPOT)), mode="edge")
    return mask & ~scipy.ndimage.binary_opening(padded, run)[:, _LONGEST_SPOT:-_LONGEST_SPOT]


def fill(row: Row, bad: Mask) -> None:
    """Interpolate across the columns or, where a whole view is bad, between the views."""
    blank = bad.all(axis=1)
    for view in np.flatnonzero(bad.any(axis=1) & ~blank):
        good = np.flatnonzero(~bad[view])
        row[view, bad[view]] = np.interp(np.flatnonzero(bad[view]), good, row[view, good])
    seen = np.flatnonzero(~blank)
    for view in np.flatnonzero(blank):
        after = np.searchsorted(seen, view)
        row[view] = row[seen[max(after - 1, 0) : after + 1]].mean(axis=0) if len(seen) else 0


def zingers(row: Row, rows_beside: Sequence[Row]) -> Mask:
    """Spots far brighter than all around. A crack is none: it goes on in the next row or view."""
    views, columns = row.shape
    mask = np.zeros(row.shape, np.bool_)
    if columns < 5:
        return mask
    padded = np.pad(row, ((0, 0), (2, 2)), mode="reflect")
    around = np.minimum(padded[:, :-4], padded[:, 4:])
    view, column = np.nonzero(row < around - _LEAST_ZINGER)
    if not len(view):
        return mask
    nearest = [around[view, column], *(other[view, column] for other in rows_beside)]
    if not rows_beside and 4 * views >= columns:
        nearest += [
            row[abs(view - 1) % views, column],
            row[views - 1 - abs(views - 2 - view) % views, column],
        ]
    elif not rows_beside:  # Nothing near can vouch, so take only what is brighter than air.
        nearest.append(np.zeros(len(view), np.float32))
    level = np.min(nearest, axis=0)
    # Counting noise grows as exp(y / 2).
    sample = row[:: max(views // 32, 1)].clip(0, 20)
    sigma = MAD_TO_SIGMA / np.sqrt(2) * np.median(abs(np.diff(sample)) * np.exp(-sample[:, 1:] / 2))
    found = row[view, column] < level - _LEAST_ZINGER - 4 * sigma * np.exp(level.clip(0, 20) / 2)
    mask[view[found], column[found]] = True
    return mask

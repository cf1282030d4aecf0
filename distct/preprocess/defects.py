"""Find the readings that can't be right, and fill them in. Arrays are one row's (view, column)."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distct.constants import FEWEST_TELLING_VIEWS, NOISE_SAMPLE_VIEWS, SAMPLED_VIEWS
from distct.preprocess.flat_field import Row
from distct.preprocess.patches import Mask
from distct.statistics.robust import SIGMAS, robust_deviation

DIM = 100  # A count below this many times the floor is nearly starved.
_DEAD_CHANGE = 0.02  # A pixel with less than this share of its neighbours' change is stuck.
_BAND, _ASIDE = 5, 3  # Neighbours are this many columns, this far off: past a pair of dead ones.
_LONGEST_SPOT = 3  # A saturated run of more columns is taken for the open beam.
_LEAST_ZINGER = 0.1  # A smaller drop in the line integral (a tenth more light) may be real detail.
_COLUMNS_PER_VIEW = 4  # With more columns for each view, detail moves too far to compare views.
DEEPEST = 20.0  # No detector measures a greater line integral.


def unresponsive(readings: Row) -> Mask:
    """The columns that stay put from view to view while their neighbours change."""
    if len(readings) < FEWEST_TELLING_VIEWS:
        return np.zeros(readings.shape[1], np.bool_)
    sample = np.nan_to_num(readings[:: max(len(readings) // SAMPLED_VIEWS, 1)], posinf=0, neginf=0)
    change = abs(np.diff(sample, axis=0)).mean(axis=0)
    # Compare with the calmer side, since a sound column of air may lie next to a busy object.
    usual = np.pad(scipy.ndimage.median_filter(change, _BAND, mode="mirror"), _ASIDE, "reflect")
    return change < _DEAD_CHANGE * np.minimum(usual[: -2 * _ASIDE], usual[2 * _ASIDE :])


def without_long_runs(mask: Mask) -> Mask:
    """`mask` without its long runs of columns, which are the open beam and not a defect."""
    if not mask.any():
        return mask
    run = np.ones((1, _LONGEST_SPOT + 1), np.bool_)
    padded = np.pad(mask, ((0, 0), (_LONGEST_SPOT, _LONGEST_SPOT)), mode="edge")
    return mask & ~scipy.ndimage.binary_opening(padded, run)[:, _LONGEST_SPOT:-_LONGEST_SPOT]


def starved(empty: Mask, dim: Mask) -> Mask:
    """Those of the `empty` readings where the object stopped the beam, and no reading was lost.

    They have a `dim` neighbour, and their view has some light in it.
    """
    return empty & adjacent_to(dim) & ~empty.all(axis=-1, keepdims=True)


def adjacent_to(mask: Mask) -> Mask:
    """Where the column before or the one after is in the mask."""
    padded = np.pad(mask, [(0, 0)] * (mask.ndim - 1) + [(1, 1)])
    return padded[..., :-2] | padded[..., 2:]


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
    """Spots far brighter than their surroundings, as where a stray photon hit the sensor.

    A crack is bright too, but it goes on in `rows_beside`, or in the next views, and so is spared.
    """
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
    if not rows_beside and _COLUMNS_PER_VIEW * views >= columns:
        before, after = abs(view - 1) % views, views - 1 - abs(views - 2 - view) % views
        nearest += [row[before, column], row[after, column]]
    elif not rows_beside:  # With no row or view to compare, only what outshines air counts.
        nearest.append(np.zeros(len(view), np.float32))
    level = np.min(nearest, axis=0)
    # The counting noise of a line integral y is sigma exp(y / 2).
    sample = row[:: max(views // NOISE_SAMPLE_VIEWS, 1)].clip(0, DEEPEST)
    sigma = robust_deviation(np.diff(sample) * np.exp(-sample[:, 1:] / 2)) / np.sqrt(2)
    noise_margin = SIGMAS * sigma * np.exp(level.clip(0, DEEPEST) / 2)
    found = row[view, column] < level - _LEAST_ZINGER - noise_margin
    mask[view[found], column[found]] = True
    return mask

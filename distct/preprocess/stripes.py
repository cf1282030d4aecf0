"""Stripes: columns that read wrongly in view after view, and so become rings."""

import functools

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.operators.noise import MAD_TO_SIGMA
from distct.preprocess.flat_field import Row

_WINDOW, _MANY_VIEWS = 9, 128
_median = functools.partial(scipy.ndimage.median_filter, size=_WINDOW, mode="nearest")
_mean = functools.partial(scipy.ndimage.uniform_filter1d, size=_WINDOW, mode="nearest")


def erratic_columns(row: Row, axis_column: float) -> NDArray[np.bool_]:
    """Columns whose error changes with the light, so that no one offset would mend them.

    The edge of a round, nearly centred part is as restless, but it has a twin across the axis.
    """
    views, columns = row.shape
    if views < 16 or columns < 2 * _WINDOW:
        return np.zeros(columns, np.bool_)
    # Runs of views are averaged, which leaves what stays in its column and little of what moves.
    runs = np.array([run.mean(axis=0) for run in np.array_split(row, min(views // 4, 32))])
    unrest = scipy.ndimage.correlate1d(runs, [-0.5, 1, -0.5], mode="nearest").std(axis=0)
    near = scipy.ndimage.maximum_filter1d(unrest, 3)
    around = scipy.ndimage.maximum_filter(unrest, footprint=[1, 1, 1, 0, 0, 0, 1, 1, 1])
    twin = np.interp(2 * axis_column - np.arange(columns), np.arange(columns), near)
    return unrest > 3 * np.maximum(np.maximum(around, twin), np.median(unrest)) + 1e-3


def stripe_offsets(row: Row, axis_column: float | None) -> Floats:
    """What to subtract from each column: the narrow bumps of the mean over the views.

    A round, centred part leaves such bumps too. They are spared because they sit on a bend of the
    profile, or have a twin across the axis. So are bumps that chance or a few views explain.
    """
    profile = row.mean(axis=0, dtype=np.float64)
    smooth = _median(profile)
    detrended = profile - _mean(smooth)
    bumps = detrended - _median(detrended)
    usual = MAD_TO_SIGMA * np.median(abs(bumps))

    bend = scipy.ndimage.maximum_filter1d(abs(smooth - _mean(smooth)), _WINDOW)
    real = (bend > 5 * usual) & (abs(bumps) < 6 * bend)
    if axis_column is not None:
        columns = np.arange(len(bumps))
        twin = np.interp(2 * axis_column - columns, columns, bumps, left=0, right=0)
        twinned = (abs(bumps) > 5 * usual) & (abs(twin - bumps) < 0.5 * abs(bumps))
        # The axis column is its own twin, so there it takes two columns to tell.
        twinned &= (abs(columns - axis_column) > 0.25) | np.roll(twinned, 1)
        real |= scipy.ndimage.binary_dilation(twinned)

    sample = row[:: max(len(row) // 256, 1)]
    detail = sample - _mean(sample)
    beyond_chance = 1 - detail.var(axis=0) / len(row) / np.maximum(bumps**2, 1e-30)
    in_most_views = np.median(detail, axis=0) * bumps / np.maximum(bumps**2, 1e-30)
    certainty = np.maximum(beyond_chance, in_most_views * (len(row) >= _MANY_VIEWS)).clip(0, 1)
    return np.where(real, 0, bumps * certainty)

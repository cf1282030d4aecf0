"""Stripes: columns that read wrongly in view after view, and so become rings."""

import functools

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.preprocess.flat_field import Row
from distct.statistics.robust import robust_deviation

_WINDOW = 9  # A window of more columns removes wider stripes, and real detail with them.
_RUN_VIEWS, _FEWEST_RUNS, _MOST_RUNS = 4, 4, 32  # Long runs average better; many show a spread.
_ERRATIC, _LEAST_UNREST = 3, 1e-3  # The factor and margin above others that spare sound columns.
_LINGERING_RUNS, _CALM_TO_ALL = 2, 1.5  # Without its two worst runs, noise is this much calmer.
_STANDS_OUT = 5  # Noise seldom makes a bend or a twin this many times the usual bump.
_BUMP_PER_BEND = 6  # A bend explains a bump this much larger: more spares edges, but leaves rings.
_TWIN_TOLERANCE = 0.5  # A twin is interpolated, so it may differ by this share of the bump.
_ON_AXIS = 0.25  # A column this near the axis is mostly its own mirror image.
_SAMPLED_VIEWS, _MANY_VIEWS = 256, 128  # For a median over views: more are slow, fewer unsure.
_SHARPNESS = np.array([1, -4, 6, -4, 1]) / 6  # It gives a lone column's height, and 0 for a cubic.
_SURE = 3  # deviations, which chance seldom reaches
_WHOLE_TWIN = 0.75  # A twin is interpolated, so this share of the bump will do.
_median = functools.partial(scipy.ndimage.median_filter, size=_WINDOW, mode="nearest")
_mean = functools.partial(scipy.ndimage.uniform_filter1d, size=_WINDOW, mode="nearest")


def erratic_columns(row: Row, axis_column: float, *, spares_edges: bool) -> NDArray[np.bool_]:
    """Columns whose error changes with the light, so that no one offset would mend them.

    A column's "unrest" is how much its difference from its neighbours varies over the scan. The
    edge of a round, nearly centred part varies as much, but is spared because it has a twin: the
    mirror image of its column about the axis varies too.

    An edge of any part lingers in one column where its track turns back. With `spares_edges`, a
    column must be as restless without the runs of views in which it is furthest off.
    """
    views, columns = row.shape
    if views < _FEWEST_RUNS * _RUN_VIEWS or columns < 2 * _WINDOW:
        return np.zeros(columns, np.bool_)
    bumps = scipy.ndimage.correlate1d(
        _runs(row, views // _RUN_VIEWS), [-0.5, 1, -0.5], mode="nearest"
    )
    unrest = bumps.std(axis=0)
    near = scipy.ndimage.maximum_filter1d(unrest, 3)
    around = scipy.ndimage.maximum_filter(unrest, footprint=[1, 1, 1, 0, 0, 0, 1, 1, 1])
    twin = np.interp(2 * axis_column - np.arange(columns), np.arange(columns), near)
    most = _ERRATIC * np.maximum(around, twin).clip(min=np.median(unrest)) + _LEAST_UNREST
    if spares_edges:
        calm_first = np.argsort(abs(bumps - np.median(bumps, axis=0)), axis=0)
        calm = np.take_along_axis(bumps, calm_first[:-_LINGERING_RUNS], axis=0)
        unrest = np.minimum(unrest, _CALM_TO_ALL * calm.std(axis=0))
    return unrest > most


def stripe_offsets(row: Row, axis_column: float | None, *, spares_texture: bool) -> Floats:
    """What to subtract from each column: the narrow bumps of the mean over the views.

    A round, centred part leaves such bumps too. They are spared because they sit on a bend of the
    profile, or have a twin across the axis. So are bumps that chance or a few views explain.
    With `spares_texture`, so are those that the pores or the grain of a part may have left.
    """
    profile = row.mean(axis=0, dtype=np.float64)
    smooth = _median(profile)
    detrended = profile - _mean(smooth)
    bumps = detrended - _median(detrended)
    usual = robust_deviation(bumps)

    bend = scipy.ndimage.maximum_filter1d(abs(smooth - _mean(smooth)), _WINDOW)
    real = (bend > _STANDS_OUT * usual) & (abs(bumps) < _BUMP_PER_BEND * bend)
    columns, twin = np.arange(len(bumps)), np.zeros_like(bumps)
    if axis_column is not None:
        twin = np.interp(2 * axis_column - columns, columns, bumps, left=0, right=0)
        twinned = abs(twin - bumps) < _TWIN_TOLERANCE * abs(bumps)
        twinned &= abs(bumps) > _STANDS_OUT * usual
        # The axis column is its own twin, so it counts only if the column before it has one too.
        twinned &= (abs(columns - axis_column) > _ON_AXIS) | np.roll(twinned, 1)
        real |= scipy.ndimage.binary_dilation(twinned)
        twin *= abs(columns - axis_column) > _ON_AXIS

    sample = row[:: max(len(row) // _SAMPLED_VIEWS, 1)]
    detail = sample - _mean(sample)
    certainty = 1 - detail.var(axis=0) / len(row) / np.maximum(bumps**2, 1e-30)
    if len(row) >= _MANY_VIEWS:
        in_most_views = np.median(detail, axis=0) * bumps / np.maximum(bumps**2, 1e-30)
        certainty = np.maximum(certainty, in_most_views)
    offsets = np.where(real, 0, bumps * certainty.clip(0, 1))
    return offsets * _share_of_panel(row, bumps, twin) if spares_texture else offsets


def _share_of_panel(row: Row, bumps: Floats, twin: Floats) -> Floats:
    """How much of each bump is the panel's, from 0 to 1.

    Every pore leaves a bump in the mean where its track turns back. But that bump is rounded, and
    what is sharp in it comes from a few views, whereas a stripe has the same sharp edge in all.
    A bump is also the part's as far as it has a twin. One as small as the row's usual stripes is
    too faint to judge, and is taken for one of them.
    """
    sharp = scipy.ndimage.correlate1d(_runs(row, len(row)), _SHARPNESS, mode="nearest")
    edges, variance = sharp.mean(axis=0), sharp.var(axis=0) / max(len(sharp) - 1, 1)
    by_chance = (_SURE**2 * variance / np.maximum(edges**2, 1e-30)).clip(max=1)
    steady = scipy.ndimage.maximum_filter1d(1 - by_chance**2, 3)
    twinned = (twin * bumps / np.maximum(_WHOLE_TWIN * bumps**2, 1e-30)).clip(0, 1)
    stands_out = abs(bumps) > _SURE * robust_deviation(edges)
    return np.where(stands_out, steady * (1 - twinned**2), 1)


def _runs(row: Row, count: int) -> Row:
    """The means of runs of views, which keep what stays in its column and little of what moves."""
    return np.array([run.mean(axis=0) for run in np.array_split(row, min(count, _MOST_RUNS))])

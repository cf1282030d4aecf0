"""What each pixel would read with nothing in the beam. Arrays are one row's (view, column)."""

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.statistics.air import END_PARTS, LEVEL

Row = NDArray[np.float32]

_OUTLIER = 5  # Noise is seldom off by more than this many median deviations, but a zinger is.
_ENDS_AGREE = 1 - LEVEL  # An end that is darker than this share of the other has the object in it.
_INNER_AGREES = 0.95  # The same test within one end, against its outermost third.
OPEN_BEAM_QUANTILE = 0.9  # Of the readings, or of the views' air, this stands for the open beam.
_CLEAR = 0.7  # Drift seldom dims a view to this share of that.


def robust_mean(frames: Row) -> Row:
    """Each column's mean over the frames, without zingers, NaN and other outliers."""
    if np.isfinite(frames).all():
        middle = np.median(frames, axis=0)
    else:
        middle = np.ma.median(np.ma.masked_invalid(frames), axis=0).filled(np.nan)
    off = np.nan_to_num(abs(frames - middle), nan=np.inf)
    near = np.isfinite(off) & (off <= _OUTLIER * np.median(off, axis=0))
    with np.errstate(invalid="ignore"):
        return (np.where(near, frames, 0).sum(axis=0) / near.sum(axis=0)).astype(np.float32)


def flat_at_views(flats: Row, views_before: NDArray[np.intp] | None, views: int) -> Row:
    """The flat for all views or, if flats were taken at several times, one for each view.

    `views_before` says how many views preceded each flat. The flats are interpolated between those
    times.
    """
    if views_before is None or len(times := np.unique(views_before)) < 2:
        return robust_mean(flats)[None]
    sets = np.array([robust_mean(flats[views_before == time]) for time in times])
    place = np.interp(np.arange(views) + 0.5, times, np.arange(len(times)))
    earlier = np.minimum(place.astype(int), len(times) - 2)
    share = (place - earlier).astype(np.float32)[:, None]
    return sets[earlier] * (1 - share) + sets[earlier + 1] * share


def open_beam_from_air(counts: Row) -> Row:
    """Estimate each view's open beam, as (view, 1), from the air at the detector's two ends.

    Where the object covers one end, only the brighter end is used.
    """
    width = max(round(1 / END_PARTS * counts.shape[1]), 1)
    left, right = (_air_level(side) for side in (counts[:, :width], counts[:, ::-1][:, :width]))
    brighter = np.maximum(left, right)
    both_clear = np.minimum(left, right) > _ENDS_AGREE * brighter
    level = np.where(both_clear, (left + right) / 2, brighter)
    # Where the object covers both ends, the views on either side stand in.
    clear = level > _CLEAR * np.quantile(level, OPEN_BEAM_QUANTILE)
    if clear.any():
        level = np.interp(np.arange(len(level)), np.flatnonzero(clear), level[clear])
    return level.astype(np.float32)[:, None]


def _air_level(outside_first: Row) -> Row:
    """Each view's reading of air at one end of the detector, given outermost column first."""
    readings = np.nan_to_num(outside_first, posinf=0, neginf=0)
    whole = np.median(readings, axis=1)
    outer = np.median(readings[:, : ceil_div(readings.shape[1], 3)], axis=1)
    return np.where(whole < _INNER_AGREES * outer, outer, whole)

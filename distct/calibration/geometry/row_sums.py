"""Turning moves no matter along the axis, so each row keeps its sum.

That shows which way the axis lies, and a stack's vertical drift. The latter is the vertical
alignment of Guizar-Sicairos and others (Opt. Express 19, 2011).
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from distct.calibration.geometry.shifts import LEAST_COLUMNS, matching_shifts
from distct.calibration.geometry.symmetry import shift_views
from distct.calibration.sample import Sample
from distct.calibration.thumbnails import Projections
from distct.geometry import Floats

_ROWS_READ = 48
_BLUR = 1.5  # rows
_ROUNDS = 3  # The mean view that the others are matched to gets sharper with each.
_BORNE_OUT = 0.5  # A true drift leaves at most this share of the views' differences, rms.
_STEADY = 0.15  # Sums that vary by less than this share of the others' show the way of the axis.


def axis_seems_horizontal(views: Projections) -> bool:
    """Whether the columns keep their sums from view to view, and the rows don't."""
    by_row, by_column = (views.mean(axis).var(axis=0).mean() for axis in (2, 1))
    return views.shape[1] > 1 and bool(by_column < _STEADY * by_row)


def vertical_drift(sample: Sample, curves: Floats) -> Floats | None:
    """The rows by which each view lies too high, as a sum of those curves, if the sums show any."""
    own, sums = curves[sample.thumbnails.views], _row_sums(sample)
    edges = scipy.ndimage.gaussian_filter1d(sums, _BLUR, order=1, mode="nearest")[:, None]
    if not np.isfinite(edges).all():
        return None
    levelled = edges
    for _ in range(_ROUNDS):
        usual = np.broadcast_to(levelled.mean(axis=0), edges.shape)
        factors = np.linalg.lstsq(own, matching_shifts(edges, usual))[0]
        levelled = shift_views(edges, -own @ factors)
    drift = curves @ factors
    is_borne_out = _spread(levelled) < _BORNE_OUT * _spread(edges)
    return drift if is_borne_out and drift.std() > LEAST_COLUMNS else None


def _row_sums(sample: Sample) -> Floats:
    """(view, row): those of the thumbnails' views, in the rows around their greatest change."""
    small, rows = sample.thumbnails, sample.raw.frames.shape[1]
    steepest = abs(np.diff(small.values.mean(axis=(0, 2)))).argmax() + 0.5
    middle, count = small.rows.first + small.rows.step * steepest, min(_ROWS_READ, rows)
    first = int(np.clip(middle - count / 2, 0, rows - count))
    reader = sample.reader.with_views(small.views)
    reader = replace(reader, steps=replace(reader.steps, repair=True, zingers=False, stripes=False))
    sinogram, _ = reader.read(first, first + count, range(len(small.views)))
    return np.asarray(sinogram.sum(axis=2, dtype=np.float64))


def _spread(edges: Floats) -> float:
    """How much the views differ, apart from a factor: in a fan, near matter counts for more."""
    usual = edges.mean(axis=0).ravel()
    scaled = np.outer(edges[:, 0] @ usual / (usual @ usual or 1), usual)
    return float(np.linalg.norm(edges[:, 0] - scaled))

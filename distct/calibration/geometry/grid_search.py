"""Poses that are far from the stated one, for views that no small steps would account for."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from distct.arithmetic import ceil_div
from distct.calibration.geometry import symmetry
from distct.calibration.geometry.axis import find_center
from distct.calibration.geometry.central_sinograms import CentralSinograms, rows_with_object
from distct.calibration.geometry.matching import refine_pose
from distct.calibration.geometry.pose import Motion, Pose
from distct.calibration.thumbnails import Projections
from distct.geometry import CircularBeam, Floats
from distct.lazy import import_module
from distct.statistics.air import is_truncated
from distct.statistics.robust import CLEARLY_LESS

_SIDE, _VIEWS = 24, 32  # So many candidates are tried that each gets only a tiny volume.
# These lie near enough together for steps to lead from one of them to the truth.
_ARCS_DEG = np.arange(160, 760, 20)
_TILTS_DEG = (8, 16, 24, 32, 42, 52, 62)
_FEEDS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.2)  # of the detector's height, for each turn
_BANDS = 8  # of rows, each of which gives a centre


def best_candidate(pose: Pose, allowed: Collection[Motion], *, may_reverse: bool) -> Pose | None:
    """The best pose with another arc, a steep tilt or a helical feed, if clearly better."""
    stride = ceil_div(pose.stated.views, _VIEWS)
    few = pose.thumbnails.subsampled(stride, pose.thumbnails.rows.number)
    tiny = replace(pose, thumbnails=few, stated=pose.stated[::stride], side=_SIDE)
    tiny = tiny.moved("center", _centroid_midrange(pose) - pose.stated.axis_column)
    candidates = _candidates(tiny, allowed, may_reverse=may_reverse)
    best = min(candidates, key=lambda candidate: candidate.residual, default=tiny)
    if not best.residual < CLEARLY_LESS * tiny.residual:
        return None
    best = refine_pose(replace(best, side=2 * _SIDE))
    return replace(pose, moves=best.moves, is_reversed=best.is_reversed)


def pose_through_centers(pose: Pose, *, may_roll: bool) -> Pose | None:
    """The pose whose axis runs through the centres of several bands of rows.

    A volume absorbs nearly all of a wrong axis where the views cover only half a turn. Steps
    then lead nowhere, but the centroids still show it.
    """
    for _ in range(1 + may_roll):  # Undoing the roll moves matter between the bands.
        small = pose.thumbnails.unrolled(pose.rolled)
        fan = pose.stated.with_columns(small.columns)
        own, shown = pose.rolled.sampled(small.rows, small.columns), rows_with_object(small.values)
        bands = np.array_split(shown, min(_BANDS if may_roll else 1, len(shown)))
        found = [(band.mean(), _center(small.values[:, band], fan)) for band in bands]
        if not (known := [(row, center) for row, center in found if center is not None]):
            return None
        rows, centers = np.transpose(known) - np.reshape(own.pivot, (2, 1))
        aside = np.median(centers)
        if len(known) > 2:
            slope, aside = import_module("scipy.stats").siegelslopes(centers, rows)
            pose = pose.moved("roll", pose["roll"] + np.rad2deg(np.arctan(slope / own.aspect)))
        pose = pose.moved("center", pose["center"] + aside * small.columns.step)
    return pose


def _center(rows: Projections, fan: CircularBeam) -> float | None:
    sinogram = rows.mean(axis=1, keepdims=True, dtype=np.float64)
    if is_truncated(sinogram):
        return find_center(CentralSinograms(sinogram, fan)).center
    return symmetry.center_by_centroids(sinogram, fan)


def _candidates(pose: Pose, allowed: Collection[Motion], *, may_reverse: bool) -> Iterator[Pose]:
    height = pose.detector.shape[0] * pose.detector.aspect * pose.stated.ray_spacing
    tried: dict[Motion, Floats] = {
        "arc": _ARCS_DEG / (abs(pose.turned_deg[-1]) or 1) - 1,
        "tilt": np.outer(_TILTS_DEG, [1, -1]).ravel(),
        "feed": np.outer(_FEEDS, [height, -height]).ravel(),
    }
    for motion in sorted(tried.keys() & allowed):
        for far in tried[motion]:
            yield (candidate := pose.moved(motion, far))
            if may_reverse and motion == "arc":
                yield replace(candidate, is_reversed=True)


def _centroid_midrange(pose: Pose) -> float:
    """The column half way between the furthest places of the centroid. It needs no angles."""
    small = pose.thumbnails
    profiles = small.values.sum(axis=1).clip(0) + 1e-30
    if is_truncated(profiles[:, None]):
        return pose.stated.axis_column
    centroids = profiles @ np.arange(small.columns.number) / profiles.sum(axis=1)
    return float(small.columns.first + small.columns.step * (centroids.min() + centroids.max()) / 2)

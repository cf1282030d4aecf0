"""Scanners that are far from the stated one, for views that no small motion accounts for."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from distct.calibration.pose import Motion, Pose
from distct.geometry import Floats

_SIDE, _VIEWS = 24, 32  # So many scanners are tried that each gets only a tiny volume.
_ARCS_DEG = np.arange(100, 760, 20)
_TILTS_DEG = (8, 16, 24, 32, 42, 52, 62)
_LIFTS = (0.1, 0.2, 0.35, 0.55, 0.8, 1.2)  # of the detector's height, for each turn
_CLEARLY_LESS = 0.75  # A rival must leave at most this share of the misfit, to be followed up.


def best_rival(pose: Pose, allowed: Collection[Motion], *, may_reverse: bool) -> Pose | None:
    """The pose with one large motion that fits best, if it fits clearly better."""
    views, stride = pose.stated.views, -(-pose.stated.views // _VIEWS)
    stride = 1 if views // stride < _VIEWS // 2 else stride
    tiny = replace(
        pose, thumbnails=pose.thumbnails.thinned(stride, 1), stated=pose.stated[::stride]
    )
    tiny = replace(tiny, side=_SIDE).moved(center=_swing_center(pose) - pose.stated.axis_column)
    best = min(
        _rivals(tiny, allowed, may_reverse=may_reverse),
        key=lambda rival: rival.misfit,
        default=tiny,
    )
    if not best.misfit < _CLEARLY_LESS * tiny.misfit:
        return None
    best = replace(best, side=2 * _SIDE).refined(())
    return replace(pose, moves=best.moves, is_reversed=best.is_reversed)


def _rivals(pose: Pose, allowed: Collection[Motion], *, may_reverse: bool) -> Iterator[Pose]:
    height = pose.detector.shape[0] * pose.detector.aspect * pose.stated.ray_spacing
    tried: dict[Motion, Floats] = {
        "arc": _ARCS_DEG / (abs(pose.turned_deg[-1]) or 1) - 1,
        "tilt": np.outer(_TILTS_DEG, [1, -1]).ravel(),
        "lift": np.outer(_LIFTS, [height, -height]).ravel(),
    }
    for motion in sorted(tried.keys() & allowed):
        for far in tried[motion]:
            yield (rival := pose.moved(**{motion: far}))
            if may_reverse and motion == "arc":
                yield replace(rival, is_reversed=True)


def _swing_center(pose: Pose) -> float:
    """Half way between the furthest places of the views' centroids. It needs no angles."""
    small = pose.thumbnails
    profiles = small.values.sum(axis=1).clip(0) + 1e-30
    if np.median(profiles[:, [0, -1]].max(axis=1)) > 0.1 * profiles.max():
        return pose.stated.axis_column
    centroids = profiles @ np.arange(small.columns.number) / profiles.sum(axis=1)
    return float(small.columns.first + small.columns.step * (centroids.min() + centroids.max()) / 2)

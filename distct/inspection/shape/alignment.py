"""Improve poses that are roughly right, by robust point-to-plane ICP."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.lazy import import_module

_MOST_POINTS = 150_000
_FIELD_CELLS = 150_000
_POLISHED_POINTS = 6000
# Points whose normals are at a right angle count as 1.4 times so many spacings apart.
_NORMAL_WEIGHT = 1.5
NEAR = 1.5  # A point within so many spacings of a surface lies on it.


class Points(NamedTuple):
    """Places on a surface, with its normals there. Both are (..., point, 3)."""

    places: Floats
    normals: Floats

    def take(self, which: slice | NDArray[np.intp]) -> "Points":
        return Points(self.places[which], self.normals[which])

    def moved(self, poses: Floats) -> "Points":
        """By one pose, which is 4 x 4, or by each of several."""
        turns = np.ascontiguousarray(poses[..., :3, :3].mT)
        return Points(self.places @ turns + poses[..., None, :3, 3], self.normals @ turns)


Partners = Callable[[Points], Points]


class Surface:
    """A surface's points about their centre, thinned and shuffled, so the first few are a sample.

    Attributes:
        spacing: How far apart the points were. It is the unit of their accuracy.
        gap: How far apart those are that were kept.
        axes: The principal axes as the columns of a rotation, in the order of `variances`.
    """

    def __init__(self, places: Floats, normals: Floats, spacing: float) -> None:
        kept = np.random.default_rng(0).permutation(len(places))[:_MOST_POINTS]
        self.centre = places.mean(axis=0, dtype=float)
        self.points = Points(places[kept] - self.centre, normals[kept].astype(float))
        self.spacing, self.gap = spacing, spacing * float(np.sqrt(len(places) / len(kept)))
        self.variances, axes = np.linalg.eigh(np.cov(self.points.places.T))
        self.axes = axes * np.linalg.det(axes)
        self.radius = max(float(np.sqrt(self.variances.sum())), spacing)
        self._tree = import_module("scipy.spatial").KDTree(
            self.keys(self.points), balanced_tree=False
        )

    def keys(self, points: Points) -> Floats:
        """Points are neighbours only if they also face alike, as a thin wall's sides do not."""
        return np.concatenate([points.places, points.normals * (_NORMAL_WEIGHT * self.gap)], -1)

    def partners(self, points: Points, reach: float = 4) -> Points:
        """The nearest points within `reach` gaps. Where there is none, the normal is 0."""
        distances, nearest = self._tree.query(
            self.keys(points), distance_upper_bound=reach * self.gap, eps=0.2
        )
        is_found = np.isfinite(distances)
        places, normals = self.points.take(nearest * is_found)
        return Points(places, normals * is_found[..., None])

    def misses(self, points: Points) -> NDArray[np.bool_]:
        """Which points do not lie on this surface."""
        places, normals = self.partners(points, reach=2)
        heights = dot(points.places - places, normals)
        return ~normals.any(axis=-1) | (abs(heights) > NEAR * self.spacing)


class Field:
    """A surface's nearest point to each cell of a coarse grid. It is quick at any distance."""

    def __init__(self, surface: Surface) -> None:
        self._points, self._axes = surface.points, surface.axes
        places = surface.points.places @ surface.axes
        margin = 0.15 * surface.radius
        size = np.ptp(places, axis=0) + 2 * margin
        self.cell = max(surface.spacing, float(np.cbrt(size.prod() / _FIELD_CELLS)))
        self._corner = places.min(axis=0) - margin
        self._shape = (size / self.cell).astype(np.intp) + 1
        owners = np.full(self._shape, -1)
        owners.flat[self._cells(surface.points.places)] = np.arange(len(places))
        nearest = import_module("scipy.ndimage").distance_transform_edt(
            owners < 0, return_distances=False, return_indices=True
        )
        self._owners = owners[tuple(nearest)].ravel()

    def _cells(self, places: Floats) -> NDArray[np.intp]:
        cells = ((places @ self._axes - self._corner) / self.cell).astype(np.intp)
        return np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), self._shape, mode="clip")

    def partners(self, points: Points) -> Points:
        """It looks from a little outside, so as to find the right side of a thin wall."""
        nearest = self._owners[self._cells(points.places + self.cell * points.normals)]
        return Points(*(values.take(nearest, axis=0) for values in self._points))

    def costs(self, points: Points) -> Floats:
        """For each pose of the points, about the share of them that lie off the surface."""
        places, normals = self.partners(points)
        offsets = (points.places - places) / self.cell
        squares = dot(offsets, normals) ** 2 + dot(offsets, offsets) / 16
        return np.minimum(squares + 1 - dot(points.normals, normals) ** 2, 1).mean(axis=-1)


def dot(one: Floats, other: Floats) -> Floats:
    return np.einsum("...i,...i->...", one, other)


def aligned(poses: Floats, points: Points, partners: Partners, cutoffs: Iterable[float]) -> Floats:
    """Each pose after a step for each cutoff, beyond which a point has no say."""
    for cutoff in cutoffs:
        moved = points.moved(poses)
        places, normals = partners(moved)
        heights = dot(moved.places - places, normals)
        weights = _tukey(heights / cutoff) * dot(moved.normals, normals) ** 2
        poses = _step(moved.places, normals, heights, weights) @ poses
    return poses


def polished(pose: Floats, scan: Surface, reference: Surface) -> Floats:
    """The pose that fits the sound majority of the surface, as closely as the noise allows.

    A point is judged by the mean height of its patch. That has less noise than its own, so even
    a slight deviation loses its say.
    """
    points = _telling(scan.points)
    keys = scan.keys(points)
    patches = import_module("scipy.spatial").KDTree(keys).query(keys, k=min(10, len(keys)))[1]
    for least_cutoff in np.geomspace(3, 0.1, 14) * scan.spacing:
        moved = points.moved(pose)
        places, normals = reference.partners(moved)
        is_found = dot(moved.normals, normals) > 0.7
        if not is_found.any():
            break
        # Along the mean of both normals, two points of one curved face are at the same height.
        normals = (normals + moved.normals) / 2 * is_found[:, None]
        heights = dot(moved.places - places, normals)
        means = heights[patches].sum(axis=1) / np.maximum(is_found[patches].sum(axis=1), 1)
        cutoff = max(least_cutoff, 6 * float(np.median(abs(means[is_found]))))
        weights = _tukey(means / cutoff) * _tukey(heights / (3 * cutoff))
        pose = _step(moved.places, normals, heights, weights) @ pose
    return pose


def _telling(points: Points) -> Points:
    """A sample that favours the points which alone hold some motion, as a shaft's keyway does."""
    rows = _jacobian(*points)
    leverages = dot(rows @ np.linalg.pinv(rows.T @ rows, hermitian=True), rows)
    chances = leverages + leverages**2 / leverages.mean() / 4
    draws = np.random.default_rng(0).random(len(rows))
    return points.take(np.sort(np.argsort(-chances / draws)[:_POLISHED_POINTS]))


def _tukey(ratios: Floats) -> Floats:
    return np.maximum(1 - ratios**2, 0) ** 2


def _jacobian(places: Floats, normals: Floats) -> Floats:
    """How each point's height changes with a small turn and a shift."""
    return np.concatenate([np.cross(places, normals), normals], axis=-1)


def _step(places: Floats, normals: Floats, heights: Floats, weights: Floats) -> Floats:
    """The motions that best bring the heights to 0. One that nothing holds is left out."""
    rows = _jacobian(places, normals)
    weighted = (rows * weights[..., None]).mT
    matrix = weighted @ rows
    stiffness = np.diagonal(matrix, axis1=-2, axis2=-1).reshape(*matrix.shape[:-2], 2, 3)
    damping = 1e-5 * stiffness.sum(axis=-1).repeat(3, axis=-1) + 1e-30
    change = -np.linalg.solve(
        matrix + damping[..., None] * np.eye(6), weighted @ heights[..., None]
    )
    rotation = import_module("scipy.spatial.transform").Rotation
    turns = rotation.from_rotvec(change[..., :3, 0]).as_matrix()
    return as_poses(turns, change[..., 3:, 0])


def as_poses(turns: Floats, shifts: Floats | float = 0.0) -> Floats:
    poses = np.zeros((*turns.shape[:-2], 4, 4))
    poses[..., :3, :3], poses[..., :3, 3], poses[..., 3, 3] = turns, shifts, 1
    return poses


def moved(places: Floats, pose: Floats) -> Floats:
    return places @ pose[:3, :3].T + pose[:3, 3]


def inverse(pose: Floats) -> Floats:
    return as_poses(pose[:3, :3].T, -pose[:3, 3] @ pose[:3, :3])

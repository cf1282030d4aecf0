"""How thick a part's walls are, along the normals of their surfaces."""

from typing import NamedTuple

import numpy as np

from distct.geometry import Floats
from distct.inspection.search.points import SurfacePoints, tree_of
from distct.inspection.search.runs import VoxelRuns
from distct.inspection.voxels import Voxels

_OPPOSED = np.cos(np.radians(25))  # A wall's faces are this parallel. A sharper wedge is an edge.
_STEP, _THIN = 0.7, 12  # voxels. Beyond the second, ever fewer rays go on, as thick walls are wide.
_FEWEST_RAYS = 4000
_PATCH, _PATCH_REACH = 21, 4.0  # A thickness is the median of so many points, within so many gaps.


class Walls(NamedTuple):
    """Points of the surface that have a face opposite, and the thickness there."""

    places: Floats
    normals: Floats
    thickness: Floats


def walls(surface: SurfacePoints, material: VoxelRuns, voxels: Voxels) -> Walls:
    """A ray goes in from each point, and meets the surface again where it leaves the material."""
    depths = _depths(surface, material, voxels)
    starts = surface[np.isfinite(depths)]
    exits = starts.places - starts.normals * depths[np.isfinite(depths), None]
    apart, nearest = surface.tree.query(exits, distance_upper_bound=2 * surface.gap)
    starts, ends = starts[np.isfinite(apart)], surface[nearest[np.isfinite(apart)]]
    is_wall = np.einsum("ij,ij->i", starts.normals, ends.normals) < -_OPPOSED
    starts, ends = starts[is_wall], ends[is_wall]
    across = starts.normals - ends.normals
    thickness = np.einsum("ij,ij->i", starts.places - ends.places, across)
    thickness /= np.linalg.norm(across, axis=1)
    if not len(thickness):
        return Walls(starts.places, starts.normals, thickness)

    # Noise moves each point, and the least of many would be too low.
    keys = np.hstack([starts.places, starts.normals * 2 * surface.gap])
    reach = _PATCH_REACH * np.maximum(surface.gap, thickness / _THIN * surface.gap / voxels.size)
    apart, nearest = tree_of(keys).query(
        keys, np.arange(_PATCH) + 1, distance_upper_bound=reach.max()
    )
    is_near = apart < reach[:, None]
    ordered = np.sort(np.where(is_near, np.append(thickness, np.inf)[nearest], np.inf), axis=1)
    medians = ordered[np.arange(len(ordered)), is_near.sum(axis=1) // 2]
    kept = is_near.sum(axis=1) > _PATCH // 3
    return Walls(starts.places[kept], starts.normals[kept], medians[kept])


def _depths(surface: SurfacePoints, material: VoxelRuns, voxels: Voxels) -> Floats:
    """How far each ray runs through the material. It is inf for one that was given up."""
    depths, left = np.full(len(surface), np.inf), np.arange(len(surface))
    draws = np.random.default_rng(0).random(len(surface))
    step, least_share = _STEP * voxels.spacing.min(), _FEWEST_RAYS / max(len(surface), 1)
    for depth in np.arange(voxels.size, np.linalg.norm(voxels.spacing * voxels.shape), step):
        places = surface.places[left] - depth * surface.normals[left]
        is_inside, is_covered = material.contains(voxels.indices(places)), voxels.covers(places)
        depths[left[is_covered & ~is_inside]] = depth - step / 2
        share = max((_THIN * voxels.size / depth) ** 2, least_share)
        if not len(left := left[is_inside & is_covered & (draws[left] < share)]):
            break
    return depths

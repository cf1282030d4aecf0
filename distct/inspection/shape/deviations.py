"""How far a scanned surface lies from its reference's, and that from the scanned one.

A feature near the limit of resolution may have a surface in one volume and none in the other. So a
large distance counts only where the other volume's grey clearly disagrees too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distct.geometry import Floats
from distct.inspection.indices import Indices, components
from distct.inspection.search.filters import Mask
from distct.inspection.search.points import PROFILE, SurfacePoints, tree_of
from distct.inspection.search.runs import VoxelRuns
from distct.inspection.search.segmenting import SHADES
from distct.inspection.shape.alignment import inverse, moved
from distct.inspection.voxels import Voxels

_SURE_REACH = 1.0  # voxels: a distance of less needs no confirming, on a clear surface
_CLEAR_STEP = 0.55  # Across such a surface, the grey falls by this share within three voxels.
_DISAGREEMENT = 0.27  # shares of the material's level
_FURTHEST_FILLING = 32  # voxels
_NEIGHBOURS, _WITNESSES = 7, 3  # A deviation is what so many of those nearest points bear out.
_SLIGHT = 0.25  # voxels. A smaller deviation needs no witnesses.


class Solid(NamedTuple):
    """A part's surface, and the voxels that lie above each of `SHADES` in its volume.

    `gaps` are narrow voids among those, such as a slot that shows only faintly.
    """

    voxels: Voxels
    surface: SurfacePoints
    shades: Sequence[VoxelRuns]
    gaps: Sequence[VoxelRuns] = ()

    def shade_at(self, places: Floats) -> Indices:
        """How many of `SHADES` the grey passes there."""
        indices = self.voxels.indices(places)
        passed = [runs.contains(indices) for runs in self.shades]
        for runs in self.gaps:
            passed[-1] &= ~runs.contains(indices)
        return np.sum(passed, axis=0) * self.voxels.covers(places)


class Deviations(NamedTuple):
    """Points of both surfaces, in the scan's coordinates, and how far the other surface is.

    A distance is positive where the part has too much material.

    Attributes:
        unseen: The share of the reference's surface that lies outside the volume.
        on_part: So many of the points, which come first, are the scanned surface's.
    """

    places: Floats
    normals: Floats
    distances: Floats
    unseen: float
    on_part: int

    def peaks(self, is_over: Mask, reach: float) -> Indices:
        """The furthest point of each patch of those that are marked, with the furthest first."""
        over = np.flatnonzero(is_over)
        over = over[np.argsort(-abs(self.distances[over]), stable=True)]
        cells, same = np.unique(np.floor(self.places[over] / reach), axis=0, return_inverse=True)
        pairs = tree_of(cells).query_pairs(1, np.inf, output_type="ndarray")
        patches = components(len(cells), *pairs.T)[same.ravel()]
        return over[np.sort(np.unique(patches, return_index=True)[1])]


def deviations(scan: Solid, reference: Solid, pose: Floats) -> Deviations:
    """`pose` leads from the scan's coordinates to the reference's."""
    back, voxel = inverse(pose), scan.voxels.size
    is_seen = scan.voxels.covers(moved(reference.surface.places, back), margin=2)
    reference = reference._replace(surface=reference.surface[is_seen])
    ours, theirs = _distances(scan, reference, pose), -_distances(reference, scan, back)
    theirs = np.where(
        abs(theirs) > _SURE_REACH * voxel, theirs, _with_filling(theirs, reference, scan, back)
    )
    return Deviations(
        np.vstack([scan.surface.places, moved(reference.surface.places, back)]),
        np.vstack([scan.surface.normals, reference.surface.normals @ back[:3, :3].T]),
        np.r_[_borne_out(ours, scan.surface, voxel), _borne_out(theirs, reference.surface, voxel)],
        float(1 - is_seen.mean()),
        len(ours),
    )


def _along_normals(solid: Solid, points: Indices, steps: Floats) -> Floats:
    """(point, step, 3): the places so many voxels outside those points of its surface."""
    places, normals = solid.surface.places[points, None], solid.surface.normals[points, None]
    return places + normals * (solid.voxels.size * steps[:, None])


def _distances(own: Solid, other: Solid, pose: Floats) -> Floats:
    """How far each point of one surface lies outside the other."""
    distances = other.surface.distances(moved(own.surface.places, pose))[0]
    is_narrow = own.surface.profiles[:, 3] - own.surface.profiles[:, 0] > -_CLEAR_STEP
    is_far = abs(distances) > _SURE_REACH * max(own.voxels.size, other.voxels.size)
    far = np.flatnonzero(is_far | is_narrow)
    shades = other.shade_at(moved(_along_normals(own, far, PROFILE[:4]), pose))
    greys = own.surface.profiles[far, :4].clip(0, 1)
    lacks = (greys - np.array([*SHADES, 1])[shades])[:, :2].max(axis=1) > _DISAGREEMENT
    has_more = (np.array([0, *SHADES])[shades] - greys)[:, 2:].max(axis=1) > _DISAGREEMENT
    signs = np.where(lacks & has_more, np.sign(distances[far]), lacks.astype(int) - has_more)
    distances[far] = signs * abs(distances[far])
    return distances


def _with_filling(distances: Floats, reference: Solid, scan: Solid, back: Floats) -> Floats:
    """Loose powder is too light to have a surface, but counts in the reference's air."""
    distances, left = distances.copy(), np.flatnonzero(reference.surface.profiles[:, -1] < 0.1)
    for step in np.arange(PROFILE[-2], _FURTHEST_FILLING):
        places = _along_normals(reference, left, np.array([step]))[:, 0]
        left = left[(reference.shade_at(places) == 0) & (scan.shade_at(moved(places, back)) > 0)]
        if step >= PROFILE[-1]:
            distances[left] = step * reference.voxels.size
    return distances


def _borne_out(distances: Floats, surface: SurfacePoints, voxel: float) -> Floats:
    """A lone point may be off by noise."""
    marked = np.flatnonzero(abs(distances) > _SLIGHT * voxel)
    if len(surface) < _NEIGHBOURS or not len(marked):
        return distances
    signs, nearest = (
        np.sign(distances[marked]),
        surface.tree.query(surface.places[marked], _NEIGHBOURS)[1],
    )
    witnessed = np.sort(signs[:, None] * distances[nearest], axis=1)[:, -_WITNESSES]
    distances = distances.copy()
    distances[marked] = signs * witnessed.clip(0, abs(distances[marked]))
    return distances

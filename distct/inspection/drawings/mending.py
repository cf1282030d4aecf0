"""Join a file's triangles into closed surfaces, or say where they have a hole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.inspection.drawings.mesh_files import MeshError
from distct.inspection.indices import Indices, components
from distct.lazy import import_module

# A gap is a crack from rounding if it is narrower than this share of the mesh's diagonal.
CRACK_WIDTH = 2e-4


def mended(vertices: Floats, faces: Indices) -> tuple[Floats, Indices]:
    """The same surface, in which every edge is run along as often one way as the other."""
    width = CRACK_WIDTH * float(np.linalg.norm(np.ptp(vertices, axis=0)))
    first, same = _distinct(vertices)
    vertices, faces = vertices[first], _without_repeats(same[faces])
    if len(_rim(faces)):
        faces = _wound_alike(faces)
    if len(rim := _rim(faces)):
        faces = _wound_alike(_without_repeats(_welded(vertices, rim, width)[faces]))
        vertices, faces = _sealed(vertices, faces, width)
    is_used = np.bincount(faces.ravel(), minlength=len(vertices)) > 0
    return vertices[is_used], (np.cumsum(is_used) - 1)[faces]


def _distinct(rows: NDArray[Any]) -> tuple[Indices, Indices]:
    """One index for each distinct row, and which of them each row equals."""
    order = np.lexsort(rows.T)
    is_new = np.arange(len(rows)) == 0
    for column in rows.T:
        is_new[1:] |= np.diff(column[order]) != 0
    same = np.empty(len(rows), np.intp)
    same[order] = np.cumsum(is_new) - 1
    return order[is_new], same


def _edges(faces: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """A key for each side of each face, and whether it runs towards the higher vertex."""
    start, end = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    return np.minimum(start, end) << 32 | np.maximum(start, end), start < end


def _rim(faces: Indices) -> Indices:
    """The edges, as (start, end), that no other face runs back along."""
    keys, rises = _edges(faces)
    if np.array_equal(np.sort(keys[rises]), np.sort(keys[~rises])):
        return np.empty((0, 2), np.intp)
    keys, same = np.unique(keys, return_inverse=True)
    excess = np.bincount(same, np.where(rises, 1, -1)).astype(np.intp)
    ends = np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
    return np.repeat(np.where(excess[:, None] > 0, ends, ends[:, ::-1]), abs(excess), axis=0)


def _without_repeats(faces: Indices) -> Indices:
    """Drop the triangles that have a vertex twice, and those that repeat another.

    Two that lie back to back are a wall between two bodies, or one triangle that was written for
    both sides. The reading that leaves the fewest loose edges is taken.
    """
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    first, same = _distinct(np.sort(faces, axis=1))
    if len(first) == len(faces):
        return faces
    turn = np.where((faces < np.roll(faces, -1, axis=1)).sum(axis=1) == 2, 1, -1)
    prevailing = np.flatnonzero(turn * np.bincount(same, turn)[same] > 0)
    without_walls = faces[prevailing[np.unique(same[prevailing], return_index=True)[1]]]
    readings = [reading for reading in (without_walls, faces[first], faces) if len(reading)]
    return min(readings, key=_loose_edges)


def _loose_edges(faces: Indices) -> int:
    return int((np.unique(_edges(faces)[0], return_counts=True)[1] % 2).sum())


def _wound_alike(faces: Indices) -> Indices:
    """Turn the triangles that are wound against the greater part of their surface."""
    keys, rises = _edges(faces)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    pairs = starts[:-1][np.diff(starts) == 2]
    one, other, count = order[pairs], order[pairs + 1], len(faces)
    # Each face is two items, as it is and turned. Those that agree across an edge are joined.
    partner = other // 3 + count * (rises[one] == rises[other])
    group = components(
        2 * count,
        np.r_[one // 3, one // 3 + count],
        np.r_[partner, (partner + count) % (2 * count)],
    )
    as_is, turned = group[:count], group[count:]
    votes = np.bincount(as_is, minlength=2 * count) + np.linspace(0, 0.5, 2 * count)  # No ties.
    return np.where((votes[turned] > votes[as_is])[:, None], faces[:, ::-1], faces)


def _welded(vertices: Floats, rim: Indices, width: float) -> Indices:
    """For each vertex, the one that stands for it and for those across a crack from it."""
    loose = np.unique(rim)
    # A short edge is a detail of the part, so its ends reach less far.
    reach = np.full(len(vertices), width)
    lengths = np.linalg.norm(vertices[rim[:, 0]] - vertices[rim[:, 1]], axis=1)
    np.minimum.at(reach, rim.ravel(), np.repeat(lengths / 2, 2))
    tree = import_module("scipy.spatial").KDTree(vertices[loose], balanced_tree=False)
    distances, neighbours = tree.query(vertices[loose], k=5, distance_upper_bound=width)
    one, rank = np.nonzero(distances < reach[loose, None])
    group = components(len(loose), one, neighbours[one, rank])
    stand_in = np.arange(len(vertices))
    stand_in[loose] = loose[np.unique(group, return_index=True)[1]][group]
    return stand_in


def _sealed(vertices: Floats, faces: Indices, width: float) -> tuple[Floats, Indices]:
    """Close each crack with a fan of triangles, and refuse a hole that is wider."""
    rim = _rim(faces)
    if not len(rim):
        return vertices, faces
    loop = np.unique(components(len(vertices), *rim.T)[rim[:, 0]], return_inverse=True)[1]

    def sums(values: Floats) -> Floats:
        return np.column_stack([np.bincount(loop, column) for column in values.T])

    centres = sums(vertices[rim[:, 0]]) / np.bincount(loop)[:, None]
    start, end = vertices[rim.T] - centres[loop]
    areas = np.linalg.norm(sums(np.cross(start, end)), axis=1) / 2
    is_hole = areas > width * np.bincount(loop, np.linalg.norm(end - start, axis=1)) / 2
    if is_hole.any():
        largest = np.argmax(areas * is_hole)
        x, y, z = centres[largest].round(3) + 0.0
        holes = "a hole" if is_hole.sum() == 1 else f"{is_hole.sum()} holes, the largest"
        raise MeshError(
            f"is open, so it has no inside: it has {holes} of {areas[largest]:.3g} mm² around "
            f"x = {x:g}, y = {y:g}, z = {z:g} mm. Export the part as a solid, or close the mesh."
        )
    fans = np.column_stack([rim[:, ::-1], len(vertices) + loop])
    return np.vstack([vertices, centres]), np.vstack([faces, fans])

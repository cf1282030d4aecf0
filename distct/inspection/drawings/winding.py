"""Where rays along z cross a mesh's triangles, which tells its inside from its outside."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distct.geometry import Floats
from distct.inspection.indices import Indices, ranges

_BATCH = 100_000  # So many items are worked on at once, which bounds the memory.


class Crossings(NamedTuple):
    """`sign` is 1 where a rising ray leaves the material, and -1 where it enters."""

    ray: Indices
    face: Indices
    z: Floats
    sign: Indices


def batches(costs: Indices, budget: int = _BATCH) -> Iterator[slice]:
    """Runs of consecutive items that each cost about the budget."""
    cuts = np.flatnonzero(np.diff(np.cumsum(costs) // budget)) + 1
    return itertools.starmap(slice, itertools.pairwise([0, *cuts, len(costs)]))


def crossings(vertices: Floats, faces: Indices, points: Floats) -> Iterator[Crossings]:
    """All crossings of the lines along z through the points, a batch at a time.

    A line through an edge or a vertex counts as passing just beside it, so none slips through.
    """
    for rays, face in _candidates(vertices, faces, points):
        corners = faces[face]
        x, y = points[rays, 0], points[rays, 1]
        is_below = vertices[corners, 1] <= y[:, None]
        is_next_below = np.roll(is_below, -1, axis=1)
        kept = np.flatnonzero(is_below.any(axis=1) & ~is_below.all(axis=1))
        rising = (is_below & ~is_next_below)[kept].argmax(axis=1)
        falling = (~is_below & is_next_below)[kept].argmax(axis=1)
        x, y = x[kept], y[kept]
        up = _at_y(vertices[corners[kept, rising]], vertices[corners[kept, rising - 2]], y)
        down = _at_y(vertices[corners[kept, falling - 2]], vertices[corners[kept, falling]], y)
        sign = (up[:, 0] > x).astype(np.intp) - (down[:, 0] > x)
        hit = np.flatnonzero(sign)
        up, down = up[hit], down[hit]
        z = up[:, 2] + (x[hit] - up[:, 0]) / (down[:, 0] - up[:, 0]) * (down[:, 2] - up[:, 2])
        yield Crossings(rays[kept[hit]], face[kept[hit]], z, sign[hit])


def winding_numbers(vertices: Floats, faces: Indices, points: Floats) -> Floats:
    """How many bodies each point lies in, less the cavities."""
    numbers = np.zeros(len(points))
    for found in crossings(vertices, faces, points):
        np.add.at(numbers, found.ray, found.sign * (found.z > points[found.ray, 2]).astype(float))
    return numbers


def _at_y(lower: Floats, upper: Floats, y: Floats) -> Floats:
    """Both triangles of an edge get the very same point, because it is found from the lower end."""
    return lower + ((y - lower[:, 1]) / (upper[:, 1] - lower[:, 1]))[:, None] * (upper - lower)


def _candidates(
    vertices: Floats, faces: Indices, points: Floats
) -> Iterator[tuple[Indices, Indices]]:
    """Pairs of a point and a face that may lie above or below it.

    The points are sorted into strips of y, and along x in each. A triangle takes from each strip
    only the stretch that it covers there, so a long, thin, slanting one stays cheap.
    """
    low, high = vertices[:, :2].min(axis=0), vertices[:, :2].max(axis=0)
    near = np.flatnonzero(((points[:, :2] >= low) & (points[:, :2] <= high)).all(axis=1))
    if not len(near):
        return
    scale = [0.5, np.sqrt(len(near))] / (high - low)
    x, y = ((points[near, :2] - low) * scale).T
    keys = np.floor(y) + x
    order = np.argsort(keys)
    keys, near = keys[order], near[order]
    flat = (vertices[:, :2] - low) * scale
    strips = flat[:, 1].astype(np.intp)[faces]
    first = strips.min(axis=1)
    counts = strips.max(axis=1) - first + 1
    for some in batches(counts):
        face, strip = ranges(first[some], counts[some])
        face += some.start
        left, right = _stretch(flat[faces[face].T], strip)
        starts = keys.searchsorted(strip + left - 1e-9)
        lengths = np.maximum(keys.searchsorted(strip + right + 1e-9) - starts, 0)
        for few in batches(lengths):
            owners, places = ranges(starts[few], lengths[few])
            yield near[places], face[few][owners]


def _stretch(corners: Floats, strip: Indices) -> tuple[Floats, Floats]:
    """The least and the greatest x of each triangle between y = strip and y = strip + 1."""
    x, y = corners[..., 0], corners[..., 1]
    run, rise = np.roll(x, -1, axis=0) - x, np.roll(y, -1, axis=0) - y
    reaches = (np.maximum(y, y + rise) >= strip - 1e-9) & (np.minimum(y, y + rise) <= strip + 1)
    rise[rise == 0] = 1e-30
    ends = [x + run * np.clip((level - y) / rise, 0, 1) for level in (strip, strip + 1)]
    left = np.where(reaches, np.minimum(*ends), np.inf).min(axis=0)
    return left, np.where(reaches, np.maximum(*ends), -np.inf).max(axis=0)

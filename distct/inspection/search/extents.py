"""How far flaws extend, and how near they come to each other."""

import numpy as np

from distct.geometry import Floats
from distct.inspection.indices import Indices
from distct.inspection.search.points import tree_of
from distct.inspection.search.regions import Regions

_DIRECTIONS = 96  # Some direction then lies within 11 degrees of any other, which costs 2 %.
_ACROSS = 0.2  # Directions are at a right angle if their cosine is under this.
_RIM = (
    0.5  # voxels: what a flaw extends beyond its outermost voxels' centres, on both sides together
)
_NEAREST = 3  # Of so many balls with the nearest centres, one is the nearest.


def outline(regions: Regions) -> tuple[Floats, Indices]:
    """The (z, y, x) of both ends of every run, and their regions, in the order of those."""
    order = np.argsort(regions.labels, stable=True)
    runs = regions.runs[order]
    ends = np.repeat(np.transpose(runs.origins).astype(float), 2, axis=0)
    ends[1::2, 2] += runs.lengths - 1
    return ends, np.repeat(regions.labels[order], 2)


def extents(regions: Regions, spacing: Floats) -> tuple[Floats, Floats]:
    """Each one's greatest Feret diameter, and its greatest at a right angle to that."""
    if not len(regions):
        return np.zeros(0), np.zeros(0)
    ends, labels = outline(regions)
    steps = np.arange(_DIRECTIONS) + 0.5  # They spiral evenly over half of a sphere.
    heights, turns = steps / _DIRECTIONS, steps * np.pi * (3 - np.sqrt(5))
    around = np.sqrt(1 - heights**2)
    directions = np.column_stack([heights, around * np.sin(turns), around * np.cos(turns)])
    firsts = np.flatnonzero(np.diff(labels, prepend=-1))
    spans = np.empty((len(regions), _DIRECTIONS), np.float32)
    for span, direction in zip(spans.T, directions, strict=True):
        along = ends @ (direction * spacing)
        span[:] = np.maximum.reduceat(along, firsts) - np.minimum.reduceat(along, firsts)
    spans += _RIM * spacing[1:].max()
    is_across = abs(directions @ directions.T) < _ACROSS
    return spans.max(axis=1).astype(float), (spans * is_across[spans.argmax(axis=1)]).max(axis=1)


def gaps(centres: Floats, radii: Floats, owners: Indices, count: int) -> Floats:
    """From each of `count` sets of balls to the nearest other set. It is inf if there is none.

    Any two owners differ in some bit of their numbers. So the balls are split by each bit in
    turn, and each half is searched from the other.
    """
    nearest = np.full(count, np.inf)
    for bit in range(max(count - 1, 0).bit_length()):
        for side in (0, 1):
            asking, others = (np.flatnonzero(owners >> bit & 1 == one) for one in (side, 1 - side))
            ranks = np.arange(min(_NEAREST, len(others))) + 1
            apart, found = tree_of(centres[others]).query(centres[asking], ranks)
            clear = (apart - radii[others[found]]).min(axis=1) - radii[asking]
            np.minimum.at(nearest, owners[asking], clear)
    return nearest.clip(0)

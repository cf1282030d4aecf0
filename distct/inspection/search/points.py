"""Points of a part's surface, which lies where the grey passes half of the local level."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.inspection.indices import Indices
from distct.inspection.search.filters import Image
from distct.inspection.search.runs import VolumeShape, voxel_keys
from distct.inspection.search.tiles import Tile
from distct.lazy import import_module

PROFILE = np.array(
    [-1.5, -0.75, 0.75, 1.5, 2.5]
)  # voxels along the normal, at which greys are kept
MARGIN = 5  # voxels, which that takes
# Beyond so many gaps, very many points are nearly the nearest. One in so many then does as well.
_FAR, _THINNING = 24, 17
_CUBE = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
_SOBEL = _CUBE / 2.0 ** abs(_CUBE).sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Crossings:
    """Where lines along the axes cross the surface. Each array has a row for each.

    Attributes:
        indices: The fractional (z, y, x).
        slopes: The gradient of the grey, per voxel.
        profiles: The shares of material at the distances of `PROFILE` outside.
        keys: Those of the voxels on either side: the one in the material, and the one in air.
    """

    indices: Floats
    slopes: Image
    profiles: Image
    keys: Indices

    @classmethod
    def of(
        cls,
        shares: Image,
        detail: Image,
        tile: Tile,
        shape: VolumeShape,
        stride: int,
        spacing: Floats,
    ) -> Self:
        """On every `stride`th line. Each place is left to the lines that cross it most steeply.

        The profiles are taken from `detail`.
        """
        corner, found = np.array([along.start for along in tile.whole]), []
        start, stop = np.transpose([(along.start, along.stop) for along in tile.inner])
        for axis, step in enumerate(np.eye(3, dtype=int)):
            strides = np.where(step, 1, stride)
            firsts = -corner % strides
            lines = shares[tuple(map(slice, firsts, [None] * 3, strides))] > 0.5
            crossed = np.diff(lines, axis=axis)
            low = np.transpose(np.unravel_index(np.flatnonzero(crossed), crossed.shape))
            low = low * strides + firsts
            low = low[((low >= start) & (low < stop)).all(axis=1)]
            before, after = shares[tuple(low.T)], shares[tuple((low + step).T)]
            at = low + step * ((0.5 - before) / (after - before))[:, None]
            slopes = np.zeros(at.shape, np.float32)
            for offset, weights in zip(_CUBE, _SOBEL, strict=True):
                slopes += _values(shares, at + offset)[:, None] * weights
            kept = (abs(slopes).argmax(axis=1) == axis) & (slopes[:, axis] * (after - before) > 0)
            sides = np.array(
                [low + step * is_far[:, None] for is_far in (before <= 0.5, before > 0.5)]
            )
            keys = voxel_keys(np.moveaxis(sides[:, kept] + corner, -1, 0), shape).T
            outwards = -_unit(slopes[kept] / spacing) * spacing.max() / spacing
            profiles = _values(detail, at[kept, None] + outwards[:, None] * PROFILE[:, None])
            found.append(cls(at[kept] + corner, slopes[kept], profiles, keys))
        return cls.joined(found)

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self:
        """In an order that does not depend on the blocks."""
        none = cls(
            np.empty((0, 3)),
            np.empty((0, 3), "f4"),
            np.empty((0, len(PROFILE)), "f4"),
            np.empty((0, 2), np.intp),
        )
        arrays = [
            np.concatenate(own)
            for own in zip(*(vars(p).values() for p in (none, *pieces)), strict=True)
        ]
        order = np.lexsort(arrays[-1].T)
        return cls(*(values[order] for values in arrays))


@dataclass(frozen=True)
class SurfacePoints:
    """Each array has a row for each point.

    Attributes:
        places: The x, y and z.
        normals: The unit vectors that point into the air.
        profiles: As in `Crossings`.
        parts: The part that it lies on, from 0.
        hollows: The enclosed region of air that it faces, or -1.
        gap: About how far apart the points are.
    """

    places: Floats
    normals: Floats
    profiles: Image
    parts: Indices
    hollows: Indices
    gap: float

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, picked: Any) -> Self:
        arrays = self.places, self.normals, self.profiles, self.parts, self.hollows
        return type(self)(*(values[picked] for values in arrays), self.gap)  # type: ignore[call-arg]

    @cached_property
    def tree(self) -> Any:
        return tree_of(self.places)

    def distances(self, places: Floats) -> tuple[Floats, Indices]:
        """How far each place lies outside the surface, and the point that is nearest to it."""
        apart, nearest = self.tree.query(places, distance_upper_bound=_FAR * self.gap)
        if (is_far := np.isinf(apart)).any():
            apart[is_far], among = tree_of(self.places[::_THINNING]).query(places[is_far])
            nearest[is_far] = among * _THINNING
        heights = np.einsum("ij,ij->i", places - self.places[nearest], self.normals[nearest])
        # Beside the nearest point, the surface goes on as its tangent for about a gap.
        aside = (np.sqrt((apart**2 - heights**2).clip(0)) - self.gap).clip(0)
        return np.copysign(np.hypot(heights, aside), heights), nearest


def normals_of(crossings: Crossings, steps: Floats) -> Floats:
    """As x, y and z, in a volume with those steps along z, y and x."""
    return -_unit(crossings.slopes / steps)[:, ::-1]


def tree_of(places: Floats) -> Any:
    """A k-d tree that is quick to build."""
    return import_module("scipy.spatial").KDTree(places, balanced_tree=False)


def _unit(vectors: NDArray[Any]) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _values(image: Image, indices: Floats) -> Image:
    at = np.moveaxis(indices, -1, 0)
    return scipy.ndimage.map_coordinates(image, at, order=1, mode="nearest")

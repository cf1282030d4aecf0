"""The system matrix with each ray's entries together, and the table of disjoint ray pairs."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.operators import packed
from distct.operators.cache import Cache, CacheSpec
from distct.operators.matrix import expected_weights
from distct.operators.packed import Packed
from distct.operators.setup import MODELS

Rays = NDArray[np.int64]


class RayMatrix(NamedTuple):
    """The matrix in compressed sparse rows. Rays are numbered view * columns + column."""

    size: int
    columns: int
    first_entry: NDArray[np.uint64]  # by ray, and one more
    pixel: NDArray[np.uint32]
    weight: NDArray[np.float32]

    @property
    def rays_that_hit(self) -> Rays:
        """The numbers of the rays that cross at least one pixel."""
        return np.flatnonzero(np.diff(self.first_entry))

    def forward(self, image: Packed) -> Packed:
        """The packed sinogram of a packed image."""
        rays = np.arange(len(self.first_entry) - 1)
        return self.integrals(image, rays).reshape(-1, self.columns, image.shape[-1])

    def integrals(self, image: Packed, rays: Rays) -> Packed:
        """The line integrals of the given rays alone, as (ray, lane)."""
        integrals = packed.zeros(len(rays), image.shape[-1])
        kernels.rays.forward(self, rays, image, integrals)
        return integrals

    def squared_norms(self) -> NDArray[np.float32]:
        """Each ray's sum of squared weights."""
        norms = np.empty(len(self.first_entry) - 1, np.float32)
        kernels.rays.squared_norms(self, norms)
        return norms

    def carved_support(self, marked: NDArray[np.bool_]) -> Packed:
        """1 in the pixels that no ray of the `marked` sinogram crosses, else 0."""
        image = np.ones((self.size, self.size, marked.shape[-1]), np.float32)
        kernels.rays.clear_crossed(self, (~marked).astype(np.float32), image)
        return image


@dataclass(frozen=True)
class RayMatrixSpec(CacheSpec[RayMatrix]):
    """Traces every ray twice: once to count the entries, and once to fill them in."""

    label: ClassVar[str] = "ray_matrix"

    def build(self, cache: Cache) -> RayMatrix:
        geometry, grid = self.setup.geometry, self.setup.grid
        tracing = geometry.pixel_projections(grid), MODELS.index(self.setup.model), grid.pixel_size
        offsets = np.empty(geometry.views * geometry.columns + 1, np.uint64)

        def traced(entries: int) -> RayMatrix:
            pixel, weight = np.empty(entries, np.uint32), np.empty(entries, np.float32)
            matrix = RayMatrix(grid.size, geometry.columns, offsets, pixel, weight)
            kernels.weights.trace_rays(*tracing, matrix, entries > 0)
            return matrix

        return traced(int(traced(0).first_entry[-1]))

    def expected_bytes(self) -> int:
        return int(8.1 * expected_weights(self.setup))


@dataclass(frozen=True)
class RayPairsSpec(CacheSpec[Rays]):
    """Random pairs of rays that meet the grid and share no pixel, as (pair, 2)."""

    label: ClassVar[str] = "ray_pairs"
    length: int
    seed: int

    def build(self, cache: Cache) -> Rays:
        matrix, rng = cache(RayMatrixSpec(self.setup)), np.random.default_rng(self.seed)
        rays, pairs = matrix.rays_that_hit, np.empty((0, 2), np.int64)
        while len(rays) and len(pairs) < self.length:
            candidates = rng.choice(rays, (max(self.length - len(pairs), 4096), 2))
            # Sorted by their first rays, the pairs find those rays' entries in cache.
            order = candidates[:, 0].argsort()
            disjoint = np.empty(len(candidates), np.bool_)
            kernels.rays.disjoint(matrix, candidates[order], disjoint)
            if not disjoint.any():
                break
            pairs = np.concatenate([pairs, candidates[np.sort(order[disjoint])]])
        return pairs[: self.length]

    def expected_bytes(self) -> int:
        return 16 * self.length

"""The system matrix A, cut into tiles of the image that stay in cache."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.operators import slab
from distct.operators.slab import Slab
from distct.operators.tables import MODELS, Fetch, Recipe, Setup

Views = NDArray[np.int64]

_TILE_SIDE = 32


class TiledMatrix(NamedTuple):
    """Entries ordered by tile, then by view, then by ray. One copy serves both directions.

    A run is one ray's entries in one tile. A group is one view's runs in one tile, which
    belong to consecutive columns; it is numbered tile * views + view.
    """

    size: int
    columns: int
    side: int
    stride: int  # Between a tile's rows: odd, or a column of pixels would share a cache set.
    first_column: NDArray[np.int32]  # (tile, view)
    first_run: NDArray[np.uint64]  # by group, and one more
    first_entry: NDArray[np.uint64]  # by group, and one more
    run_length: NDArray[np.uint16]
    pixel: NDArray[np.uint16]  # within the tile
    weight: NDArray[np.float32]

    @property
    def all_views(self) -> Views:
        return np.arange(self.first_column.shape[1])

    @property
    def unit_shape(self) -> tuple[int, ...]:
        """Of the narrowest image that it takes."""
        return (self.size, self.size, 1)

    def forward(self, image: Slab, views: Views | None = None) -> Slab:
        """A x, for all views or for the given ones."""
        views = self.all_views if views is None else views
        sinogram = slab.zeros(len(views), self.columns, image.shape[-1])
        kernels.tiled.forward(self, views, image, self.tile_buffer(image), sinogram)
        return sinogram

    def adjoint(self, sinogram: Slab, views: Views | None = None, out: Slab | None = None) -> Slab:
        """(A transposed) y. With `views`, the sinogram holds those views alone."""
        views = self.all_views if views is None else views
        image = slab.zeros(self.size, self.size, sinogram.shape[-1]) if out is None else out
        kernels.tiled.adjoint(self, views, sinogram, self.tile_buffer(image), image)
        return image

    def row_sums(self, views: Views | None = None) -> Slab:
        """A 1, as a slab of one lane."""
        return self.forward(np.ones(self.unit_shape, np.float32), views)

    def column_sums(self, views: Views | None = None) -> Slab:
        """(A transposed) 1, as a slab of one lane."""
        count = len(self.all_views if views is None else views)
        return self.adjoint(np.ones((count, self.columns, 1), np.float32), views)

    def tile_buffer(self, like: Slab) -> Slab:
        return slab.zeros(self.side, self.stride, like.shape[-1])


@dataclass(frozen=True)
class MatrixRecipe(Recipe[TiledMatrix]):
    label: ClassVar[str] = "matrix"

    def build(self, fetch: Fetch) -> TiledMatrix:
        geometry, grid = self.setup.geometry, self.setup.grid
        cameras, model = geometry.pixel_cameras(grid), MODELS.index(self.setup.model)
        groups = ((-(-grid.size // _TILE_SIDE)) ** 2, geometry.views)
        first_column, runs = np.empty(groups, np.int32), np.empty(groups, np.uint64)
        kernels.weights.find_shadows(
            cameras, model, geometry.columns, grid.size, _TILE_SIDE, first_column, runs
        )
        first_run = np.concatenate([np.zeros(1, np.uint64), runs.cumsum()])
        matrix = TiledMatrix(
            size=grid.size,
            columns=geometry.columns,
            side=_TILE_SIDE,
            stride=_TILE_SIDE + 1,
            first_column=first_column,
            first_run=first_run,
            first_entry=np.empty_like(first_run),
            run_length=np.empty(first_run[-1], np.uint16),
            pixel=np.empty(0, np.uint16),
            weight=np.empty(0, np.float32),
        )
        # Tracing twice, to count and then to fill, keeps the peak memory at the matrix's own.
        kernels.weights.trace_tiles(cameras, model, grid.pixel_size, matrix, False)
        entries = matrix.first_entry[-1]
        matrix = matrix._replace(
            pixel=np.empty(entries, np.uint16), weight=np.empty(entries, np.float32)
        )
        kernels.weights.trace_tiles(cameras, model, grid.pixel_size, matrix, True)
        return matrix

    def expected_bytes(self) -> int:
        return int(6.2 * expected_entries(self.setup))


def expected_entries(setup: Setup) -> float:
    """About how many entries A has: a line meets 4 / pi pixels for each pixel of its length."""
    geometry, grid = setup.geometry, setup.grid
    rays_a_pixel = grid.pixel_size / geometry.ray_spacing
    pixels_seen = grid.size * min(grid.size, geometry.columns / rays_a_pixel)
    entries_a_pixel = 4 / np.pi * rays_a_pixel + (setup.model != "line")
    return geometry.views * pixels_seen * entries_a_pixel

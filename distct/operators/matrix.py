"""The system matrix A, cut into tiles of the image that stay in cache."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.arithmetic import ceil_div
from distct.geometry import EVERY_VIEW
from distct.kernels.constants import GROUP_LANES, TILE_SIDE
from distct.operators import packed
from distct.operators.cache import Cache, CacheSpec, entry_bytes
from distct.operators.packed import Packed
from distct.operators.setup import MODELS, Setup
from distct.operators.thread_pool import ThreadPool

Views = NDArray[np.int64]
Axes = tuple[int, ...]

_TRACED_SIDE = 48


class Entries(NamedTuple):
    """Entries ordered by tile, then by view, then by ray. One copy serves both directions.

    An entry is a pixel with two weights, for a ray and for the next one, so that a pixel is
    loaded or stored about once a view. A run is one ray's entries in one tile. A group is one
    view's runs in one tile, which are of consecutive columns; it is numbered tile * views + view.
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
    weight: NDArray[np.float32]  # two for each entry


class Tracing(NamedTuple):
    """What it takes to find the entries afresh."""

    size: int
    columns: int
    side: int
    stride: int
    projections: NDArray[np.float64]
    model: int
    scale: float


class Matrix(ABC):
    """A and its transpose, on packed arrays, over all views or any of them.

    Views keep their numbers in the scan. Of those, its sinograms hold only the run `own_views`.
    `image_axes` and `view_axes` are the shapes of a packed image and view, without their lanes.
    """

    pool = ThreadPool()
    support: Packed | None = None  # as an operator's

    def __init__(
        self, image_axes: Axes, view_axes: Axes, views: int, own_views: range = EVERY_VIEW
    ) -> None:
        self.image_axes, self.view_axes = image_axes, view_axes
        self.all_views, self.own_views = np.arange(views), own_views
        # One lane can stand for all, since they have the same matrix, unless they are in groups.
        self.least_width = GROUP_LANES if len(view_axes) > 1 else 1

    def shared_by(self, pool: ThreadPool, support: Packed | None) -> Self:
        """A stack's matrix, with threads to help it, for images that are 0 outside the support."""
        shared = copy.copy(self)
        shared.pool, shared.support = pool, support
        shared.least_width = 1 if support is None else support.shape[-1]
        return shared

    def held(self, views: Views) -> Views:
        """Those of `views` that its sinograms hold."""
        return views[(views >= self.own_views.start) & (views < self.own_views.stop)]

    def places(self, views: Views) -> Views:
        """Where those lie in a sinogram of all views."""
        return self.held(views) - self.own_views.start

    def image_shape(self, width: int) -> tuple[int, ...]:
        return (*self.image_axes, width)

    def sinogram_shape(self, views: int, width: int) -> tuple[int, ...]:
        return (views, *self.view_axes, width)

    @abstractmethod
    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        """sinogram = A image, where the sinogram is given as zeros"""

    @abstractmethod
    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        """image = (A transposed) sinogram"""

    def forward(self, image: Packed, views: Views | None = None) -> Packed:
        views = self.all_views if views is None else views
        sinogram = packed.zeros(*self.sinogram_shape(len(self.held(views)), image.shape[-1]))
        self._project(views, image, sinogram)
        return sinogram

    def adjoint(
        self, sinogram: Packed, views: Views | None = None, out: Packed | None = None
    ) -> Packed:
        """With `views`, the sinogram holds those views alone."""
        image = packed.zeros(*self.image_shape(sinogram.shape[-1])) if out is None else out
        self._backproject(self.all_views if views is None else views, sinogram, image)
        return image

    def row_sums(self, views: Views | None = None) -> Packed:
        """A 1, in as few lanes as will do."""
        return self.forward(np.ones(self.image_shape(self.least_width), np.float32), views)

    def column_sums(self, views: Views | None = None) -> Packed:
        """(A transposed) 1, in as few lanes as will do."""
        count = len(self.held(self.all_views if views is None else views))
        ones = np.ones(self.sinogram_shape(count, self.least_width), np.float32)
        return self.adjoint(ones, views)

    def add_view_mean(
        self, view: Views, sinogram: Packed, least: float, floor: float, image: Packed, then: Views
    ) -> Packed:
        """SART's step: add A'sinogram / max(A'1, least), clip at `floor`, and project `then`."""
        change, weights = self.adjoint(sinogram, view), 1 / self.column_sums(view).clip(least)
        kernels.updates.add_weighted(image, change, weights, floor, packed.length(image))
        return self.forward(image, then)


def whole_support(like: Packed, size: int) -> Packed:
    """The support that has every tile of an image of that size, in the lanes of `like`."""
    return np.ones((ceil_div(size, TILE_SIDE) ** 2, like.shape[-1]), np.float32)


def clear_air(array: NDArray[Any], support: Packed | None) -> None:
    """Set a (y, x, ..., lane) array to 0 outside a stack's support."""
    side, tiles = TILE_SIDE, ceil_div(len(array), TILE_SIDE)
    for tile, kept in enumerate(() if support is None else support):
        if not kept.all():
            top, left = (side * place for place in divmod(tile, tiles))
            array[top : top + side, left : left + side] *= kept.astype(array.dtype)


class StoredMatrix(Matrix):
    def __init__(self, entries: Entries) -> None:
        super().__init__((entries.size,) * 2, (entries.columns,), entries.first_column.shape[1])
        self.table, self.nbytes = entries, entry_bytes(entries)

    def _buffer(self, like: Packed) -> Packed:
        return packed.zeros(self.table.side, self.table.stride, like.shape[-1])

    def _support(self, like: Packed) -> Packed:
        return whole_support(like, self.table.size) if self.support is None else self.support

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        def project(some: slice) -> None:
            arrays = self._support(image), image, self._buffer(image), sinogram[some]
            kernels.tiled.forward(self.table, views[some], *arrays)

        self.pool.map(project, packed.even_runs(len(views), self.pool.threads))

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        def backproject(tiles: slice) -> None:
            arrays = self._support(image), sinogram, self._buffer(image), image
            kernels.tiled.adjoint(self.table, views, (tiles.start, tiles.stop), *arrays)

        self.pool.share(backproject, len(self.table.first_column))

    def add_view_mean(
        self, view: Views, sinogram: Packed, least: float, floor: float, image: Packed, then: Views
    ) -> Packed:
        buffer, projected = self._buffer(image), packed.zeros(*sinogram.shape)
        kernels.tiled.add_view_mean(
            self.table, view, sinogram, least, floor, buffer, image, then, projected
        )
        return projected


class TracedMatrix(Matrix):
    """The same weights, found on the fly, in next to no memory."""

    def __init__(self, setup: Setup) -> None:
        geometry, grid = setup.geometry, setup.grid
        super().__init__((grid.size,) * 2, (geometry.columns,), geometry.views)
        side, stride = _TRACED_SIDE, _TRACED_SIDE + 2 * kernels.traced.RIM + 1
        rays = geometry.pixel_projections(grid), MODELS.index(setup.model), grid.pixel_size
        self.table = Tracing(grid.size, geometry.columns, side, stride, *rays)
        self.nbytes = entry_bytes(self.table)

    def _buffer(self, like: Packed) -> Packed:
        return packed.zeros(self.table.stride, self.table.stride, like.shape[-1])

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        kernels.traced.forward(self.table, views, image, self._buffer(image), sinogram)

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        kernels.traced.adjoint(self.table, views, sinogram, self._buffer(image), image)
        clear_air(image, self.support)


@dataclass(frozen=True)
class MatrixSpec(CacheSpec[Matrix]):
    label: ClassVar[str] = "matrix"

    def build(self, cache: Cache) -> Matrix:
        return StoredMatrix(self.entries()) if self.setup.stored else TracedMatrix(self.setup)

    def entries(self) -> Entries:
        geometry, grid = self.setup.geometry, self.setup.grid
        projections, model = geometry.pixel_projections(grid), MODELS.index(self.setup.model)
        groups = (ceil_div(grid.size, TILE_SIDE) ** 2, geometry.views)
        first_column, runs = np.empty(groups, np.int32), np.empty(groups, np.uint64)
        kernels.weights.find_shadows(
            projections, model, geometry.columns, grid.size, TILE_SIDE, first_column, runs
        )
        first_run = np.concatenate([np.zeros(1, np.uint64), runs.cumsum()])
        matrix = Entries(
            size=grid.size,
            columns=geometry.columns,
            side=TILE_SIDE,
            stride=TILE_SIDE + 1,
            first_column=first_column,
            first_run=first_run,
            first_entry=np.empty_like(first_run),
            run_length=np.empty(first_run[-1], np.uint16),
            pixel=np.empty(0, np.uint16),
            weight=np.empty(0, np.float32),
        )
        # Tracing twice, to count and then to fill, keeps the peak memory at the matrix's own.
        kernels.weights.trace_tiles(projections, model, grid.pixel_size, matrix, False)
        entries = matrix.first_entry[-1]
        matrix = matrix._replace(
            pixel=np.empty(entries, np.uint16), weight=np.zeros(2 * int(entries), np.float32)
        )
        kernels.weights.trace_tiles(projections, model, grid.pixel_size, matrix, True)
        return matrix

    def expected_bytes(self) -> int:
        entries = expected_pairs(self.setup) * self.setup.stored
        return int(10.3 * entries) + 48 * self.setup.geometry.views


def _coverage(setup: Setup) -> tuple[float, float]:
    """How many pixels the views see in all, and how many rays meet each of them in a view."""
    geometry, grid = setup.geometry, setup.grid
    rays_per_pixel = grid.pixel_size / geometry.ray_spacing
    pixels_seen = geometry.views * grid.size * min(grid.size, geometry.columns / rays_per_pixel)
    # A line meets 4 / pi pixels for each pixel of its length.
    return pixels_seen, 4 / np.pi * rays_per_pixel + (setup.model != "line")


def expected_weights(setup: Setup) -> float:
    return math.prod(_coverage(setup))


def expected_pairs(setup: Setup) -> float:
    """About how many of the `Entries` those weights make."""
    pixels_seen, rays = _coverage(setup)
    return pixels_seen * min(rays, max(rays / 2 + 0.25, 1))

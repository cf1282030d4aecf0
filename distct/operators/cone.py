"""The operator of an upright cone, whose slices share rays and fill the lanes in groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.geometry import Block, ConeBeam
from distct.kernels import GROUP_LANES
from distct.operators import cone_matrix, hull, noise, packed
from distct.operators.bands import SharedMatrix, bands_of
from distct.operators.base import Cost, Operator
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix
from distct.operators.packed import Packed, PerLane, groups_for
from distct.operators.preconditioner import Preconditioner
from distct.operators.tables import Recipe, Setup

# Measured on one core of a Zen 5. Finding a pixel's weights costs as much as this many voxels.
_SECONDS_A_VOXEL_VIEW, _VOXELS_OF_OVERHEAD = 4.2e-10, 35
_SECONDS_A_READING = 1e-8  # to filter it, and to move it to and from the kernel
# A killed run loses the slabs in flight, so their height is limited.
_TALLEST_ANALYTIC, _TALLEST_ITERATIVE = 128, 512


@dataclass(frozen=True)
class ConeOperator(Operator):
    """`corners` are those of the tiles that may hold the object, if not all may."""

    joins_lanes: ClassVar[bool] = True
    corners: cone_matrix.Corners | None = None

    @classmethod
    def recipes(cls, setup: Setup) -> tuple[Recipe[Any], ...]:
        return ()

    @classmethod
    def preconditioner_recipes(cls, setup: Setup) -> tuple[Recipe[Any], ...]:
        return super().preconditioner_recipes(replace(setup.midplane, stored=False))

    @classmethod
    def slab_heights(cls, slices: int, *, iterative: bool) -> Sequence[int]:
        """Those that cut the slices into even slabs of whole groups."""
        groups, tallest = groups_for(slices), _TALLEST_ITERATIVE if iterative else _TALLEST_ANALYTIC
        even = {min(GROUP_LANES * ceil_div(groups, n), tallest) for n in range(1, groups + 1)}
        return sorted(even, reverse=True)

    @property
    def _cone(self) -> ConeBeam:
        return cast(ConeBeam, self.setup.geometry)

    @cached_property
    def _owned(self) -> Sequence[Block]:
        return self.partition.owned or [self.block]

    @cached_property
    def _bands(self) -> Sequence[range]:
        is_alone = len(self._owned) == 1
        return [self.block.rows] if is_alone else bands_of(self._cone, self.setup.grid, self._owned)

    @property
    def _local_block(self) -> Block:
        return Block(self.block.slices, self._bands[self.partition.index])

    @cached_property
    def matrix(self) -> Matrix:
        team = self.partition.team
        local = cone_matrix.ConeMatrix(
            self._cone, self.setup, self._local_block, team, self.corners
        )
        return local if len(self._owned) == 1 else SharedMatrix(local, self.partition, self._bands)

    def without_air(self, sinogram: Packed) -> Operator:
        rows, sigma = len(self.block.rows), float(self.noise_level(sinogram)[0])
        corners = hull.occupied_tiles(self.setup, sinogram, rows, sigma, self.partition)
        return replace(self, corners=corners)

    @property
    def preconditioner(self) -> Preconditioner:
        """The midplane's, with room for the rows that crowd together near the source."""
        nearest = np.float32(self._cone.depths(self.setup.grid)[0])
        return Preconditioner(super().preconditioner.response * nearest)

    @property
    def cost(self) -> Cost:
        sizes = len(self.block.slices), len(self.block.rows)
        slices, rows = (GROUP_LANES * groups_for(size) for size in sizes)
        pixels, (views, columns) = self.setup.grid.size**2, self.setup.sinogram_shape
        seconds = pixels * (slices + _VOXELS_OF_OVERHEAD) * views * _SECONDS_A_VOXEL_VIEW
        seconds += rows * views * columns * _SECONDS_A_READING
        buffers = 2 * cone_matrix.batch_bytes(views, rows, columns)
        return Cost(4 * slices * pixels, 4 * rows * views * columns, buffers, seconds)

    def blank_image(self) -> Packed:
        return packed.zeros(*self.matrix.image_shape(GROUP_LANES))

    def pack_volume(self, volume: NDArray[Any]) -> Packed:
        return packed.pack_groups(volume)

    def pack_sinogram(self, sinogram: NDArray[Any]) -> Packed:
        return cone_matrix.pack_rows(sinogram)

    def project(self, volume: NDArray[Any]) -> NDArray[np.float32]:
        by_lane = self.matrix.forward(self.pack_volume(volume)).swapaxes(2, 3)
        return by_lane.reshape(len(by_lane), -1, self._cone.columns)[:, : len(self.block.rows)]

    def back_project(self, sinogram: NDArray[Any]) -> NDArray[np.float32]:
        image = self.matrix.adjoint(self.pack_sinogram(sinogram))
        return packed.unpack_slices(image, range(len(self.block.slices)))

    def filtered_back_projection(self, sinogram: Packed, name: FilterName) -> Packed:
        band = self.matrix.band_of(sinogram) if isinstance(self.matrix, SharedMatrix) else sinogram
        grid, team = self.setup.grid, self.partition.team
        return cone_matrix.fdk(self._cone, grid, self._local_block, band, name, team)

    def typical_mu(self, sinogram: Packed) -> PerLane:
        """(group, lane): each slice takes that of the row whose ray crosses the axis in it."""
        by_row = self._by_row(lambda rows: noise.typical_mu(rows, self._cone.ray_spacing), sinogram)
        places = np.arange(groups_for(len(self.block.slices)) * GROUP_LANES)
        places += self.block.slices.start - self._owned[0].rows.start
        return by_row[places.clip(0, len(by_row) - 1)].reshape(-1, GROUP_LANES)

    def noise_level(self, sinogram: Packed) -> PerLane:
        return np.median(self._by_row(noise.noise_level, sinogram), keepdims=True)

    def _by_row(self, measure: Callable[[Packed], PerLane], sinogram: Packed) -> PerLane:
        """A value for each row of every part."""
        by_group = self.partition.team.map(
            lambda group: measure(np.ascontiguousarray(sinogram[:, group])),
            range(sinogram.shape[1]),
        )
        return np.concatenate(self.partition.gather(np.ravel(by_group)[: len(self.block.rows)]))

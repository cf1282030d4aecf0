"""The operator of an upright cone, whose slices share rays and fill the lanes in groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.geometry import ConeBeam
from distct.kernels import GROUP_LANES
from distct.operators import cone_matrix, noise, packed
from distct.operators.base import Cost, Operator
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix
from distct.operators.packed import Packed, PerLane, groups_for
from distct.operators.preconditioner import Preconditioner
from distct.operators.tables import Recipe, Setup

# Measured on one core of a Zen 4. Finding a pixel's weights costs as much as this many voxels.
_SECONDS_A_VOXEL_VIEW, _VOXELS_OF_OVERHEAD = 8e-10, 100
# A killed run loses the slabs in flight, so their height is limited.
_TALLEST_ANALYTIC, _TALLEST_ITERATIVE = 128, 512


@dataclass(frozen=True)
class ConeOperator(Operator):
    joins_lanes: ClassVar[bool] = True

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
    def matrix(self) -> Matrix:
        return cone_matrix.ConeMatrix(self._cone, self.setup, self.block)

    @property
    def preconditioner(self) -> Preconditioner:
        """The midplane's, with room for the rows that crowd together near the source."""
        nearest = np.float32(self._cone.depths(self.setup.grid)[0])
        return Preconditioner(super().preconditioner.response * nearest)

    @property
    def cost(self) -> Cost:
        slices, rows = (GROUP_LANES * groups_for(len(r)) for r in vars(self.block).values())
        pixels, (views, columns) = self.setup.grid.size**2, self.setup.sinogram_shape
        seconds = pixels * (slices + rows + _VOXELS_OF_OVERHEAD) * views * _SECONDS_A_VOXEL_VIEW
        buffers = 3 * cone_matrix.BATCH_BYTES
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
        return cone_matrix.fdk(self._cone, self.setup.grid, self.block, sinogram, name)

    def typical_mu(self, sinogram: Packed) -> PerLane:
        """(group, lane): each slice takes that of the row whose ray crosses the axis in it."""
        groups = (np.ascontiguousarray(group) for group in sinogram.swapaxes(0, 1))
        by_row = np.concatenate([noise.typical_mu(one, self._cone.ray_spacing) for one in groups])
        slices, rows = self.block.slices, self.block.rows
        places = np.arange(groups_for(len(slices)) * GROUP_LANES) + slices.start - rows.start
        return by_row[places.clip(0, len(rows) - 1)].reshape(-1, GROUP_LANES)

    def noise_level(self, sinogram: Packed) -> PerLane:
        by_row = np.concatenate([noise.noise_level(group) for group in sinogram.swapaxes(0, 1)])
        return self.partition.median(by_row[: len(self.block.rows)])

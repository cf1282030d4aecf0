"""What the operators of all cones have in common: their bands, and their cost."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from distct.caching import cached_property
from distct.geometry import Block, PanelBeam
from distct.kernels.constants import GROUP_LANES
from distct.operators import cone_matrix
from distct.operators.bands import SharedMatrix, bands_of
from distct.operators.base import Cost, Operator
from distct.operators.cache import CacheSpecs
from distct.operators.filters import FilterName
from distct.operators.general_matrix import in_whole_tiles
from distct.operators.grouped import GroupedOperator
from distct.operators.matrix import Matrix
from distct.operators.packed import Active, Packed, groups_for
from distct.operators.pillars import bridged
from distct.operators.setup import Setup

# Measured on one core of a Zen 3. Beginning a pixel's column costs as much as this many voxels.
_SECONDS_PER_VOXEL_VIEW, _VOXELS_OF_OVERHEAD = 6.8e-10, 55
_SECONDS_PER_READING = 1e-8  # to filter it, and to move it to and from the kernel
_SLOWER_IN_GENERAL = 3  # than the upright kernel
_SMALL_MATRIX_BYTES = 2**24


@dataclass(frozen=True)
class PanelOperator(GroupedOperator):
    """A cone stores no matrix. Where it is shared, a rank computes its band."""

    @classmethod
    def cache_specs(cls, setup: Setup) -> CacheSpecs:
        return ()

    @classmethod
    def preconditioner_specs(cls, setup: Setup) -> CacheSpecs:
        """A small matrix is stored, which spares compiling the kernels that find it on the fly."""
        stored = Operator.preconditioner_specs(replace(setup.midplane, stored=True))
        is_small = stored[0].expected_bytes() <= _SMALL_MATRIX_BYTES
        return stored if is_small else super().preconditioner_specs(setup)

    @property
    def _cone(self) -> PanelBeam:
        return PanelBeam.required(self.setup.geometry)

    @cached_property
    def _bands(self) -> Sequence[Block]:
        is_alone = len(self._owned) == 1
        return [self.block] if is_alone else bands_of(self._cone, self.setup.grid, self._owned)

    @property
    def _band(self) -> Block:
        return self._bands[self.partition.index]

    @cached_property
    def matrix(self) -> Matrix:
        local = self._local_matrix()
        return local if len(self._owned) == 1 else SharedMatrix(local, self.partition, self._bands)

    def restricted_to(self, active: Active) -> Operator:
        size, is_upright = self.setup.grid.size, cone_matrix.is_upright(self._cone, self.setup.grid)
        active = np.broadcast_to(active, (groups_for(len(self.block.slices)), size, size))
        return replace(self, active=bridged(active) if is_upright else in_whole_tiles(active))

    @abstractmethod
    def _local_matrix(self) -> Matrix:
        """The one that takes this rank's slices to its band."""

    @abstractmethod
    def _fdk(self, band: Packed, name: FilterName) -> Packed:
        """This rank's slices, from its band."""

    @property
    def cost(self) -> Cost:
        cone, grid = self._cone, self.setup.grid
        sizes = len(self.block.slices), len(self.block.rows)
        slices, rows = (GROUP_LANES * groups_for(size) for size in sizes)
        pixels, views = grid.size**2, len(self.setup.views_of(self.block))
        met = min(slices, rows + GROUP_LANES) if cone.travels else slices
        seconds = pixels * (met + _VOXELS_OF_OVERHEAD) * views * _SECONDS_PER_VOXEL_VIEW
        seconds *= 1 if cone_matrix.is_upright(cone, grid) else _SLOWER_IN_GENERAL
        seconds += rows * views * cone.columns * _SECONDS_PER_READING
        buffers = 2 * cone_matrix.batch_bytes(views, rows, cone.columns)
        return Cost(4 * slices * pixels, 4 * rows * views * cone.columns, buffers, seconds)

    def filtered_back_projection(self, sinogram: Packed, name: FilterName) -> Packed:
        matrix = cast(SharedMatrix, self.matrix) if len(self._owned) > 1 else None
        return self._fdk(matrix.band_of(sinogram) if matrix else sinogram, name)

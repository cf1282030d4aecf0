"""The operator of an upright cone, whose slices share rays and fill the lanes in groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from distct.caching import cached_property
from distct.geometry import Block, ConeBeam
from distct.kernels import GROUP_LANES
from distct.operators import cone_matrix, hull, packed
from distct.operators.bands import SharedMatrix, bands_of
from distct.operators.base import Cost, Operator
from distct.operators.filters import FilterName
from distct.operators.grouped import GroupedOperator
from distct.operators.matrix import Matrix
from distct.operators.packed import Packed, groups_for
from distct.operators.preconditioner import Preconditioner
from distct.operators.tables import Recipe, Setup

# Measured on one core of a Zen 5. Finding a pixel's weights costs as much as this many voxels.
_SECONDS_A_VOXEL_VIEW, _VOXELS_OF_OVERHEAD = 4.2e-10, 35
_SECONDS_A_READING = 1e-8  # to filter it, and to move it to and from the kernel
_GOES_ON = 0.7  # An end row with this share of the matter in a row further in shows no end to it.


@dataclass(frozen=True)
class ConeOperator(GroupedOperator):
    """`corners` are those of the tiles that may hold the object, if not all may."""

    corners: cone_matrix.Corners | None = None

    @classmethod
    def recipes(cls, setup: Setup) -> tuple[Recipe[Any], ...]:
        return ()

    @property
    def _cone(self) -> ConeBeam:
        return cast(ConeBeam, self.setup.geometry)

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

    def carry_ends_on(self, image: Packed, sinogram: Packed) -> None:
        """The guess is the nearest slice that every view sees whole."""
        rows = range(self._owned[0].rows.start, self._owned[-1].rows.stop)
        whole = self._cone.slices_seen_whole(self.setup.grid, rows)
        if not whole:
            return
        masses, own = self._by_row(packed.total, sinogram), self.block.slices
        heights = own.start + np.arange(len(image) * GROUP_LANES).reshape(-1, GROUP_LANES)
        for end, outward in ((0, -1), (-1, 1)):
            level = np.clip(whole[end] - rows.start, 0, len(rows) - 1)
            if masses[end] > _GOES_ON * masses[level] > 0:
                plane = self._slice_for_parts_beyond(image, whole[end], outward)
                for group, is_beyond in zip(
                    image, outward * (heights - whole[end]) > 0, strict=True
                ):
                    group[..., is_beyond] = plane[..., None] if is_beyond.any() else 0

    def _slice_for_parts_beyond(self, image: Packed, z: int, outward: int) -> Packed:
        """Slice `z`, for the part that owns it and those further `outward`. Others get nothing."""
        index, own = self.partition.index, self.block.slices
        owner = sum(block.slices.stop <= z for block in self._owned[:-1])
        beyond = [part for part in range(len(self._owned)) if outward * (part - owner) >= 0]
        outgoing = {}
        if index == owner:
            group, lane = divmod(z - own.start, GROUP_LANES)
            outgoing = dict.fromkeys(beyond, image[group, ..., lane].copy())
        received = self.partition.exchange(outgoing, [owner] * (index in beyond))
        return np.asarray(received.get(owner, 0), np.float32)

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

    def filtered_back_projection(self, sinogram: Packed, name: FilterName) -> Packed:
        band = self.matrix.band_of(sinogram) if isinstance(self.matrix, SharedMatrix) else sinogram
        grid, team = self.setup.grid, self.partition.team
        return cone_matrix.fdk(self._cone, grid, self._local_block, band, name, team)

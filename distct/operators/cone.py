"""The operator of an upright cone on a circle, in which each row stands for a slice."""

from dataclasses import dataclass

import numpy as np

from distct.geometry import ConeBeam
from distct.kernels.constants import GROUP_LANES
from distct.operators import cone_matrix, hull, packed
from distct.operators.base import Operator
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix
from distct.operators.packed import Packed, PerLane
from distct.operators.panel import PanelOperator
from distct.operators.preconditioner import Preconditioner

# The object is taken to go on past the detector if the end row's sum is above this share of the sum
# of the row that is level with the last fully seen slice.
_GOES_ON = 0.7


@dataclass(frozen=True)
class ConeOperator(PanelOperator):
    @property
    def _cone(self) -> ConeBeam:
        return ConeBeam.required(self.setup.geometry)

    def _local_matrix(self) -> Matrix:
        pool = self.partition.pool
        return cone_matrix.ConeMatrix(self._cone, self.setup, self._band, pool, self.active)

    def without_air(self, sinogram: Packed, noise: PerLane, weights: Packed | None) -> Operator:
        if weights is not None and len(weights) > 1:  # Views that are held out must not show it.
            return self
        rows, sigma = len(self.block.rows), float(noise[0])
        pixels = hull.occupied_pixels(self.setup, sinogram, rows, sigma, self.partition, weights)
        return self if pixels is None else self.restricted_to(pixels)

    def extrapolate_end_slices(self, image: Packed, sinogram: Packed) -> None:
        """They become copies of the nearest slice that every view sees whole."""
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
                beyond = outward * (heights - whole[end]) > 0
                for group, is_beyond in zip(image, beyond, strict=True):
                    group[..., is_beyond] = plane[..., None] if is_beyond.any() else 0

    def _slice_for_parts_beyond(self, image: Packed, z: int, outward: int) -> Packed:
        """Slice `z`, for the rank that owns it and those further `outward`. Others get nothing."""
        index, own = self.partition.index, self.block.slices
        owner = sum(block.slices.stop <= z for block in self._owned[:-1])
        beyond = [rank for rank in range(len(self._owned)) if outward * (rank - owner) >= 0]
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

    def _fdk(self, band: Packed, name: FilterName) -> Packed:
        grid, pool = self.setup.grid, self.partition.pool
        return cone_matrix.fdk(self._cone, grid, self._band, band, name, pool)

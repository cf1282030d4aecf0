"""The operator of any cone: a helix, a laminography, a rolled panel, or a grid of one's own."""

from dataclasses import dataclass

import numpy as np

from distct.caching import cached_property
from distct.operators import attenuation, cone_matrix, packed
from distct.operators.cache import CacheSpecs
from distct.operators.filters import FilterName
from distct.operators.general_fdk import general_fdk
from distct.operators.general_matrix import GeneralMatrix
from distct.operators.matrix import Matrix
from distct.operators.packed import Packed, PerLane, groups_for
from distct.operators.panel import PanelOperator
from distct.operators.preconditioner import Preconditioner, RampSpec
from distct.operators.setup import Setup


@dataclass(frozen=True)
class GeneralOperator(PanelOperator):
    """It uses the upright kernel wherever the voxels above a pixel share their columns."""

    @classmethod
    def preconditioner_specs(cls, setup: Setup) -> CacheSpecs:
        return (RampSpec(setup),)

    def _local_matrix(self) -> Matrix:
        cone, pool = self._cone, self.partition.pool
        if cone_matrix.is_upright(cone, self.setup.grid):
            return cone_matrix.ConeMatrix(cone, self.setup, self._band, pool, self.active)
        return GeneralMatrix(cone, self.setup.grid, self._band, pool, self.active)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """No fan stands for this cone, so the ramp's strength is measured on the whole problem."""
        probe, first = self.blank_image(), self.block.slices.start - self._owned[0].slices.start
        for k, group in enumerate(probe, groups_for(first)):  # However it is cut, it is the same.
            np.random.default_rng(k).standard_normal(dtype=np.float32, out=group)
        return super().preconditioner.scaled_for(self.matrix, self.partition, probe)

    def typical_mu(self, sinogram: Packed) -> PerLane:
        """One for all slices, since no row stands for a slice."""
        spacing = self.setup.geometry.ray_spacing
        total, mass = self.partition.sum(attenuation.typical_mu_sums(sinogram, spacing))
        return np.tile(packed.ratio(total, mass), (groups_for(len(self.block.slices)), 1))

    def _fdk(self, band: Packed, name: FilterName) -> Packed:
        return general_fdk(self._cone, self.setup.grid, self._band, band, name, self.partition.pool)

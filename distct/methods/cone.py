"""A block of a cone, made to look to a method like any other slab."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distct.geometry import Block, ConeBeam
from distct.methods.base import Problem
from distct.operators import cone, slab
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix
from distct.operators.noise import noise_level, typical_mu
from distct.operators.preconditioner import Preconditioner, PreconditionerRecipe
from distct.operators.slab import PerLane, Slab


@dataclass(frozen=True)
class ConeProblem(Problem):
    """Its slices share rays, so they take the same steps and stop together."""

    block: Block = field(kw_only=True)

    @property
    def _cone(self) -> ConeBeam:
        assert isinstance(self.setup.geometry, ConeBeam)
        return self.setup.geometry

    @cached_property
    def matrix(self) -> Matrix:
        return cone.ConeMatrix(self.setup, self.block)

    @cached_property
    def typical_mu(self) -> PerLane:
        """(group, lane): each slice takes that of the row whose ray crosses the axis in it."""
        groups = (np.ascontiguousarray(group) for group in self.sinogram.swapaxes(0, 1))
        by_row = np.concatenate([typical_mu(group, self._cone.ray_spacing) for group in groups])
        slices, rows = self.block.slices, self.block.rows
        places = np.arange(cone.groups_for(slices) * cone.LANES) + slices.start - rows.start
        return by_row[places.clip(0, len(rows) - 1)].reshape(-1, cone.LANES)

    @property
    def noise_level(self) -> PerLane:
        by_row = np.concatenate([noise_level(group) for group in self.sinogram.swapaxes(0, 1)])
        return np.full(self.width, np.median(by_row[: len(self.block.rows)]))

    @property
    def preconditioner(self) -> Preconditioner:
        """The fan's, with room for the rows that crowd together near the source."""
        fan = self.fetch(PreconditionerRecipe(replace(self.setup.in_plane, stored=False)))
        return Preconditioner(fan.response * np.float32(self._cone.depths(self.setup.grid)[0]))

    def filtered_back(self, name: FilterName) -> Slab:
        return cone.fdk(self._cone, self.setup.grid, self.block, self.sinogram, name)

    def joined(self, sums: PerLane) -> PerLane:
        return np.full(self.width, sums.sum())

    def pooled(self, by_slice: PerLane) -> PerLane:
        return np.full(self.width, by_slice.max())

    def blank_image(self) -> Slab:
        return slab.zeros(*self.matrix.image_shape(self.width))

"""The operator of a stack, whose slices all share one 2-D matrix and fill the lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.operators import analytic, attenuation, hull, packed
from distct.operators.base import Cost, Operator
from distct.operators.cache import CacheSpecs
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix, MatrixSpec, expected_pairs
from distct.operators.packed import Packed, PerLane
from distct.operators.quarter_turns import FEW_SLICES, QuarterTurns
from distct.operators.setup import Setup

# Measured on one core of a Zen 4: a forward and a back projection, for each matrix entry.
_SECONDS_PER_ENTRY, _SECONDS_PER_LANE = 2e-9, 1e-10
_SLOWER_ON_THE_FLY = 1.5


@dataclass(frozen=True)
class StackOperator(Operator):
    """`project` and `back_project` take any number of slices, whatever the block."""

    @classmethod
    def cache_specs(cls, setup: Setup) -> CacheSpecs:
        return (MatrixSpec(setup),)

    @classmethod
    def slab_heights(cls, slices: int) -> Sequence[int]:
        return packed.WIDTHS[::-1]

    @cached_property
    def matrix(self) -> Matrix:
        return self.cache(MatrixSpec(self.setup)).shared_by(self.partition.pool, self.support)

    def without_air(self, sinogram: Packed, noise: PerLane, weights: Packed | None) -> Operator:
        return replace(self, support=hull.support_of_stack(self.setup, sinogram, noise, weights))

    @property
    def cost(self) -> Cost:
        width, geometry = packed.width_for(len(self.block.slices)), self.setup.geometry
        seconds = expected_pairs(self.setup) * (_SECONDS_PER_ENTRY + width * _SECONDS_PER_LANE)
        seconds *= 1 if self.setup.stored else _SLOWER_ON_THE_FLY
        pixels, rays = self.setup.grid.size**2, geometry.views * geometry.columns
        return Cost(4 * width * pixels, 4 * width * rays, 0, seconds)

    def blank_image(self) -> Packed:
        size = self.setup.grid.size
        return packed.zeros(size, size, packed.width_for(len(self.block.slices)))

    def pack_volume(self, volume: NDArray[Any]) -> Packed:
        return packed.pack(volume)

    def pack_sinogram(self, sinogram: NDArray[Any]) -> Packed:
        return packed.pack(sinogram.swapaxes(0, 1))

    def project(self, volume: NDArray[Any]) -> NDArray[np.float32]:
        if len(volume) in FEW_SLICES and self._turns:
            by_row = self._turns.forward(volume)
        else:
            by_row = _in_slabs(self.matrix.forward, volume, self.setup.sinogram_shape)
        return np.ascontiguousarray(by_row.swapaxes(0, 1))

    def back_project(self, sinogram: NDArray[Any]) -> NDArray[np.float32]:
        by_row = sinogram.swapaxes(0, 1)
        if len(by_row) in FEW_SLICES and self._turns:
            return self._turns.adjoint(by_row)
        return _in_slabs(self.matrix.adjoint, by_row, (self.setup.grid.size,) * 2)

    def filtered_back_projection(self, sinogram: Packed, name: FilterName) -> Packed:
        orbit = self.setup.geometry.require_orbit("fbp")
        return analytic.fbp(orbit, self.setup.grid, sinogram, name)

    def typical_mu(self, sinogram: Packed) -> PerLane:
        return attenuation.typical_mu(sinogram, self.setup.geometry.ray_spacing)

    @cached_property
    def _turns(self) -> QuarterTurns | None:
        return QuarterTurns.of(self.matrix, self.setup.geometry)


def _in_slabs(
    apply: Callable[[Packed], Packed], stack: NDArray[Any], shape: tuple[int, int]
) -> NDArray[np.float32]:
    results = np.empty((len(stack), *shape), np.float32)
    for start in range(0, len(stack), packed.WIDTHS[-1]):
        piece = slice(start, start + packed.WIDTHS[-1])
        packed.unpack(apply(packed.pack(stack[piece])), results[piece])
    return results

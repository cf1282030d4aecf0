"""What the operators have in common whose slices are one problem, and fill the lanes in groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.geometry import Block
from distct.kernels.constants import GROUP_LANES
from distct.operators import attenuation, cone_matrix, packed
from distct.operators.base import Operator
from distct.operators.cache import CacheSpecs
from distct.operators.packed import Packed, PerLane, groups_for
from distct.operators.setup import Setup

# A killed run loses the slabs in flight, so their height is limited.
_TALLEST_SLAB = 128


@dataclass(frozen=True)
class GroupedOperator(Operator):
    @classmethod
    def preconditioner_specs(cls, setup: Setup) -> CacheSpecs:
        return super().preconditioner_specs(replace(setup.midplane, stored=False))

    @classmethod
    def slab_heights(cls, slices: int) -> Sequence[int]:
        """Those that cut the slices into even slabs of whole groups."""
        groups = groups_for(slices)
        even = {min(GROUP_LANES * ceil_div(groups, n), _TALLEST_SLAB) for n in range(1, groups + 1)}
        return sorted(even, reverse=True)

    @cached_property
    def _owned(self) -> Sequence[Block]:
        return self.partition.owned or [self.block]

    def blank_image(self) -> Packed:
        return packed.zeros(*self.matrix.image_shape(GROUP_LANES))

    def pack_volume(self, volume: NDArray[Any]) -> Packed:
        return packed.pack_groups(volume)

    def pack_sinogram(self, sinogram: NDArray[Any]) -> Packed:
        return cone_matrix.pack_rows(sinogram)

    def project(self, volume: NDArray[Any]) -> NDArray[np.float32]:
        by_lane = self.matrix.forward(self.pack_volume(volume)).swapaxes(2, 3)
        return by_lane.reshape(len(by_lane), -1, by_lane.shape[-1])[:, : len(self.block.rows)]

    def back_project(self, sinogram: NDArray[Any]) -> NDArray[np.float32]:
        image = self.matrix.adjoint(self.pack_sinogram(sinogram))
        return packed.unpack_slices(image, range(len(self.block.slices)))

    def typical_mu(self, sinogram: Packed) -> PerLane:
        """(group, lane): each slice takes that of the row whose ray crosses the axis in it."""
        spacing = self.setup.geometry.ray_spacing
        by_row = self._by_row(lambda rows: attenuation.typical_mu(rows, spacing), sinogram)
        places = np.arange(groups_for(len(self.block.slices)) * GROUP_LANES)
        places += self.block.slices.start - self._owned[0].rows.start
        return by_row[places.clip(0, len(by_row) - 1)].reshape(-1, GROUP_LANES)

    def median_over_rows(self, measure: Callable[[Packed], PerLane], sinogram: Packed) -> PerLane:
        return np.median(self._by_row(measure, sinogram), keepdims=True)

    def _by_row(self, measure: Callable[[Packed], PerLane], sinogram: Packed) -> PerLane:
        """A value for each row of every rank."""
        by_group = self.partition.pool.map(
            lambda group: measure(np.ascontiguousarray(sinogram[:, group])),
            range(sinogram.shape[1] if len(sinogram) else 0),
        )
        return np.concatenate(self.partition.gather(np.ravel(by_group)[: len(self.block.rows)]))

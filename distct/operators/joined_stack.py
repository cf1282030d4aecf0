"""The operator of a stack whose slices a penalty joins, so that it is shared out as a cone is."""

from dataclasses import dataclass, replace

import numpy as np

from distct.caching import cached_property
from distct.geometry import Block
from distct.kernels.constants import GROUP_LANES
from distct.operators.base import Cost
from distct.operators.cache import CacheSpecs
from distct.operators.filters import FilterName
from distct.operators.grouped import GroupedOperator
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Packed, groups_for
from distct.operators.setup import Setup
from distct.operators.stack import StackOperator
from distct.operators.thread_pool import ThreadPool


@dataclass(frozen=True)
class JoinedStackOperator(GroupedOperator):
    """Its weights are found on the fly, since a shared problem's cache is sent to each rank."""

    @classmethod
    def cache_specs(cls, setup: Setup) -> CacheSpecs:
        return StackOperator.cache_specs(replace(setup.midplane, stored=False))

    @cached_property
    def _one_group(self) -> StackOperator:
        lanes, setup = range(GROUP_LANES), replace(self.setup.midplane, stored=False)
        return StackOperator(setup, Block(lanes, lanes), self.cache)

    @cached_property
    def matrix(self) -> Matrix:
        groups = groups_for(len(self.block.slices))
        return _BlockDiagonal(self._one_group.matrix, groups, self.partition.pool)

    @property
    def cost(self) -> Cost:
        groups, each = groups_for(len(self.block.slices)), self._one_group.cost
        image, sinogram = each.image_bytes, each.sinogram_bytes
        return Cost(groups * image, groups * sinogram, sinogram, groups * each.seconds_per_pass)

    def filtered_back_projection(self, sinogram: Packed, name: FilterName) -> Packed:
        image = self.blank_image()
        for k, rows in enumerate(sinogram.swapaxes(0, 1)):
            image[k] = self._one_group.filtered_back_projection(np.ascontiguousarray(rows), name)
        return image


class _BlockDiagonal(Matrix):
    """One slice's matrix, applied to every group of slices."""

    def __init__(self, plane: Matrix, groups: int, pool: ThreadPool) -> None:
        axes = (groups, *plane.image_axes), (groups, *plane.view_axes)
        super().__init__(*axes, len(plane.all_views))
        self.plane, self.groups, self.pool = plane, groups, pool

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        def project(k: int) -> None:
            sinogram[:, k] = self.plane.forward(image[k], views)

        self.pool.map(project, range(self.groups))

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        def backproject(k: int) -> None:
            self.plane.adjoint(np.ascontiguousarray(sinogram[:, k]), views, out=image[k])

        self.pool.map(backproject, range(self.groups))

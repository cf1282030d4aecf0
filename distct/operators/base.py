"""The operator: the one interface through which methods, plans and studies use a kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.geometry import Block
from distct.operators.cache import Cache, CacheSpecs, build_afresh
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix, MatrixSpec
from distct.operators.packed import Active, Packed, PerLane
from distct.operators.partition import Partition
from distct.operators.preconditioner import Preconditioner, PreconditionerSpec
from distct.operators.setup import Setup


@dataclass(frozen=True)
class Cost:
    """What a block takes, for the plan."""

    image_bytes: int
    sinogram_bytes: int
    buffer_bytes: int  # What the kernel needs beside the packed arrays.
    seconds_per_pass: float  # For a forward and a back projection on one core.


@dataclass(frozen=True)
class Operator(ABC):
    """The system matrix of one block, with all else that depends on how its kernel works.

    Making one builds nothing. `distct.operators.factory` picks the class.

    Attributes:
        setup: The beam, the grid and the weight model.
        block: The slices and the detector rows.
        cache: Supplies the matrix and the preconditioner.
        shared: The partition, unless one thread has the whole problem. The block is its subdomain.
        support: For a stack without its air, (tile, lane): 0 where the tile is air, and else 1.
        active: For a cone: the voxels that its matrix reads and writes, unless that is all.
    """

    setup: Setup
    block: Block
    cache: Cache = build_afresh
    shared: Partition | None = None
    support: Packed | None = None
    active: Active | None = None

    @classmethod
    @abstractmethod
    def cache_specs(cls, setup: Setup) -> CacheSpecs:
        """What `matrix` will look up."""

    @classmethod
    def preconditioner_specs(cls, setup: Setup) -> CacheSpecs:
        """What `matrix` and `preconditioner` will look up. The last is the preconditioner."""
        return MatrixSpec(setup), PreconditionerSpec(setup)

    @classmethod
    @abstractmethod
    def slab_heights(cls, slices: int) -> Sequence[int]:
        """The heights of slab that suit the kernel, from the tallest down."""

    @cached_property
    def partition(self) -> Partition:
        return self.shared or Partition(self.setup.joins_slices)

    def without_air(self, sinogram: Packed, noise: PerLane, weights: Packed | None) -> "Operator":
        """The same, but it may leave out voxels that the sinogram shows to be empty.

        `noise` is the standard deviation of a reading. A ray whose weight is 0 shows nothing.
        """
        return self

    def restricted_to(self, active: Active) -> "Operator":
        """The same for those voxels, and for any others that its kernel can't well leave out."""
        return self

    def extrapolate_end_slices(self, image: Packed, sinogram: Packed) -> None:
        """Where the object goes on past the rays, fill in the slices that few views see."""

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """A and its transpose, on packed arrays."""

    @property
    def preconditioner(self) -> Preconditioner:
        return self.cache(self.preconditioner_specs(self.setup)[-1])

    @property
    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def blank_image(self) -> Packed: ...

    @abstractmethod
    def pack_volume(self, volume: NDArray[Any]) -> Packed:
        """From (z, y, x). Spare lanes are zero."""

    @abstractmethod
    def pack_sinogram(self, sinogram: NDArray[Any]) -> Packed:
        """From (view, row, column). Spare lanes are zero."""

    @abstractmethod
    def project(self, volume: NDArray[Any]) -> NDArray[np.float32]:
        """Take the block's slices, as (z, y, x), to its rows, as (view, row, column)."""

    @abstractmethod
    def back_project(self, sinogram: NDArray[Any]) -> NDArray[np.float32]:
        """The exact transpose of `project`."""

    @abstractmethod
    def filtered_back_projection(self, sinogram: Packed, name: FilterName) -> Packed:
        """The analytic inverse, with the ramp filter under the window `name`."""

    @abstractmethod
    def typical_mu(self, sinogram: Packed) -> PerLane:
        """The attenuation that each slice has on average where it holds the object."""

    def median_over_rows(self, measure: Callable[[Packed], PerLane], sinogram: Packed) -> PerLane:
        """The median of a measure of each row, over the rows of one problem. A stack's has one."""
        return measure(sinogram)

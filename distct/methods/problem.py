"""What a method is given to solve, and what it gives back."""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.geometry import Block
from distct.operators import packed
from distct.operators.base import Operator
from distct.operators.cache import Cache
from distct.operators.composition import DetectorOperator, RayWeights
from distct.operators.factory import make_operator
from distct.operators.matrix import Matrix
from distct.operators.packed import Active, Packed, PerLane
from distct.operators.partition import Partition
from distct.operators.preconditioner import Preconditioner
from distct.operators.ray_matrix import RayMatrix, RayMatrixSpec
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.statistics.noise import noise_floor


class Stop(enum.IntEnum):
    """Why a slice's reconstruction ended. Stores hold these numbers: never change one."""

    NOT_DONE = 0
    ANALYTIC = 1
    ITERATION_LIMIT = 2
    NO_SIGNAL = 3
    CONVERGED = 4
    NOISE_LEVEL = 5
    HELD_OUT_MISFIT = 6
    NO_USABLE_RAYS = 7


class SolverState(NamedTuple):
    """All that a solver carries from one step to the next, for a checkpoint.

    To restore one, the arrays of the first step's state are filled in, and the solver goes on.

    Attributes:
        images: Arrays whose first axis is the groups of slices.
        sinograms: Arrays whose second axis is the groups of rows.
        scalars: Small arrays that are the same in every rank.
    """

    images: Sequence[NDArray[Any]] = ()
    sinograms: Sequence[Packed] = ()
    scalars: Sequence[NDArray[Any]] = ()

    def plus(self, scalars: NDArray[Any]) -> "SolverState":
        return self._replace(scalars=(*self.scalars, scalars))


class Checkpoints(Protocol):
    def restore(self, state: SolverState) -> int:
        """Fill the state in from the latest checkpoint, and give its iteration, or 0."""

    def offer(self, iteration: int, state: SolverState) -> None:
        """Save the state, if it is time to."""


@dataclass(frozen=True)
class Step:
    """A solver at a recorded iteration. The arrays may be changed in place afterwards.

    `residual` is |Ax - y| / |y|. The last step's `finish` is applied to the result, in place.
    """

    image: Packed
    residual: PerLane
    finished: NDArray[np.bool_] | bool = False
    reason: Stop | NDArray[np.integer] = Stop.CONVERGED
    state: SolverState = field(default=SolverState(), kw_only=True)
    finish: Callable[[Packed], None] | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Problem:
    """Find the image x of one block such that `matrix` x is near `data`.

    A solver takes its sums and maxima through the methods here, which ask the partition.

    Attributes:
        operator: The block's projector.
        sinogram: The line integrals y, as they were measured.
        ray_weights: Multiplies each ray's equation; 0 drops the ray. It broadcasts to the
            sinogram. Every iterative method heeds it. An analytic one needs all the rays.
        detector: The operators that follow the projection, in order. Only methods that work
            through `matrix` heed them.
        prior: An earlier image of the object.
        alphas: A weight of the penalty for each lane, in place of the method's own.
        watch: Is shown the number and the step of each recorded iteration.
        checkpoints: Where an iterative method saves its state, and may find one.
    """

    operator: Operator
    sinogram: Packed
    ray_weights: Packed | None = None
    detector: tuple[DetectorOperator, ...] = ()
    prior: Packed | None = None
    alphas: PerLane | None = None
    watch: Callable[[int, Step], None] | None = None
    checkpoints: Checkpoints | None = None

    @classmethod
    def of(
        cls,
        setup: Setup,
        sinogram: NDArray[Any],
        cache: Cache,
        block: Block | None = None,
        pool: ThreadPool | None = None,
    ) -> Self:
        """From a (view, row, column) sinogram. By default there is a slice for each row."""
        rows = range(sinogram.shape[1])
        shared = Partition(setup.joins_slices, pool or ThreadPool())
        operator = make_operator(setup, block or Block(rows, rows), cache, shared)
        return cls(operator, operator.pack_sinogram(sinogram))

    def without_pixels(self, mask: NDArray[np.bool_]) -> Self:
        """The same, but the rays to the pixels of that (row, column) mask have weight 0."""
        return replace(self, ray_weights=1 - self.operator.pack_sinogram(mask[None]))

    def with_sinogram(self, sinogram: Packed) -> Self:
        """The same for other readings. It keeps the preconditioner, which may be slow to find."""
        return self._keeping(["preconditioner"], sinogram=sinogram)

    def restricted_to(self, active: Active) -> Self:
        """The same for some voxels of a cone. It keeps what was found for all of them."""
        operator = self.operator.restricted_to(active)
        return self._keeping(["preconditioner", "data", "typical_mu"], operator=operator)

    def _keeping(self, cached: Sequence[str], **changes: Any) -> Self:
        other = replace(self, **changes)
        vars(other).update({name: getattr(self, name) for name in cached})
        return other

    def without_air(self) -> Self:
        """The same, but it may leave out the voxels that the data show to be empty."""
        operator = self.operator.without_air(self.sinogram, self.noise_level, self.ray_weights)
        return replace(self, operator=operator)

    @property
    def setup(self) -> Setup:
        return self.operator.setup

    @property
    def width(self) -> int:
        """How many lanes the packed arrays have."""
        return int(self.sinogram.shape[-1])

    @cached_property
    def forward_model(self) -> Matrix:
        """A: the projection, followed by the detector's operators."""
        return functools.reduce(lambda a, outer: outer @ a, self.detector, self.operator.matrix)

    @cached_property
    def matrix(self) -> Matrix:
        """A, with each row times its ray's weight."""
        plain = self.forward_model
        return plain if self.ray_weights is None else RayWeights(self.ray_weights) @ plain

    @cached_property
    def data(self) -> Packed:
        """y, with each reading times its ray's weight."""
        return self.weighted(self.sinogram)

    @property
    def is_kept(self) -> NDArray[np.bool_]:
        """Whether each ray has any weight."""
        weights = 1 if self.ray_weights is None else self.ray_weights
        return np.broadcast_to(weights > 0, self.sinogram.shape)

    def weighted(self, sinogram: Packed) -> Packed:
        if self.ray_weights is None:
            return sinogram
        return np.multiply(sinogram, self.ray_weights, out=packed.like(sinogram))

    def residual_of(self, projected: Packed) -> Packed:
        """Ax - y, with each ray times its weight, given the plain Ax."""
        return self.weighted(projected - self.sinogram)

    @cached_property
    def rays(self) -> RayMatrix:
        """A, laid out for methods that take one ray at a time."""
        return self.operator.cache(RayMatrixSpec(self.setup))

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """The operator's, scaled again if the detector or the weights may make it too strong."""
        plain, weights = self.operator.preconditioner, self.ray_weights
        if not all(outer.keeps_preconditioner for outer in self.detector):
            plain = plain.scaled_for(self.forward_model, self.operator.partition)
        if weights is None or (weights.shape[-2] == 1 and self.peak(weights).max() <= 1):
            return plain
        scaled = plain.scaled_for(self.matrix, self.operator.partition)
        # A slice with no weights of its own must come out the same in any slab.
        return Preconditioner(np.where(self.peak(weights - 1) > 0, scaled.response, plain.response))

    @cached_property
    def data_norm(self) -> PerLane:
        return self.norm(self.data)

    @cached_property
    def typical_mu(self) -> PerLane:
        """The attenuation that each slice has on average where it holds the object."""
        typical = self.operator.typical_mu(self.sinogram)
        return np.minimum(typical, self.setup.main_mu or np.inf)  # Inserts would inflate it.

    @cached_property
    def noise_level(self) -> PerLane:
        """The standard deviation of a reading."""
        return self.operator.median_over_rows(noise_floor, self.sinogram)

    def alpha_per_lane(self, alpha: float | str) -> PerLane:
        """Each lane's weight of the penalty, where the method's own is `alpha`."""
        return np.full(self.width, float(alpha)) if self.alphas is None else self.alphas

    def dot(self, a: Packed, b: Packed) -> PerLane:
        return self.operator.partition.sum(packed.dot(a, b))

    def norm(self, a: Packed) -> PerLane:
        return np.sqrt(self.dot(a, a))

    def total(self, a: Packed) -> PerLane:
        return self.operator.partition.sum(packed.total(a))

    def peak(self, a: Packed) -> PerLane:
        """The largest magnitude."""
        return self.operator.partition.max(packed.peak(a))

    def relative_norm(self, residual: Packed) -> PerLane:
        """|Ax - y| / |y|, which histories record."""
        return packed.ratio(self.norm(residual), self.data_norm)


@dataclass(frozen=True)
class Solution:
    """A packed image, and how each lane came by it."""

    image: Packed
    residuals: NDArray[np.float32]  # (recorded iteration, lane), and NaN once a lane has stopped
    iterations: NDArray[np.int64]
    stops: NDArray[np.uint8]  # each lane's `Stop`

    @classmethod
    def analytic(cls, image: Packed) -> Self:
        """The solution of a method that does not iterate."""
        width = image.shape[-1]
        stops = np.full(width, Stop.ANALYTIC, np.uint8)
        return cls(image, np.empty((0, width), np.float32), np.zeros(width, np.int64), stops)

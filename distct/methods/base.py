"""What every method is given, and what it gives back."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Beam, CircularBeam
from distct.methods.parameters import Parameterised
from distct.operators import analytic, slab
from distct.operators.filters import FilterName
from distct.operators.matrix import Matrix, MatrixRecipe
from distct.operators.noise import noise_level, typical_mu
from distct.operators.preconditioner import Preconditioner, PreconditionerRecipe
from distct.operators.ray_matrix import RayMatrix, RayMatrixRecipe
from distct.operators.slab import PerLane, Slab
from distct.operators.tables import Fetch, Recipe, Setup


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


@dataclass(frozen=True)
class Problem:
    """One slab to reconstruct."""

    setup: Setup
    sinogram: Slab
    fetch: Fetch
    prior: Slab | None = None
    alphas: PerLane | None = None  # a weight for each lane, in place of the method's own
    watch: Callable[[int, Slab], None] | None = None  # sees each checkpoint's number and image

    @property
    def width(self) -> int:
        return int(self.sinogram.shape[-1])

    @cached_property
    def matrix(self) -> Matrix:
        return self.fetch(MatrixRecipe(self.setup))

    @cached_property
    def rays(self) -> RayMatrix:
        return self.fetch(RayMatrixRecipe(self.setup))

    @cached_property
    def signal(self) -> PerLane:
        return self.norm(self.sinogram)

    @cached_property
    def curvature(self) -> float:
        """About how large the diagonal of A'A is."""
        geometry, pixel = self.setup.geometry, self.setup.grid.pixel_size
        entry = pixel * (geometry.ray_spacing if self.setup.model == "area" else 1)
        return geometry.views * entry**2 * pixel / geometry.ray_spacing

    @cached_property
    def typical_mu(self) -> PerLane:
        return typical_mu(self.sinogram, self.setup.geometry.ray_spacing)

    @property
    def noise_level(self) -> PerLane:
        return noise_level(self.sinogram)

    @property
    def preconditioner(self) -> Preconditioner:
        return self.fetch(PreconditionerRecipe(self.setup))

    def filtered_back(self, name: FilterName) -> Slab:
        return analytic.fbp(
            circular(self.setup.geometry, "fbp"), self.setup.grid, self.sinogram, name
        )

    def alpha_or(self, alpha: float | str) -> PerLane:
        return np.full(self.width, float(alpha)) if self.alphas is None else self.alphas

    def joined(self, sums: PerLane) -> PerLane:
        """Each lane's sum, added to those of the lanes that share rays with it: here, none."""
        return sums

    def pooled(self, by_slice: PerLane) -> PerLane:
        """One value for all the slices that share rays: here, each slice's own."""
        return by_slice

    def dot(self, a: Slab, b: Slab) -> PerLane:
        return self.joined(slab.dot(a, b))

    def norm(self, a: Slab) -> PerLane:
        return np.sqrt(self.dot(a, a))

    def relative(self, misfit: Slab) -> PerLane:
        """|misfit| / |y|: the residual that histories record."""
        return slab.ratio(self.norm(misfit), self.signal)

    def blank_image(self) -> Slab:
        return slab.zeros(self.setup.grid.size, self.setup.grid.size, self.width)


@dataclass(frozen=True)
class Solution:
    image: Slab
    residuals: NDArray[np.float32]  # (checkpoint, lane); NaN once a lane has stopped
    iterations: NDArray[np.int64]  # by lane
    stops: NDArray[np.uint8]  # by lane

    @classmethod
    def analytic(cls, image: Slab) -> "Solution":
        width = image.shape[-1]
        stops = np.full(width, Stop.ANALYTIC, np.uint8)
        return cls(image, np.empty((0, width), np.float32), np.zeros(width, np.int64), stops)


class Footprint(NamedTuple):
    """How many slabs a method holds at its peak, beside the sinogram that it was given."""

    images: float
    sinograms: float


@dataclass(frozen=True)
class Trials:
    """Runs pieces of work that need tables, perhaps side by side; gives their values in order."""

    run: Callable[[Sequence[Callable[[Fetch], Any]], tuple[Recipe[Any], ...]], list[Any]]
    width: int  # of the slabs that there is memory for: 1, 4 or 16


@dataclass(frozen=True)
class Choice:
    """What a method chose for a whole volume. Stores keep it as their attribute `choice`."""

    method: str
    alpha: float | None
    held_out_error: float | None  # |predicted - measured| / |measured|, in views left out
    reason: str


@dataclass(frozen=True, kw_only=True)
class Method(Parameterised, ABC):
    """A way to reconstruct. Get one from `distct.methods.get`, or call its class."""

    footprint: ClassVar[Footprint]
    serves_cones: ClassVar[bool] = False

    @abstractmethod
    def solve(self, problem: Problem) -> Solution:
        """Reconstruct every lane, each as if it were alone."""

    def check(self, setup: Setup) -> None:
        """Refuse a setup that this method can't serve."""

    @property
    def undecided(self) -> bool:
        """Whether it must `choose` before it can `solve`."""
        return False

    def choose(self, setup: Setup, sample: NDArray[np.float32], run: Trials) -> Choice:
        """Decide for the whole volume, from a few rows of the object: (row, view, column)."""
        raise NotImplementedError

    def following(self, choice: Choice) -> "Method":
        """The method that carries the choice out."""
        raise NotImplementedError

    def recipes(self, setup: Setup) -> tuple[Recipe[Any], ...]:
        """The tables that `solve` will fetch, so that they can be built once for all slabs."""
        return ()

    @property
    def iterates(self) -> bool:
        return False

    def checkpoints(self, setup: Setup) -> NDArray[np.int64]:
        """The iterations at which the residual is recorded."""
        return np.empty(0, np.int64)

    def passes(self, setup: Setup) -> float:
        """About how long it takes, in forward and back projections."""
        return max(len(self.checkpoints(setup)), 0.5)

    def to_dict(self) -> dict[str, Any]:
        """The name and every parameter, fit for JSON."""
        return {"name": self.name, **self.settings()}


def circular(geometry: Beam, needed_by: str) -> CircularBeam:
    """`geometry`, if the analytic formulas hold for it."""
    if not isinstance(geometry, CircularBeam):
        raise InputError(
            f"{needed_by} needs a parallel or fan beam, not a {type(geometry).__name__}. "
            "Choose an algebraic method, such as sbir with its own start."
        )
    return geometry

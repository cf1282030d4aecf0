"""Least-squares methods that update from whole views at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry.coverage import spread_order
from distct.methods.base import Footprint
from distct.methods.loop import Iterative, iterations_parameter
from distct.methods.problem import Problem, SolverState, Step, Stop
from distct.operators import packed
from distct.operators.packed import Packed
from distct.operators.setup import Setup
from distct.parameters import parameter

# Sums are floored at this share of the largest, or a ray that grazes a corner would be all noise.
_GRAZING = 0.02
_LEAST_COLUMN_SUM = 1e-3  # pixels. A weight that is all rounding must not earn a whole step.


def kappa_parameter() -> Any:
    return parameter(1.05, "How far above the noise's own residual to stop.", above=0)


def floored_inverse(problem: Problem, sums: Packed) -> Packed:
    """1 / the sums of a matrix's rows or columns, and 0 where they are 0."""
    floor = np.float32(_GRAZING) * problem.peak(sums).astype(np.float32)
    return packed.ratio(1.0, np.maximum(sums, floor) * (sums > 0))


class DiscrepancyPrinciple:
    """Morozov's stop: whether |W^(1/2) (y - Ax)| is at most kappa times that of the noise."""

    def __init__(
        self, problem: Problem, weights: Packed, noise: float | Literal["auto"] | None, kappa: float
    ) -> None:
        sigma = problem.noise_level if noise == "auto" else noise or 0.0
        self.problem = problem
        self.squared_limit = (kappa * sigma) ** 2 * problem.total(weights)

    def reached(self, residual: Packed, weighted_residual: Packed) -> NDArray[np.bool_]:
        return self.problem.dot(residual, weighted_residual) <= self.squared_limit


@dataclass(frozen=True, kw_only=True)
class SIRT(Iterative):
    """Simultaneous iterative reconstruction: slow, smooth and dependable.

    x <- x + relaxation V A' W (y - Ax), with V and W the inverse column and row sums of A.
    """

    name: ClassVar[str] = "sirt"
    serves_cones: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(3.2, 4.2)
    iterations: int = iterations_parameter(200)
    relaxation: float = parameter(1.0, "The step's length.", above=0, below=2)
    nonnegative: bool = parameter(True, "Clip the image at 0 after each update.")
    noise: float | Literal["auto"] | None = parameter(
        None, "Stop at the residual that noise of this deviation explains, or auto.", at_least=0
    )
    kappa: float = kappa_parameter()

    @property
    def floor(self) -> float:
        return 0.0 if self.nonnegative else -np.inf

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, image = problem.matrix, problem.operator.blank_image()
        row_scales = floored_inverse(problem, matrix.row_sums())
        discrepancy = DiscrepancyPrinciple(problem, row_scales, self.noise, self.kappa)
        column_scales = floored_inverse(problem, matrix.column_sums())
        column_scales *= self.relaxation
        residual = problem.data
        while True:
            weighted = residual * row_scales
            done = discrepancy.reached(residual, weighted)
            error, state = problem.relative_norm(residual), SolverState([image], [weighted])
            yield Step(image, error, done, Stop.NOISE_LEVEL, state=state)
            self._sweep(problem, image, weighted, row_scales, column_scales)
            residual = problem.data - matrix.forward(image)

    def _sweep(
        self, problem: Problem, image: Packed, weighted: Packed, by_ray: Packed, by_pixel: Packed
    ) -> None:
        change = problem.matrix.adjoint(weighted)
        kernels.updates.add_weighted(image, change, by_pixel, self.floor, packed.length(image))


@dataclass(frozen=True, kw_only=True)
class SART(SIRT):
    """SIRT's update, one view at a time: a like image in far fewer passes.

    For each view v, x <- x + relaxation V_v A_v' W_v (y_v - A_v x).
    """

    name: ClassVar[str] = "sart"
    serves_cones: ClassVar[bool] = False
    iterations: int = iterations_parameter(10)
    relaxation: float = parameter(0.5, "The step's length.", above=0, below=2)

    def passes(self, setup: Setup) -> float:
        return 4 * super().passes(setup)  # Every view moves the whole image through the cache.

    def _sweep(
        self, problem: Problem, image: Packed, weighted: Packed, by_ray: Packed, by_pixel: Packed
    ) -> None:
        matrix, order = problem.matrix, spread_order(problem.setup.geometry.angles_deg)[:, None]
        least = _LEAST_COLUMN_SUM * problem.setup.grid.pixel_size
        projected = matrix.forward(image, order[0])
        for view, following in zip(order, np.roll(order, -1), strict=True):
            residual = problem.data[place := matrix.places(view)] - projected
            residual *= self.relaxation * by_ray[place]
            projected = matrix.add_view_mean(view, residual, least, self.floor, image, following)


@dataclass(frozen=True, kw_only=True)
class CGLS(Iterative):
    """Conjugate gradients on the least-squares residual: quick, but noisy if run for long.

    Step k minimises |Ax - y| over the span of A'y, (A'A) A'y, ... (A'A)^(k-1) A'y.
    """

    name: ClassVar[str] = "cgls"
    serves_cones: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(5.1, 3.1)
    iterations: int = iterations_parameter(20)

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, image, residual = (
            problem.matrix,
            problem.operator.blank_image(),
            problem.data.copy(),
        )
        direction = matrix.adjoint(residual)
        energy = problem.dot(direction, direction)
        first_energy = energy.copy()
        while True:
            state = SolverState([image, direction], [residual], [energy])
            done = energy <= np.finfo(np.float32).eps ** 2 * first_energy  # Only rounding is left.
            yield Step(image, problem.relative_norm(residual), done, state=state)
            projected = matrix.forward(direction)
            step = packed.ratio(energy, problem.dot(projected, projected))
            packed.combine(1, image, step, direction, out=image)
            packed.combine(1, residual, -step, projected, out=residual)
            descent = matrix.adjoint(residual)
            last_energy, energy = energy, problem.dot(descent, descent)
            packed.combine(1, descent, packed.ratio(energy, last_energy), direction, out=direction)

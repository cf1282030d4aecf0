"""Least-squares methods that update from whole views at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry.coverage import spread_order
from distct.methods.base import Footprint, Problem, Stop
from distct.methods.loop import Iterative, Step, iterations_parameter
from distct.methods.parameters import parameter
from distct.operators import slab
from distct.operators.slab import PerLane, Slab
from distct.operators.tables import Setup

# Sums are floored at this share of the largest, or a ray that grazes a corner would be all noise.
_GRAZING = 0.02


def floored_inverse(sums: Slab) -> Slab:
    return slab.ratio(1.0, np.maximum(sums, _GRAZING * sums.max()) * (sums > 0))


class Discrepancy:
    """Whether |W^(1/2) (y - Ax)| has come down to kappa times the same norm of the noise."""

    def __init__(
        self, problem: Problem, weights: Slab, noise: float | str | None, kappa: float
    ) -> None:
        sigma: PerLane | float = problem.noise_level if isinstance(noise, str) else noise or 0
        self.problem = problem
        self.squared_limit = (kappa * sigma) ** 2 * weights.sum(dtype=np.float64)

    def reached(self, misfit: Slab, weighted_misfit: Slab) -> NDArray[np.bool_]:
        return self.problem.dot(misfit, weighted_misfit) <= self.squared_limit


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
        None,
        "Stop at the misfit that noise of this deviation explains; auto estimates it.",
        at_least=0,
    )
    kappa: float = parameter(1.05, "How far above the noise's own misfit to stop.", above=0)

    @property
    def floor(self) -> float:
        return 0.0 if self.nonnegative else -np.inf

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, image = problem.matrix, problem.blank_image()
        ray_weights = floored_inverse(matrix.row_sums())
        discrepancy = Discrepancy(problem, ray_weights, self.noise, self.kappa)
        pixel_weights = self.relaxation * floored_inverse(matrix.column_sums())
        misfit = problem.sinogram
        while True:
            weighted = misfit * ray_weights
            done = discrepancy.reached(misfit, weighted)
            yield Step(image, problem.relative(misfit), done, Stop.NOISE_LEVEL)
            self._sweep(problem, image, weighted, ray_weights, pixel_weights)
            misfit = problem.sinogram - matrix.forward(image)

    def _sweep(
        self, problem: Problem, image: Slab, weighted: Slab, ray_weights: Slab, pixel_weights: Slab
    ) -> None:
        change = problem.matrix.adjoint(weighted)
        kernels.updates.add_weighted(image, change, pixel_weights, self.floor, slab.length(image))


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
        self, problem: Problem, image: Slab, weighted: Slab, ray_weights: Slab, pixel_weights: Slab
    ) -> None:
        matrix, order = problem.matrix, spread_order(problem.setup.geometry.angles_deg)[:, None]
        # A weight that is all rounding error must not earn its pixel a whole step.
        least = 1e-3 * problem.setup.grid.pixel_size
        projected = matrix.forward(image, order[0])
        for view, following in zip(order, np.roll(order, -1), strict=True):
            misfit = problem.sinogram[view] - projected
            misfit *= self.relaxation * ray_weights[view]
            projected = matrix.add_view_mean(view, misfit, least, self.floor, image, following)


@dataclass(frozen=True, kw_only=True)
class CGLS(Iterative):
    """Conjugate gradients on the least-squares misfit: quick, but noisy if run for long.

    Step k minimises |Ax - y| over the span of A'y, (A'A) A'y, ... (A'A)^(k-1) A'y.
    """

    name: ClassVar[str] = "cgls"
    serves_cones: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(5.1, 3.1)
    iterations: int = iterations_parameter(20)

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, image, misfit = problem.matrix, problem.blank_image(), problem.sinogram.copy()
        direction = matrix.adjoint(misfit)
        first_energy = energy = problem.dot(direction, direction)
        while True:
            # Past this, float32 rounding is all that is left to fit.
            yield Step(image, problem.relative(misfit), energy <= 1e-14 * first_energy)
            projected = matrix.forward(direction)
            step = slab.ratio(energy, problem.dot(projected, projected))
            slab.combine(1, image, step, direction, out=image)
            slab.combine(1, misfit, -step, projected, out=misfit)
            descent = matrix.adjoint(misfit)
            last_energy, energy = energy, problem.dot(descent, descent)
            slab.combine(1, descent, slab.ratio(energy, last_energy), direction, out=direction)

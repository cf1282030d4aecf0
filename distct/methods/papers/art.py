"""The algebraic reconstruction technique, with fixed or adaptive relaxation (Saha et al.)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distct import kernels
from distct.geometry.coverage import spread_order
from distct.methods.base import Footprint
from distct.methods.loop import Iterative, iterations_parameter
from distct.methods.problem import Problem, Step
from distct.methods.simultaneous import floored_inverse
from distct.operators import packed
from distct.operators.cache import CacheSpecs
from distct.operators.packed import Packed
from distct.operators.ray_matrix import RayMatrixSpec
from distct.operators.setup import Setup
from distct.parameters import parameter


@dataclass(frozen=True, kw_only=True)
class RowAction(Iterative):
    """What `art` and the methods built on its sweep share."""

    iterations: int = iterations_parameter(10)
    relaxation: float = parameter(0.5, "The share of a ray's residual to remove.", above=0, below=2)
    adaptive: bool = parameter(False, "Share a ray's residual out by each pixel's value.")
    max_change: float | None = parameter(
        0.2, "The most that one adaptive step changes a pixel, as a share of it.", above=0
    )

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        return (RayMatrixSpec(setup),)

    def _start(self, problem: Problem) -> Packed:
        return uniform_start(problem) if self.adaptive else problem.operator.blank_image()

    def _sweeper(self, problem: Problem, floor: float) -> Callable[[Packed], None]:
        """A function that takes an image once through every ray that is kept, in place."""
        matrix, measured = problem.rays, problem.sinogram
        views = spread_order(problem.setup.geometry.angles_deg)
        rays = (views[:, None] * matrix.columns + np.arange(matrix.columns)).ravel()
        norms = matrix.squared_norms()
        steps = np.float32(self.relaxation) * floored_inverse(problem, norms[:, None])[:, 0]
        kernel = kernels.rays.adaptive_sweep if self.adaptive else kernels.rays.fixed_sweep
        steps, limit = (
            (steps * norms, self.max_change or np.inf) if self.adaptive else (steps, floor)
        )
        if problem.ray_weights is None:
            return lambda image: kernel(matrix, rays, steps, measured, limit, image)
        # All lanes of a sweep take the same rays, so those with another mask need their own sweep.
        kept = problem.is_kept.reshape(-1, problem.width)[rays]
        masks = {mask.tobytes(): mask for mask in kept.T}.values()
        groups = [(mask, (mask == kept.T).all(axis=1)) for mask in masks]

        def sweep(image: Packed) -> None:
            for mask, lanes in groups:
                kernel(matrix, rays[mask], steps, measured, limit, swept := image.copy())
                np.copyto(image, swept, where=lanes)
                del swept

        return sweep


@dataclass(frozen=True, kw_only=True)
class ART(RowAction):
    """Kaczmarz's method: fit the rays one at a time. Quick to a sharp image, and to noise.

    With r = y_i - a_i.x, x_j += relaxation r a_ij / sum_k a_ik^2, or, if adaptive,
    x_j += relaxation r a_ij x_j / sum_k a_ik^2 x_k. The adaptive form is the one that Saha,
    Tahtali, Lambert and Pickering study.
    """

    name: ClassVar[str] = "art"
    footprint: ClassVar[Footprint] = Footprint(2.1, 2.3)
    nonnegative: bool = parameter(True, "Clip the image at 0 after each ray.")

    def steps(self, problem: Problem) -> Iterator[Step]:
        image = self._start(problem)
        sweep = self._sweeper(problem, 0.0 if self.nonnegative else -np.inf)
        while True:
            error = problem.relative_norm(problem.residual_of(problem.rays.forward(image)))
            yield Step(image, error)
            sweep(image)


def uniform_start(problem: Problem, support: Packed | None = None) -> Packed:
    """One value all over `support`, such that the projections have the data's total."""
    shape = problem.operator.blank_image() + 1 if support is None else support
    wanted = problem.total(np.maximum(problem.data, 0))
    projected = problem.total(problem.weighted(problem.rays.forward(shape)))
    return shape * packed.ratio(wanted, projected).astype(np.float32)

"""Sinogram-based iterative reconstruction (Trinca and Libin)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from distct import kernels
from distct.methods.analytic import FBP
from distct.methods.base import Problem, circular
from distct.methods.loop import MAX_ITERATIONS, Iterative, Step
from distct.methods.parameters import parameter
from distct.operators import slab
from distct.operators.slab import Slab
from distct.operators.tables import Setup

# A pixel seen this much less than the best-seen one would soak up the noise of its few rays.
_BARELY_SEEN = 0.01


@dataclass(frozen=True, kw_only=True)
class SbIR(Iterative):
    """Multiplicative updates (MLEM) from a start made of the data: never negative, no tuning.

    Start at x = A'(y / A1) / A'1, then repeat x <- x A'(y / Ax) / A'1.
    """

    name: ClassVar[str] = "sbir"
    iterations: int = parameter(100, "Passes over the views.", at_least=0, at_most=MAX_ITERATIONS)
    initial: Literal["sbir", "fbp"] = parameter("sbir", "The start: the paper's own, or FBP.")

    def check(self, setup: Setup) -> None:
        if self.initial == "fbp":
            circular(setup.geometry, "sbir with initial=fbp")

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix = problem.matrix
        measured = np.maximum(problem.sinogram, 0)
        inverse_sums = inverse_column_sums(matrix.column_sums())
        image = sbir_start(problem)
        if self.initial == "fbp":
            # A multiplicative update can't leave zero, so FBP's undershoots start just above it.
            image = np.maximum(FBP().solve(problem).image, 0.01 * image) * (inverse_sums > 0)
        while True:
            projected = matrix.forward(image)
            yield Step(image, problem.relative(projected - problem.sinogram))
            kernels.updates.divide_into(measured, projected, projected[..., 0].size)
            kernels.updates.rescale(image, matrix.adjoint(projected), inverse_sums.ravel())


def inverse_column_sums(sums: Slab) -> Slab:
    return np.where(sums > _BARELY_SEEN * sums.max(), slab.ratio(1.0, sums), 0).astype(np.float32)


def sbir_start(problem: Problem) -> Slab:
    """Each pixel's mean, over its rays, of the mean attenuation along the ray."""
    matrix = problem.matrix
    mean_along_ray = np.maximum(problem.sinogram, 0) * slab.ratio(1.0, matrix.row_sums())
    image = matrix.adjoint(mean_along_ray)
    image *= inverse_column_sums(matrix.column_sums())
    return image

"""Sinogram-based iterative reconstruction (Trinca and Libin)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from distct import kernels
from distct.geometry.coverage import ordered_subsets
from distct.methods.analytic import FBP
from distct.methods.base import Footprint
from distct.methods.loop import Iterative, iterations_parameter
from distct.methods.problem import Problem, SolverState, Step
from distct.operators import packed
from distct.operators.matrix import Views
from distct.operators.packed import Packed
from distct.operators.setup import Setup
from distct.parameters import parameter

# A pixel seen this much less than the best-seen one would soak up the noise of its few rays.
_BARELY_SEEN = 0.01
# A multiplicative update can't leave zero, so FBP's undershoots start at this share of the start.
_FLOOR = 0.01


@dataclass(frozen=True, kw_only=True)
class SbIR(Iterative):
    """Multiplicative updates (MLEM) from a start made of the data: never negative, no tuning.

    Start at x = A'(y / A1) / A'1, then repeat x <- x A'(y / Ax) / A'1.
    """

    name: ClassVar[str] = "sbir"
    serves_cones: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(4.2, 5.1)
    iterations: int = iterations_parameter(100)
    subsets: int = parameter(1, "Updates in a pass, each from its share of the views.", at_least=1)
    initial: Literal["sbir", "fbp"] = parameter("sbir", "The start: the paper's own, or FBP.")

    def check(self, setup: Setup) -> None:
        if self.initial == "fbp":
            setup.geometry.require_turning("sbir with initial=fbp")

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, measured = problem.matrix, np.maximum(problem.data, 0)
        # Each pixel starts at the mean, over its rays, of the mean attenuation along the ray.
        image = matrix.adjoint(measured * packed.ratio(1.0, matrix.row_sums()))
        image *= _inverse_column_sums(problem)
        if self.initial == "fbp":
            np.maximum(FBP().solve(problem).image * (image > 0), _FLOOR * image, out=image)
        subsets = [
            (views, measured[matrix.places(views)], _inverse_column_sums(problem, views))
            for views in ordered_subsets(problem.setup.geometry.angles_deg, self.subsets)
        ]
        while True:
            projected = matrix.forward(image)
            error = problem.relative_norm(projected - problem.data)
            yield Step(image, error, state=SolverState([image], [projected]))
            for views, measured_views, inverse_sums in subsets:
                ratios = projected if len(subsets) == 1 else matrix.forward(image, views)
                kernels.updates.divide_into(measured_views, ratios, packed.length(ratios))
                factors = matrix.adjoint(ratios, views)
                kernels.updates.rescale(image, factors, inverse_sums, packed.length(image))


def _inverse_column_sums(problem: Problem, views: Views | None = None) -> Packed:
    sums = problem.matrix.column_sums(views)
    return packed.ratio(1.0, sums * (sums > _BARELY_SEEN * problem.peak(sums)))

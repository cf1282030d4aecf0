"""Iterative reconstruction-reprojection (Nassi et al.), and its form with TV (Duan et al.)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distct.methods.base import Footprint
from distct.methods.loop import Iterative, iterations_parameter
from distct.methods.problem import Problem, Step
from distct.methods.solvers.gradient import descend_penalty
from distct.operators import analytic, packed
from distct.operators.packed import Packed
from distct.parameters import parameter
from distct.penalties.total_variation import NEARLY_PLAIN, HuberTV

_RELAXATION = 1.5  # The step times the largest gain of FBP(Ax), which converges if below 2.


@dataclass(frozen=True, kw_only=True)
class IRR(Iterative):
    """Iterative reconstruction-reprojection: FBP from the measured views and estimated ones.

    x <- max(FBP(y in the measured views, Ax in the missing ones), 0). Over a full set of views
    FBP(Ax) is x, so this is x + s FBP(y - Ax), with s the measured views' share of that set.
    It is the method of Nassi et al., as Pour Yazdanpanah, Regentova and Bebis describe it.
    """

    name: ClassVar[str] = "irr"
    needs_orbit: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(3.2, 3.1)
    iterations: int = iterations_parameter(200, "Rounds of reprojection.")

    def steps(self, problem: Problem) -> Iterator[Step]:
        geometry, grid = problem.setup.geometry.require_orbit(self.name), problem.setup.grid

        def fbp(sinogram: Packed) -> Packed:
            return analytic.fbp(geometry, grid, sinogram, "hann", truncated=False)

        # The more views are missing, the more FBP(Ax) overshoots, and the shorter a step must be.
        matrix = problem.operator.matrix
        shape, add_up = matrix.image_shape(1), problem.operator.partition.sum
        gain = packed.largest_eigenvalue(lambda x: fbp(matrix.forward(x)), shape, add_up)
        share = _RELAXATION / max(gain[0], _RELAXATION)

        image = fbp(problem.sinogram).clip(min=0)
        while True:
            residual = problem.weighted(problem.sinogram - matrix.forward(image))
            yield Step(image, problem.relative_norm(residual))
            packed.combine(1, image, share, fbp(residual), (0, np.inf), out=image)
            self._regularise(problem, image)

    def _regularise(self, problem: Problem, image: Packed) -> None:
        """Change the image in place after each round. Plain IRR leaves it as it is."""


@dataclass(frozen=True, kw_only=True)
class IRRTV(IRR):
    """`irr`, with descent steps on the total variation of each image.

    A descent step is x -= step (max|x| / max|d|) d, with d the gradient of TV. It is the
    method of Duan et al., as Pour Yazdanpanah, Regentova and Bebis describe it.
    """

    name: ClassVar[str] = "irr-tv"
    tv_steps: int = parameter(5, "Descent steps on each image.", at_least=0, at_most=10_000)
    step: float = parameter(
        0.003, "A descent step, as a share of the largest pixel.", at_least=0, at_most=1
    )

    def _regularise(self, problem: Problem, image: Packed) -> None:
        for _ in range(self.tv_steps):
            largest = problem.peak(image)
            descend_penalty(problem, HuberTV(NEARLY_PLAIN * largest), image, self.step * largest)

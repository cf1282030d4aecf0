"""Iterative reconstruction-reprojection (Nassi et al.), and its form with TV (Duan et al.)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distct.methods.base import Footprint, Problem, circular
from distct.methods.loop import Iterative, Step, iterations_parameter
from distct.methods.parameters import parameter
from distct.operators import analytic, slab
from distct.operators.slab import Slab
from distct.operators.tables import Setup
from distct.operators.variation import descend, tv_direction


@dataclass(frozen=True, kw_only=True)
class IRR(Iterative):
    """Iterative reconstruction-reprojection: FBP from the measured views and estimated ones.

    x <- max(FBP(y in the measured views, Ax in the missing ones), 0). Over a full set of views
    FBP(Ax) is x, so this is x + s FBP(y - Ax), with s the measured views' share of that set.
    """

    name: ClassVar[str] = "irr"
    footprint: ClassVar[Footprint] = Footprint(3.2, 3.1)
    iterations: int = iterations_parameter(200, "Rounds of reprojection.")

    def check(self, setup: Setup) -> None:
        circular(setup.geometry, self.name)

    def steps(self, problem: Problem) -> Iterator[Step]:
        geometry, grid = circular(problem.setup.geometry, self.name), problem.setup.grid

        def fbp(sinogram: Slab) -> Slab:
            return analytic.fbp(geometry, grid, sinogram, "hann", cut_off=False)

        # The views that are missing show in how much FBP of the measured ones overshoots.
        probe, gain = (
            np.random.default_rng(0).standard_normal((grid.size, grid.size, 1), np.float32),
            1.0,
        )
        for _ in range(12):
            probe = fbp(problem.matrix.forward(probe / np.float32(slab.norm(probe)[0] or 1)))
            gain = max(slab.norm(probe)[0], 1)

        image = fbp(problem.sinogram).clip(min=0)
        while True:
            misfit = problem.sinogram - problem.matrix.forward(image)
            yield Step(image, problem.relative(misfit))
            slab.combine(1, image, min(1.5 / gain, 1), fbp(misfit), (0, np.inf), out=image)
            self._regularise(image)

    def _regularise(self, image: Slab) -> None:
        pass


@dataclass(frozen=True, kw_only=True)
class IRRTV(IRR):
    """`irr`, with descent steps on the total variation of each image.

    A descent step is x -= step (max|x| / max|d|) d, with d the gradient of TV.
    """

    name: ClassVar[str] = "irr-tv"
    tv_steps: int = parameter(5, "Descent steps on each image.", at_least=0, at_most=10_000)
    step: float = parameter(
        0.003, "A descent step, as a share of the largest pixel.", at_least=0, at_most=1
    )

    def _regularise(self, image: Slab) -> None:
        for _ in range(self.tv_steps):
            largest = slab.peak(image)
            descend(image, tv_direction(image, largest), self.step * largest)

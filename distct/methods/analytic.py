"""Methods that invert the Radon transform in one pass."""

from dataclasses import dataclass
from typing import ClassVar

from distct.methods.base import Footprint, Method
from distct.methods.problem import Problem, Solution
from distct.operators import analytic
from distct.operators.filters import FilterName
from distct.operators.setup import Setup
from distct.parameters import parameter


@dataclass(frozen=True, kw_only=True)
class FBP(Method):
    """Filtered back projection: the fastest, and right when the views are many and clean.

    x = sum over views of (1 / depth^2) (h * (w cos(fan angle) y)), with h the ramp filter and
    w the share of the turn that each ray stands for. A short fan scan takes w from Parker (Med.
    Phys. 9, 1982).
    """

    name: ClassVar[str] = "fbp"
    serves_cones: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(1.1, 2)
    filter: FilterName = parameter("ramp", "The ramp's window, from the sharpest to the smoothest.")

    def check(self, setup: Setup) -> None:
        setup.geometry.require_turning(self.name)

    def solve(self, problem: Problem) -> Solution:
        image = problem.operator.filtered_back_projection(problem.sinogram, self.filter)
        return Solution.analytic(image)


@dataclass(frozen=True, kw_only=True)
class FDK(FBP):
    """FBP for a cone (Feldkamp, Davis and Kress). Either name serves any beam that turns.

    Each ray is also weighed by the cosine of its angle to the source's plane, and is smeared back
    along its own slope. It is exact in that plane alone. The source is JOSA A 1, 1984.
    """

    name: ClassVar[str] = "fdk"


@dataclass(frozen=True, kw_only=True)
class Direct(Method):
    """Direct integration of the inverse Radon transform: FBP's image, with no Fourier transform.

    x = 1/(4 pi^2) sum over views of (R/Y) sum over p of sqrt(1 + p^2/R^2) dy / (p' - p), where
    Y is a pixel's depth from the source and p' the place that it projects to. R is the distance
    from source to axis, and p a ray's place at the axis. From Trinca and Zhong, whose constant is
    four times too large.
    """

    name: ClassVar[str] = "direct"
    needs_orbit: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(1.2, 4.6)

    def solve(self, problem: Problem) -> Solution:
        geometry, grid = problem.setup.geometry.require_orbit(self.name), problem.setup.grid
        return Solution.analytic(analytic.direct(geometry, grid, problem.sinogram))

"""Least squares with a total-variation penalty."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from distct.errors import InputError
from distct.methods import tv_solvers
from distct.methods.base import Problem
from distct.methods.loop import Iterative, Step, iterations_parameter
from distct.methods.parameters import parameter
from distct.methods.simultaneous import SART
from distct.operators import slab
from distct.operators.noise import roughness
from distct.operators.slab import PerLane


@dataclass(frozen=True, kw_only=True)
class TV(Iterative):
    """Total-variation regularisation: the sharpest images of parts made of a few materials.

    Minimise |Ax - y|^2 / 2 + alpha sum huber(|grad x|), with x from `lower` to `upper`.
    huber(t) is t^2 / (2 tau) below tau, and t - tau / 2 above.
    """

    name: ClassVar[str] = "tv"
    alpha: float | None = parameter(
        None, "The penalty's weight; none: from each slice's noise.", at_least=0
    )
    solver: Literal["gpbb", "upn", "upn0"] = parameter("upn", "How to minimise.")
    iterations: int = iterations_parameter(1000, "The most steps to take.")
    tau: float | None = parameter(None, "In units of mu; none: 1e-4 of the largest value.", above=0)
    tolerance: float = parameter(1e-4, "Stop when the steps have shrunk to this share.", at_least=0)
    lower: float | None = parameter(0.0, "The least value of a pixel.")
    upper: float | None = parameter(None, "The greatest value of a pixel.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bounds[0] >= self.bounds[1]:
            raise InputError(f"upper of tv ({self.upper}) must be above lower ({self.lower}).")

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, ones = problem.matrix, np.ones(problem.width)
        start = SART(iterations=5).solve(problem).image.clip(*self.bounds)
        objective = tv_solvers.Objective(
            problem,
            alpha=rule_of_thumb(problem) if self.alpha is None else self.alpha * ones,
            tau=1e-4 * slab.peak(start) if self.tau is None else self.tau * ones,
            bounds=self.bounds,
            data_curvature=float(matrix.adjoint(matrix.row_sums()).max()) or 1.0,
            live=problem.signal > 0,
        )
        point = objective.at(start)
        yield Step(start, problem.relative(point.misfit))
        if self.solver == "gpbb":
            progress = tv_solvers.gpbb(objective, point)
        else:
            progress = tv_solvers.upn(objective, point, strongly_convex=self.solver == "upn")
        first = None
        for point, gradient_map in progress:
            first = gradient_map if first is None else first
            objective.live[gradient_map <= self.tolerance * first] = False
            yield Step(point.x, problem.relative(point.misfit), ~objective.live)


def rule_of_thumb(problem: Problem) -> PerLane:
    """A weight about as large as the noise's back projection, which the penalty must hold back."""
    # No model fits real data better than a few parts in a thousand, however quiet they are.
    noise = np.hypot(roughness(problem.sinogram), 0.002 * slab.peak(problem.sinogram))
    setup = problem.setup
    rays_a_pixel = setup.geometry.views * setup.grid.pixel_size / setup.geometry.ray_spacing
    entry = float(problem.matrix.row_sums().max()) / setup.grid.size
    return noise * entry * np.sqrt(rays_a_pixel)

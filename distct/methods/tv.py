"""Least squares with a total-variation penalty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.methods import gradient_solvers
from distct.methods.base import Choice, Footprint, Method, Trials
from distct.methods.cross_validation import search_alpha
from distct.methods.loop import Iterative, Step, iterations_parameter
from distct.methods.primal_dual import Objective, primal_dual
from distct.methods.problem import Problem, Solution
from distct.methods.simultaneous import SART
from distct.operators.factory import operator_class
from distct.operators.packed import PerLane
from distct.operators.tables import Recipe, Setup
from distct.parameters import parameter
from distct.penalties.total_variation import NEARLY_PLAIN, HuberTV


@dataclass(frozen=True, kw_only=True)
class TV(Iterative):
    """Total-variation regularisation: the sharpest images of parts made of a few materials.

    Minimise |Ax - y|^2 / 2 + alpha sum huber(|grad x|), with x from `lower` to `upper`.
    huber(t) is t^2 / (2 tau) below tau, and t - tau / 2 above.
    """

    name: ClassVar[str] = "tv"
    serves_cones: ClassVar[bool] = True
    alpha: float | Literal["auto"] = parameter(
        "auto", "The penalty's weight; auto: the one that best predicts held-out views.", at_least=0
    )
    solver: Literal["pdhg", "gpbb", "upn", "upn0"] = parameter("pdhg", "How to minimise.")
    iterations: int = iterations_parameter(1000, "The most steps to take.")
    tau: float | None = parameter(None, "In units of mu; none: 1e-4 of the image's scale.", above=0)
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

    @property
    def footprint(self) -> Footprint:  # type: ignore[override]
        return Footprint(7.2, 4.2) if self.solver == "pdhg" else Footprint(14.2, 8.2)

    @property
    def alpha_setting(self) -> float | str:
        return self.alpha

    def choose(self, setup: Setup, sample: NDArray[np.float32], trials: Trials) -> Choice:
        objective = Objective(HuberTV(self.tau or 0.0), bounds=self.bounds)
        return search_alpha(self.name, objective, setup, sample, trials)

    def carrying_out(self, choice: Choice) -> Method:
        return replace(self, alpha=choice.alpha or 0.0)

    def recipes(self, setup: Setup) -> tuple[Recipe[Any], ...]:
        operator = operator_class(setup.geometry)
        return (operator.preconditioner_recipes if self.solver == "pdhg" else operator.recipes)(
            setup
        )

    def passes(self, setup: Setup) -> float:
        return 1.4 * min(self.iterations, 300 if self.solver == "pdhg" else np.inf)

    def solve(self, problem: Problem) -> Solution:
        solution = super().solve(problem)
        solution.image.clip(*self.bounds, out=solution.image)
        return solution

    def steps(self, problem: Problem) -> Iterator[Step]:
        alpha = problem.alpha_or(self.alpha)
        if self.solver != "pdhg":
            return self._gradient_steps(problem, alpha)
        tau = self.tau or NEARLY_PLAIN * problem.operator.partition.max(problem.typical_mu)
        return primal_dual(
            problem, Objective(HuberTV(tau), bounds=self.bounds), alpha, self.tolerance
        )

    def _gradient_steps(self, problem: Problem, alpha: PerLane) -> Iterator[Step]:
        curvature = problem.peak(problem.matrix.adjoint(problem.matrix.row_sums()))
        start = SART(iterations=5).solve(problem).image.clip(*self.bounds)
        objective = gradient_solvers.SmoothObjective(
            problem,
            alpha=alpha,
            penalty=HuberTV(self.tau or NEARLY_PLAIN * problem.peak(start)),
            bounds=self.bounds,
            data_curvature=np.where(curvature > 0, curvature, 1),
            live=problem.signal > 0,
        )
        point = objective.at(start)
        yield Step(start, problem.relative(point.misfit))
        if self.solver == "gpbb":
            progress = gradient_solvers.gpbb(objective, point)
        else:
            progress = gradient_solvers.upn(objective, point, strongly_convex=self.solver == "upn")
        first = None
        for point, gradient_map in progress:
            first = gradient_map if first is None else first
            objective.live[gradient_map <= self.tolerance * first] = False
            yield Step(point.x, problem.relative(point.misfit), ~objective.live)

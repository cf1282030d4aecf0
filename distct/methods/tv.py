"""Least squares with a total-variation penalty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.methods.base import Choice, Footprint, Method, Trials
from distct.methods.cross_validation import search_alpha
from distct.methods.loop import PASSES_PER_STEP, Penalised, iterations_parameter, passes_of
from distct.methods.problem import Problem, SolverState, Step
from distct.methods.simultaneous import SART
from distct.methods.solvers import gradient
from distct.methods.solvers.primal_dual import Objective, primal_dual
from distct.operators.cache import CacheSpecs
from distct.operators.factory import operator_class
from distct.operators.packed import PerLane
from distct.operators.setup import Setup
from distct.parameters import parameter
from distct.penalties.total_variation import NEARLY_PLAIN, HuberTV

_START_SWEEPS = 5  # of sart, whose image the gradient solvers start from
_USUAL_STEPS = 300  # of the primal-dual solver, for the plan


@dataclass(frozen=True, kw_only=True)
class TV(Penalised):
    """Total-variation regularisation: the sharpest images of parts made of a few materials.

    Minimise |Ax - y|^2 / 2 + alpha sum huber(|grad x|), with x from `lower` to `upper`.
    huber(t) is t^2 / (2 tau) below tau, and t - tau / 2 above.
    """

    name: ClassVar[str] = "tv"
    serves_cones: ClassVar[bool] = True
    alpha: float | Literal["auto"] = parameter(
        "auto", "The penalty's factor; auto: the one that best predicts held-out views.", at_least=0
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
        lower = -np.inf if self.lower is None else self.lower
        return lower, np.inf if self.upper is None else self.upper

    @property
    def footprint(self) -> Footprint:  # type: ignore[override]
        return Footprint(7.2, 4.2) if self.solver == "pdhg" else Footprint(14.2, 8.2)

    @property
    def cone_footprint(self) -> Footprint:
        """The image, its extrapolation, four duals of half the size, and the local weights."""
        return Footprint(4.25, 4.2) if self.solver == "pdhg" else self.footprint

    def choose(self, setup: Setup, sample: NDArray[np.float32], trials: Trials) -> Choice:
        objective = Objective(HuberTV(self.tau or 0.0), bounds=self.bounds)
        return search_alpha(self.name, objective, setup, sample, trials)

    def with_choice(self, choice: Choice) -> Method:
        return replace(self, alpha=choice.alpha or 0.0)

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        if self.solver != "pdhg":
            return super().cache_specs(setup)
        return operator_class(setup).preconditioner_specs(setup)

    def passes(self, setup: Setup) -> float:
        if self.solver != "pdhg":
            return PASSES_PER_STEP * self.iterations
        return passes_of(setup, min(self.iterations, _USUAL_STEPS))

    def steps(self, problem: Problem) -> Iterator[Step]:
        alpha = problem.alpha_per_lane(self.alpha)
        if self.solver != "pdhg":
            return self._gradient_steps(problem, alpha)
        tau = self.tau or NEARLY_PLAIN * problem.operator.partition.max(problem.typical_mu)
        objective = Objective(HuberTV(tau), bounds=self.bounds)
        return primal_dual(problem, objective, alpha, self.tolerance)

    def _gradient_steps(self, problem: Problem, alpha: PerLane) -> Iterator[Step]:
        curvature = problem.peak(problem.matrix.adjoint(problem.matrix.row_sums()))
        unwatched = replace(problem, watch=None, checkpoints=None)
        start = SART(iterations=_START_SWEEPS).solve(unwatched).image
        start.clip(*self.bounds, out=start)
        objective = gradient.SmoothObjective(
            problem,
            alpha=alpha,
            penalty=HuberTV(self.tau or NEARLY_PLAIN * problem.peak(start)),
            bounds=self.bounds,
            data_curvature=np.where(curvature > 0, curvature, 1),
            live=problem.data_norm > 0,
        )
        # A checkpoint holds the image alone, so the solver starts its search afresh from there.
        first, residual = np.full(problem.width, np.nan), problem.matrix.forward(start)
        residual -= problem.data
        state = SolverState([start], [residual], [first])
        yield Step(start, problem.relative_norm(residual), state=state)
        point = objective.at(start, residual)
        del start, residual, state
        if self.solver == "gpbb":
            progress = gradient.gpbb(objective, point)
        else:
            progress = gradient.upn(objective, point, strongly_convex=self.solver == "upn")
        for point, gradient_map in progress:
            first = np.where(np.isnan(first), gradient_map, first)
            objective.live[gradient_map <= self.tolerance * first] = False
            state = SolverState([point.x], [point.residual], [first])
            yield Step(point.x, problem.relative_norm(point.residual), ~objective.live, state=state)

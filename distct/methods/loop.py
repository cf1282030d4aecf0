"""The one iteration loop: it owns the history, the stopping and the check for NaN."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import ConeBeam
from distct.methods.base import Method, Problem, Solution, Stop
from distct.methods.parameters import parameter
from distct.operators.matrix import MatrixRecipe
from distct.operators.slab import PerLane, Slab
from distct.operators.tables import Recipe, Setup

MAX_ITERATIONS = 1_000_000


def iterations_parameter(default: int, meaning: str = "Passes over the views.") -> Any:
    return parameter(default, meaning, at_least=0, at_most=MAX_ITERATIONS)


@dataclass(frozen=True)
class Step:
    """A method's state at a checkpoint. The image may be changed in place afterwards."""

    image: Slab
    residual: PerLane
    finished: NDArray[np.bool_] | bool = False
    reason: Stop | NDArray[np.integer] = Stop.CONVERGED


@dataclass(frozen=True, kw_only=True)
class Iterative(Method):
    """A method that supplies `steps`, and usually has a field `iterations`."""

    @abstractmethod
    def steps(self, problem: Problem) -> Iterator[Step]:
        """The start, then the state at each further checkpoint, for as long as asked."""

    @property
    def iterates(self) -> bool:
        return True

    def recipes(self, setup: Setup) -> tuple[Recipe[Any], ...]:
        return () if isinstance(setup.geometry, ConeBeam) else (MatrixRecipe(setup),)

    def checkpoints(self, setup: Setup) -> NDArray[np.int64]:
        return np.arange(vars(self)["iterations"] + 1)

    def solve(self, problem: Problem) -> Solution:
        """Take each lane's image at the step where it stops; what it does after is ignored."""
        checkpoints = self.checkpoints(problem.setup)
        image = problem.blank_image()
        residuals = np.full((len(checkpoints), problem.width), np.nan, np.float32)
        iterations = np.zeros(problem.width, np.int64)
        running = problem.signal > 0
        stops = np.where(running, Stop.NOT_DONE, Stop.NO_SIGNAL).astype(np.uint8)
        residuals[0, ~running] = 0

        steps = self.steps(problem)
        for index, iteration in enumerate(checkpoints):
            if not running.any():
                break
            step = next(steps)
            if not np.isfinite(step.residual[running]).all():
                raise InputError(
                    f"{self.name} diverged at iteration {iteration}. Check that the scan holds "
                    "line integrals, or go back to the method's default parameters."
                )
            if problem.watch is not None:
                problem.watch(index, step.image)
            residuals[index, running] = step.residual[running]
            ending = running & (step.finished | (iteration == checkpoints[-1]))
            if ending.any():
                np.copyto(image, step.image, where=ending)
                np.copyto(
                    stops,
                    np.where(step.finished, step.reason, Stop.ITERATION_LIMIT),
                    where=ending,
                    casting="unsafe",
                )
                iterations[ending] = iteration
                running &= ~ending
        return Solution(image, residuals, iterations, stops)

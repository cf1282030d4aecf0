"""The one iteration loop: it owns the history, the stopping and the check for NaN."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.methods.base import Method
from distct.methods.problem import Problem, Solution, Stop
from distct.operators.factory import operator_class
from distct.operators.packed import Packed, PerLane
from distct.operators.tables import Recipe, Setup
from distct.parameters import parameter

MAX_ITERATIONS = 1_000_000


def iterations_parameter(default: int, meaning: str = "Passes over the views.") -> Any:
    return parameter(default, meaning, at_least=0, at_most=MAX_ITERATIONS)


@dataclass(frozen=True)
class Step:
    """A method's state at a recorded iteration. The image may be changed in place afterwards."""

    image: Packed
    residual: PerLane
    finished: NDArray[np.bool_] | bool = False
    reason: Stop | NDArray[np.integer] = Stop.CONVERGED


@dataclass(frozen=True, kw_only=True)
class Iterative(Method):
    """A method that supplies `steps`, and has a parameter `iterations`."""

    if TYPE_CHECKING:
        iterations: Any  # Each method declares this field with a default of its own.

    @abstractmethod
    def steps(self, problem: Problem) -> Iterator[Step]:
        """The start, then the state at each further recorded iteration, for as long as asked."""

    @property
    def iterates(self) -> bool:
        return True

    def recipes(self, setup: Setup) -> tuple[Recipe[Any], ...]:
        return operator_class(setup.geometry).recipes(setup)

    def recorded_iterations(self, setup: Setup) -> NDArray[np.int64]:
        return np.arange(self.iterations + 1)

    def solve(self, problem: Problem) -> Solution:
        """Take each lane's image at the step where it stops; what it does after is ignored."""
        recorded = self.recorded_iterations(problem.setup)
        image = problem.operator.blank_image()
        residuals = np.full((len(recorded), problem.width), np.nan, np.float32)
        iterations = np.zeros(problem.width, np.int64)
        running = problem.signal > 0
        stops = np.where(running, Stop.NOT_DONE, Stop.NO_SIGNAL).astype(np.uint8)
        residuals[0, ~running] = 0

        steps = self.steps(problem)
        for index, iteration in enumerate(recorded):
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
            ending = running & (step.finished | (iteration == recorded[-1]))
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

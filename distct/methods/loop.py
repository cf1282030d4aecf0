"""The one iteration loop. It owns the history, the stopping, checkpoints and the check for NaN."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.methods.base import Method
from distct.methods.problem import Problem, Solution, Step, Stop
from distct.operators.cache import CacheSpecs
from distct.operators.factory import operator_class
from distct.operators.setup import Setup
from distct.parameters import parameter

MAX_ITERATIONS = 1_000_000
PASSES_PER_STEP = 1.4  # A penalised step's time over that of its projections, for the plan.


def passes_of(setup: Setup, steps: int) -> float:
    """How long so many primal-dual steps take. In a cone the projections are nearly all of it."""
    return steps * (1 if setup.geometry.crosses_slices else PASSES_PER_STEP)


def iterations_parameter(default: int, meaning: str = "Passes over the views.") -> Any:
    return parameter(default, meaning, at_least=0, at_most=MAX_ITERATIONS)


@dataclass(frozen=True, kw_only=True)
class Iterative(Method):
    """A method that supplies `steps`, and has a parameter `iterations`."""

    iterates: ClassVar[bool] = True
    if TYPE_CHECKING:
        iterations: Any  # Each method declares this field with a default of its own.

    @abstractmethod
    def steps(self, problem: Problem) -> Iterator[Step]:
        """The start, then the state at each further recorded iteration, for as long as asked."""

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        return operator_class(setup).cache_specs(setup)

    def recorded_iterations(self, setup: Setup) -> NDArray[np.int64]:
        return np.arange(self.iterations + 1)

    def solve(self, problem: Problem) -> Solution:
        """Take each lane's image at the step where it stops; what it does after is ignored."""
        recorded = self.recorded_iterations(problem.setup)
        residuals = np.full((len(recorded), problem.width), np.nan, np.float32)
        iterations = np.zeros(problem.width, np.int64)
        running = problem.data_norm > 0
        stops = np.where(running, Stop.NOT_DONE, Stop.NO_SIGNAL).astype(np.uint8)
        residuals[0, ~running] = 0

        image = None
        for index, step in self._steps_from_checkpoint(problem, residuals) if running.any() else ():
            if not np.isfinite(step.residual[running]).all():
                raise InputError(
                    f"{self.name} diverged at iteration {recorded[index]}. Check that the scan "
                    "holds line integrals, or go back to the method's default parameters."
                )
            if problem.watch is not None:
                problem.watch(index, step)
            residuals[index, running] = step.residual[running]
            ending = running & (step.finished | (index == len(recorded) - 1))
            reasons = np.where(step.finished, step.reason, Stop.ITERATION_LIMIT)
            np.copyto(stops, reasons, where=ending, casting="unsafe")
            iterations[ending] = recorded[index]
            running &= ~ending
            if ending.all():
                image = step.image
            elif ending.any():
                image = problem.operator.blank_image() if image is None else image
                np.copyto(image, step.image, where=ending)
            if not running.any():
                if step.finish is not None and image is not None:
                    step.finish(image)
                break
            del step
        image = problem.operator.blank_image() if image is None else image
        return Solution(image, residuals, iterations, stops)

    def _steps_from_checkpoint(
        self, problem: Problem, residuals: NDArray[np.float32]
    ) -> Iterator[tuple[int, Step]]:
        """Each step with its number. After a restored checkpoint, the first is the one after it."""
        steps, checkpoints = self.steps(problem), problem.checkpoints
        step = next(steps)
        first = checkpoints.restore(step.state.plus(residuals)) if checkpoints else 0
        if not first:
            yield 0, step
        del step  # A solver frees its old arrays as it goes, so they must not be held here.
        for index in itertools.count(first + 1):
            yield index, (step := next(steps))
            if checkpoints:
                checkpoints.offer(index, step.state.plus(residuals))
            del step


@dataclass(frozen=True, kw_only=True)
class Penalised(Iterative):
    """A method that minimises a data term plus `alpha` times a penalty, within `bounds`."""

    if TYPE_CHECKING:
        alpha: Any

    @property
    def alpha_setting(self) -> Any:
        return self.alpha

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def solve(self, problem: Problem) -> Solution:
        solution = super().solve(problem)
        solution.image.clip(*self.bounds, out=solution.image)
        return solution

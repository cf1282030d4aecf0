"""The primal-dual hybrid gradient method (Chambolle and Pock, J. Math. Imaging Vis. 40, 2011).

It minimises f(Ax - y) + alpha R(x), for any data term f and fused penalty R. The data term's dual
variables are preconditioned by a ramp filter, so that a step fits the data much as an FBP would. A
hundred such steps do the work of a thousand plain ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from distct.methods.data_terms import DataTerm, LeastSquares
from distct.methods.problem import Problem, SolverState, Step
from distct.methods.restoring import Boldness, FlawRestoration
from distct.methods.solvers.active_set import ActiveSet, WholeImage
from distct.methods.trimming import trim_specks
from distct.operators import packed
from distct.operators.matrix import clear_air
from distct.operators.packed import Packed, PerLane
from distct.operators.preconditioner import add_filtered
from distct.penalties import FusedPenalty, StepSettings

# The primal step size goes as 1 / sqrt(alpha / (curvature mu)), with that ratio held in this range.
_RELATIVE_ALPHA_RANGE = (1e-4, 1e3)
# The stopping rule divides by the image's norm. For a slice of air, the pixels count as at least
# this share of alpha / curvature.
_FAINTEST_IMAGE = 0.1
# The iterations at which a cone's end slices are extrapolated. Later, that would undo their fit.
_EXTRAPOLATE_AT = (4, 8, 12)
# Flaws are sought so many times, once a step changes the image by less than this share.
_SEARCHES, _SETTLED = 2, 0.015


@dataclass(frozen=True)
class StepSchedule:
    """The defaults were the quickest for penalties within slices.

    Attributes:
        warm_up_steps: These first steps are neither reweighted nor over-relaxed, since the image
            has no edges yet, and over-relaxation would make the start's error ring.
        relaxation: The over-relaxation of the later steps. Anything below 2 converges.
        search_interval: The steps between searches for flaws.
        first_search: How many such intervals pass before the first search.
        step_ratio: Multiplies the primal step size, and divides the dual ones.
        settles: Whether a cone's start is so good that only an `ActiveSet` needs work.
    """

    warm_up_steps: int = 14
    relaxation: float = 1.8
    search_interval: int = 10
    first_search: int = 3
    step_ratio: float = 0.05
    settles: bool = False

    @property
    def least_steps(self) -> int:
        """Those that a solver takes if it searches for flaws."""
        return self.search_interval * (self.first_search + _SEARCHES)

    def searches_before(self, iteration: int) -> int:
        """How many a solver has made by then, if each was due at once."""
        return min(max(iteration // self.search_interval - self.first_search + 1, 0), _SEARCHES)


@dataclass(frozen=True)
class Objective:
    """What is minimised, but for alpha, and the settings that suit it.

    Attributes:
        bounds: The least and the greatest value of a pixel.
        restoration: How readily the local weight is lowered where the residual shows a flaw.
        spans_slices: Whether the penalty does, and so the search for flaws may.
        starts_coarse: Whether it serves a coarser grid too, at the same alpha.
        skips_air: Whether the voxels that the views see through may be left out.
        pins_air: Whether a cone's penalty leaves them out too.
    """

    penalty: FusedPenalty
    data_term: DataTerm = field(default_factory=LeastSquares)
    bounds: tuple[float, float] = (0.0, np.inf)
    restoration: Boldness | None = None
    spans_slices: bool = False
    starts_coarse: bool = False
    skips_air: bool = False
    pins_air: bool = False
    schedule: StepSchedule = field(default_factory=StepSchedule)


class WarmStart(Protocol):
    def __call__(self, image: Packed, penalty_duals: NDArray[Any], data_duals: Packed, /) -> None:
        """Fill in a solver's arrays, which are given as zeros."""


def primal_dual(
    problem: Problem,
    objective: Objective,
    alpha: PerLane,
    tolerance: float = 0.0,
    start: WarmStart | None = None,
) -> Iterator[Step]:
    """The start, then each step. The image is over-relaxed, so it may be a little out of bounds.

    A lane has finished when a step changes its image by at most the share `tolerance`. With no
    `start`, the image starts at 0.
    """
    operator, schedule = problem.operator, objective.schedule
    partition, curvature = operator.partition, problem.setup.curvature
    boldness = objective.restoration
    relative_alpha = packed.ratio(alpha, curvature * partition.max(problem.typical_mu))
    step = schedule.step_ratio / (curvature * np.sqrt(relative_alpha.clip(*_RELATIVE_ALPHA_RANGE)))
    # Without this floor, a slice that is nearly air would take its noise for edges.
    contrast = np.maximum(problem.typical_mu, alpha / curvature)
    least_energy = (_FAINTEST_IMAGE * problem.setup.grid.size * alpha / curvature) ** 2

    # The data term and the penalty each get half of the dual step that convergence allows.
    data = objective.data_term.dual_step(problem, problem.preconditioner.response / (2 * step))
    image, extrapolated = operator.blank_image(), operator.blank_image()
    voxels = WholeImage(problem, pins_air=objective.pins_air)
    if schedule.settles:
        voxels = ActiveSet(problem, alpha, contrast)
    settings = StepSettings(
        partition, operator.support, alpha, step, contrast, objective.bounds, voxels.active
    )
    penalty = objective.penalty.fused_step(image, settings)
    if start is not None:
        start(image, penalty.duals, data.duals)
        del start
        for array in (image, penalty.duals):
            clear_air(array, operator.support)
        data.warm_start(problem.matrix.forward(image))
        voxels.choose(image)
    error, has_converged = problem.relative_norm(data.residual), np.zeros(problem.width, np.bool_)
    # After the last search, the image needs one more interval to take up what was found.
    intervals_left = np.full(problem.width, _SEARCHES + 1 if boldness else 0)
    iteration, is_first = np.zeros(1, int), True

    def finish(result: Packed) -> None:
        if boldness and boldness.is_wary:
            trim_specks(result, penalty.weight_cut, partition, spans_slices=objective.spans_slices)

    while True:
        state = SolverState(
            [image, penalty.duals, *([penalty.weight_cut] if boldness else [])],
            [data.duals, data.residual, data.gradient, *data.auxiliary],
            [iteration, intervals_left],
        )
        is_done = has_converged & (iteration > 2 * schedule.warm_up_steps) & (intervals_left == 0)
        yield Step(image, error, is_done, state=voxels.with_own(state), finish=finish)
        if is_first:
            voxels.take_up(image, data, extrapolated)
            is_first = False
        is_warm = bool(iteration >= schedule.warm_up_steps)
        relaxation = schedule.relaxation if is_warm else 1.0
        add_filtered(data.duals, data.gradient, relaxation * data.response, partition.pool)
        del state, data.gradient  # This frees a sinogram for the next projection.
        voxels.back_project(data.duals, out=extrapolated)
        sums = penalty.update(image, extrapolated, relaxation, int(iteration[0]), reweights=is_warm)
        data.update(voxels.project(extrapolated), relaxation)
        squared = packed.dot(data.residual, data.residual)
        moved, energy, squared = partition.sum(np.array([*sums, squared]))
        error = packed.ratio(np.sqrt(squared), problem.data_norm)
        change = np.sqrt(packed.ratio(moved, energy + least_energy))
        has_converged = change <= tolerance
        iteration += 1

        # What few rays cross would take long to fill in, and meanwhile drag its neighbours down.
        if objective.spans_slices and not schedule.settles and iteration in _EXTRAPOLATE_AT:
            operator.extrapolate_end_slices(image, problem.sinogram)
        intervals, remainder = divmod(iteration, schedule.search_interval)
        if boldness and remainder == 0 and intervals >= schedule.first_search:
            is_due = (change <= _SETTLED) & (intervals_left > 0)
            intervals_left -= is_due
            if (lanes := is_due & (intervals_left > 0)).any():
                searched = voxels.for_search(image)
                FlawRestoration(searched, objective.spans_slices, boldness).lower_weights(
                    image, data, lanes, penalty.weight_cut, scratch=extrapolated
                )
                del searched
                voxels.review(image, data, penalty.weight_cut, extrapolated)

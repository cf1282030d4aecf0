"""Start a solver from the solution on a grid with half as many pixels a side.

With few views, most steps go to filling in what the views miss, a pixel at a time. On the coarse
grid that takes half as many steps, at a quarter of the cost each. The same alpha serves both
grids, since both the rays and the pixels along an edge are half as many. The slices and the rows
stay as they are, so a shared cone keeps its subdomains. The coarse problem leaves out the
detector's operators, since it gives only a start.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry import Sampling
from distct.methods.base import Passes
from distct.methods.problem import Problem, Step
from distct.methods.solvers.primal_dual import Objective, StepSchedule, WarmStart, primal_dual
from distct.operators import packed
from distct.operators.cache import CacheSpecs
from distct.operators.factory import make_operator, operator_class
from distct.operators.packed import Packed, PerLane
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool


class Ladder(NamedTuple):
    """How a solver climbs from grid to grid.

    Attributes:
        smallest: The pixels a side of the first coarser grid, and of any further one, at the least.
            A coarser grid would lose thin walls, and save little.
        steps: Those on the coarsest grid, and on each between.
        schedules: Those of the coarsest grid, of each between, and of the last.
        tolerance: Multiplies the last grid's, since the low frequencies have converged.
    """

    smallest: tuple[int, int]
    steps: tuple[int, int]
    schedules: tuple[StepSchedule, StepSchedule, StepSchedule]
    tolerance: float


# These were the quickest that still predicted the held-out views of measured scans as well. An
# earlier search for flaws would take the edges that are still sharpening for flaws.
WITHIN_SLICES = Ladder(
    smallest=(96, 96),
    steps=(60, 32),
    schedules=(
        StepSchedule(step_ratio=0.1),
        StepSchedule(warm_up_steps=0, step_ratio=0.1),
        StepSchedule(warm_up_steps=0, search_interval=8, first_search=2, step_ratio=0.07),
    ),
    tolerance=2.5,
)
_SETTLING = StepSchedule(0, relaxation=1.7, search_interval=8, first_search=1, settles=True)
ACROSS_SLICES = Ladder(
    smallest=(96, 48),
    steps=(32, 12),
    schedules=(StepSchedule(6, relaxation=1.7, step_ratio=0.1), _SETTLING, _SETTLING),
    tolerance=10,
)


# What few views see fills in slowly, and sets the grey level. On small grids, many steps are cheap.
PAST_DETECTOR = Ladder(
    smallest=(12, 12),
    steps=(200, 60),
    schedules=(
        StepSchedule(6, relaxation=1.7, step_ratio=0.15),
        replace(_SETTLING, step_ratio=0.1),
        replace(_SETTLING, first_search=2),
    ),
    tolerance=10,
)
# Measured on castings and on a pepper: to begin on a grid, and to search and review once.
_PASSES_TO_BEGIN, _PASSES_TO_SEARCH = np.array([1.1, 2.5]), np.array([0.9, 2.5])


def ladder_of(setup: Setup, objective: Objective) -> Ladder:
    if not objective.spans_slices:
        return WITHIN_SLICES
    return PAST_DETECTOR if setup.is_past_detector else ACROSS_SLICES


def coarser_setups(setup: Setup, objective: Objective) -> list[Setup]:
    """Those to start from, from fine to coarse. Under "area", readings scale with the columns."""
    if not objective.starts_coarse or setup.model == "area":
        return []
    setups, smallest = list[Setup](), ladder_of(setup, objective).smallest
    while True:
        grid, columns = setup.grid.coarser(), setup.geometry.columns // 2
        if min(grid.size, columns) < smallest[bool(setups)]:
            return setups
        geometry = setup.geometry.with_columns(Sampling(0.5, 2, columns))
        setups.append(setup := replace(setup, geometry=geometry, grid=grid))


def specs_of_all_grids(setup: Setup, objective: Objective) -> CacheSpecs:
    """The cache entries of every grid, from the coarsest on."""
    setups = *reversed(coarser_setups(setup, objective)), setup
    return tuple(spec for one in setups for spec in operator_class(one).preconditioner_specs(one))


def passes_from_coarse(setup: Setup, objective: Objective, iteration: int) -> Passes:
    """Those that a cone takes to reach that iteration on its own grid."""
    ladder = ladder_of(setup, objective)
    *between, coarsest = (
        (one.grid.size / setup.grid.size) ** 2 for one in coarser_setups(setup, objective)
    )
    passes = np.array([ladder.steps[0] * coarsest, ladder.steps[1] * sum(between) + iteration])
    passes += _PASSES_TO_BEGIN * (1 + sum(between))
    return Passes(*passes + _PASSES_TO_SEARCH * ladder.schedules[-1].searches_before(iteration))


def coarse_to_fine(
    problem: Problem, objective: Objective, alpha: PerLane, tolerance: float = 0.0
) -> Iterator[Step]:
    """As `primal_dual`. If the objective `skips_air`, the air is left out too."""
    start, ladder = None, ladder_of(problem.setup, objective)
    if setups := coarser_setups(problem.setup, objective):
        start = _start(problem, setups, objective, alpha)
        objective = replace(objective, schedule=ladder.schedules[-1])
        tolerance *= ladder.tolerance
    problem = problem.without_air() if objective.skips_air else problem
    return primal_dual(problem, objective, alpha, tolerance, start)


def _start(
    problem: Problem, setups: list[Setup], objective: Objective, alpha: PerLane
) -> WarmStart:
    """The solution on the first of those setups, which itself starts from the others."""
    fine, weights = problem.operator, problem.ray_weights
    ladder = ladder_of(problem.setup, objective)
    if weights is not None and weights.shape[-2] > 1:
        weights = np.minimum(*_pairs(weights))
    left, right = _pairs(problem.sinogram)
    sinogram = np.add(left, right, out=packed.zeros(*left.shape))
    sinogram /= 2
    coarse = Problem(
        make_operator(setups[0], fine.block, fine.cache, fine.shared), sinogram, weights
    )
    objective = replace(objective, penalty=objective.penalty.coarser(), restoration=None)
    start = _start(coarse, setups[1:], objective, alpha) if setups[1:] else None
    objective = replace(objective, schedule=ladder.schedules[start is not None])
    steps = primal_dual(coarse.without_air(), objective, alpha, start=start)
    count = ladder.steps[start is not None]
    del start
    state = next(islice(steps, count, None)).state
    return _Enlarged(state.images[0], state.images[1], state.sinograms[0], fine.partition.pool)


def _pairs(sinogram: Packed) -> tuple[Packed, Packed]:
    return sinogram[..., :-1:2, :], sinogram[..., 1::2, :]


class _Enlarged(NamedTuple):
    """A coarse solver's arrays, as a `WarmStart` over the same extent."""

    image: Packed
    penalty_duals: NDArray[Any]
    data_duals: Packed
    pool: ThreadPool

    def __call__(self, image: Packed, penalty_duals: NDArray[Any], data_duals: Packed, /) -> None:
        size, coarse_size = image.shape[-2], self.image.shape[-2]
        nearest, places = np.arange(size) * coarse_size // size, _places(coarse_size, size)

        def enlarge(group: tuple[int, ...]) -> None:
            if not self.image[group].any():
                return
            kernels.smoothing.enlarge(self.image[group], coarse_size, *places, image[group])
            # A stack's lanes must not affect each other. A cone's air needs no duals.
            y, x = (packed.any_lane(image[group] > 0) if group else np.ones((size, size))).nonzero()
            penalty_duals[group][y, x] = self.penalty_duals[group][nearest[y], nearest[x]]

        self.pool.map(enlarge, list(np.ndindex(image.shape[:-3])))
        lower, shares = _places(self.data_duals.shape[-2], data_duals.shape[-2])

        def widen(coarse_views: Packed, views: Packed) -> None:
            for coarse, view in zip(coarse_views, views, strict=True):
                np.multiply(np.diff(coarse, axis=-2).take(lower, -2), shares[:, None], out=view)
                view += coarse.take(lower, -2)

        self.pool.in_parts(widen, self.data_duals, data_duals)


def _places(count: int, length: int) -> tuple[NDArray[np.int64], Packed]:
    """Where each of `length` cells lies among `count` cells: past which, and by what share."""
    places = ((np.arange(length) + 0.5) * count / length - 0.5).clip(0, count - 1)
    lower = places.astype(np.int64).clip(max=count - 2)
    return lower, (places - lower).astype(np.float32)

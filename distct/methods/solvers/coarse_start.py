"""Start a stack's solver from the solution on a grid of half the size.

With few views, most steps go to filling in what the views miss, a pixel at a time. On the coarse
grid that takes half as many steps, at a quarter of the cost each. The same alpha serves both
grids, since both the rays and the pixels along an edge are half as many. The coarse problem
leaves out the detector's operators, since it gives only a start.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.geometry import Grid, Sampling
from distct.methods.problem import Problem, Step
from distct.methods.solvers.primal_dual import Objective, StepSchedule, WarmStart, primal_dual
from distct.operators.cache import CacheSpecs
from distct.operators.factory import make_operator, operator_class
from distct.operators.packed import Packed, PerLane
from distct.operators.setup import Setup

_SMALLEST = 96  # pixels a side. A coarser grid would lose thin walls, and save little.
# These were the quickest that still predicted the held-out views of measured scans as well.
_FIRST_STEPS, _FURTHER_STEPS = 60, 32  # on the coarsest grid, and on each between
_COARSEST_SCHEDULE = StepSchedule(step_ratio=0.1)
_FURTHER_SCHEDULE = replace(_COARSEST_SCHEDULE, warm_up_steps=0)
# An earlier search for flaws would take the edges that are still sharpening for flaws.
_LAST_SCHEDULE = StepSchedule(warm_up_steps=0, search_interval=8, first_search=2, step_ratio=0.07)
_LAST_TOLERANCE = 2.5  # Multiplies the tolerance, since the low frequencies have converged.


def coarser_setup(setup: Setup, objective: Objective) -> Setup | None:
    """The setup to start from, if there is one. Under "area", readings scale with the columns."""
    size, columns = ceil_div(setup.grid.size, 2), setup.geometry.columns // 2
    suits = objective.starts_coarse and not setup.joins_slices and setup.model != "area"
    if not suits or min(size, columns) < _SMALLEST:
        return None
    geometry = setup.geometry.with_columns(Sampling(0.5, 2, columns))
    return replace(setup, geometry=geometry, grid=Grid(size, setup.grid.width / size))


def specs_of_all_grids(setup: Setup, objective: Objective) -> CacheSpecs:
    """The cache entries of every grid, from the coarsest on."""
    coarse, own = (
        coarser_setup(setup, objective),
        operator_class(setup).preconditioner_specs(setup),
    )
    return own if coarse is None else (*specs_of_all_grids(coarse, objective), *own)


def coarse_to_fine(
    problem: Problem, objective: Objective, alpha: PerLane, tolerance: float = 0.0
) -> Iterator[Step]:
    """As `primal_dual`. If the objective `starts_coarse`, the air is left out too."""
    if not objective.starts_coarse:
        return primal_dual(problem, objective, alpha, tolerance)
    if (start := _start(problem, objective, alpha)) is not None:
        objective = replace(objective, schedule=_LAST_SCHEDULE)
        tolerance *= _LAST_TOLERANCE
    return primal_dual(problem.without_air(), objective, alpha, tolerance, start)


def _start(problem: Problem, objective: Objective, alpha: PerLane) -> WarmStart | None:
    """The solution on the next coarser grid, upsampled to this problem's."""
    if (setup := coarser_setup(problem.setup, objective)) is None:
        return None
    fine, weights = problem.operator, problem.ray_weights
    if weights is not None and weights.shape[1] > 1:
        weights = np.minimum(*_pairs(weights))
    left, right = _pairs(problem.sinogram)
    operator = make_operator(setup, fine.block, fine.cache, fine.shared)
    coarse = Problem(operator, (left + right) / np.float32(2), weights)
    start = _start(coarse, objective, alpha)
    schedule = _FURTHER_SCHEDULE if start else _COARSEST_SCHEDULE
    objective = replace(objective, restoration=None, schedule=schedule)
    steps = primal_dual(coarse.without_air(), objective, alpha, start=start)
    state = next(islice(steps, _FURTHER_STEPS if start else _FIRST_STEPS, None)).state
    (image, penalty_duals), data_duals = state.images, state.sinograms[0]
    size = problem.setup.grid.size
    nearest = np.arange(size) * len(image) // size
    return WarmStart(
        _upsampled(_upsampled(image, 1, size), 0, size),
        penalty_duals.take(nearest, 1).take(nearest, 0),
        _upsampled(data_duals, 1, problem.setup.geometry.columns),
    )


def _pairs(sinogram: Packed) -> tuple[Packed, Packed]:
    return sinogram[:, :-1:2], sinogram[:, 1::2]


def _upsampled(values: NDArray[Any], axis: int, length: int) -> Packed:
    """Interpolated linearly along that axis, over the same extent."""
    count = values.shape[axis]
    places = ((np.arange(length) + 0.5) * count / length - 0.5).clip(0, count - 1)
    lower = places.astype(int).clip(max=count - 2)
    shares = (places - lower).astype(np.float32).reshape(-1, *[1] * (values.ndim - axis - 1))
    upsampled = np.diff(values, axis=axis).take(lower, axis)
    upsampled *= shares
    upsampled += values.take(lower, axis)
    return upsampled

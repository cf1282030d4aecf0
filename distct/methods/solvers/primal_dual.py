"""The primal-dual hybrid gradient method (Chambolle and Pock, J. Math. Imaging Vis. 40, 2011).

It minimises (Ax - y)' W (Ax - y) / 2 + alpha R(x), for any fused penalty R. The duals of the data
term take their steps through a ramp filter, so that a step fits the data much as an FBP would. A
hundred such steps do the work of a thousand plain ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.methods.base import Footprint
from distct.methods.problem import Problem, State, Step
from distct.methods.ray_noise import ray_variances
from distct.methods.restoring import FlawSearch
from distct.operators import packed
from distct.operators.matrix import clear_air
from distct.operators.packed import Packed, PerLane
from distct.operators.preconditioner import add_filtered
from distct.operators.tables import Setup
from distct.penalties import FusedPenalty

# The pace's balance follows the penalty's strength over the data's, but only within this range.
_STIFFNESS_RANGE = (1e-4, 1e3)
# A slice of air has no image to measure its change by. It takes this share of alpha's scale.
_FAINTEST_IMAGE = 0.1
# What is put down to a noisy ray's own variance takes this share of the step that it could alone.
_ABSORBING = 0.2
_GUESSING_STEPS = (4, 8, 12)  # Later, a guess would undo more of what the data have settled.
# Flaws are sought only once a step changes the image by less than this share.
# After so many searches, the image needs one more interval to take up what they found.
_SETTLED, _SEARCHES = 0.015, 2
# The image, the image ahead, four duals of half the size, and the relief.
CONE_FOOTPRINT = Footprint(4.25, 4.2)
_PASSES_A_STEP = 1.4  # in a stack, whose projections are quick beside the rest of a step


def passes_of(setup: Setup, steps: int) -> float:
    """How long so many steps take, in forward and back projections."""
    return steps * (1 if setup.geometry.crosses_slices else _PASSES_A_STEP)


@dataclass(frozen=True)
class Pace:
    """How the steps go. The defaults were the quickest for penalties within slices.

    Attributes:
        plain_steps: At first the image has no edges, and over-relaxation would keep the start's
            error ringing. So this many steps are neither reweighted nor over-relaxed.
        relaxation: That of the later steps. The method converges for anything below 2.
        interval: The steps between searches for flaws.
        first_interval: How many intervals pass before the first search.
        balance: The image's step over the duals'.
    """

    plain_steps: int = 14
    relaxation: float = 1.8
    interval: int = 10
    first_interval: int = 3
    balance: float = 0.05


@dataclass(frozen=True)
class Objective:
    """What is minimised, but for the penalty's weight.

    Attributes:
        penalty: R.
        coupling: W weighs the misfit at frequency f by 1 / (1 + 4 coupling sin^2(pi f)).
        bounds: The least and the greatest value of a pixel.
        weighs_rays: Whether W also trusts a ray less for being noisier than the usual one.
        restores_flaws: Whether the penalty is relieved where the misfit shows a small flaw.
        spans_slices: Whether the penalty does, and so the search for flaws may.
        starts_coarse: Whether it serves a coarser grid too, at the same alpha.
        pace: What suits this penalty.
    """

    penalty: FusedPenalty
    coupling: float = 0.0
    bounds: tuple[float, float] = (0.0, np.inf)
    weighs_rays: bool = False
    restores_flaws: bool = False
    spans_slices: bool = False
    starts_coarse: bool = False
    pace: Pace = field(default_factory=Pace)


class Start(NamedTuple):
    """An estimate of the solution and of its dual variables."""

    image: Packed
    penalty_duals: NDArray[Any]
    data_duals: Packed


def primal_dual(
    problem: Problem,
    objective: Objective,
    alpha: PerLane,
    tolerance: float = 0.0,
    start: Start | None = None,
) -> Iterator[Step]:
    """The start, then each step. The image is over-relaxed, so it may be a little out of bounds.

    A lane has finished when a step changes its image by at most the share `tolerance`. With no
    `start`, the image starts at 0.
    """
    matrix, partition, curvature = (
        problem.matrix,
        problem.operator.partition,
        problem.setup.curvature,
    )
    stiffness = packed.ratio(alpha, curvature * partition.max(problem.typical_mu))
    step = objective.pace.balance / (curvature * np.sqrt(stiffness.clip(*_STIFFNESS_RANGE)))
    # Without this floor, a slice that is nearly air would take its noise for edges.
    contrast = np.maximum(problem.typical_mu, alpha / curvature)
    least_energy = (_FAINTEST_IMAGE * problem.setup.grid.size * alpha / curvature) ** 2

    # The penalty and the data each get half of the step that convergence allows.
    preconditioner = problem.preconditioner
    data_step = preconditioner.response / (2 * step)
    variance = 1 + 4 * objective.coupling * np.sin(np.pi * preconditioner.frequency) ** 2
    response = (data_step / (1 + data_step * variance)).astype(np.float32)

    image, ahead = problem.operator.blank_image(), problem.operator.blank_image()
    penalty = objective.penalty.confined_to(problem.operator.support)
    fused = penalty.fused_step(image, partition, alpha, step, contrast, objective.bounds)
    duals, misfit, slope = packed.zeros(*problem.data.shape), -problem.data, -problem.data
    variances = ray_variances(problem) if objective.weighs_rays else None
    absorbed = [] if variances is None else [packed.zeros(*duals.shape)]
    absorbing = packed.per_lane(_ABSORBING / data_step.max(axis=0), duals)
    shape, taken = (packed.length(misfit) // misfit.shape[-2], misfit.shape[-2]), np.zeros(1, int)
    intervals_left = np.full(problem.width, (_SEARCHES + 1) * objective.restores_flaws)
    kernel = kernels.primal_dual
    if start is not None:
        image[...], fused.duals[...], duals[...] = start
        del start
        for array in (image, fused.duals):
            clear_air(array, problem.operator.support)
        misfit = (slope := matrix.forward(image)) - problem.data
        kernel.data_slope(slope, problem.data, duals, misfit, *shape, objective.coupling, 0.0)
        if variances is not None:
            slope -= np.multiply(duals, np.maximum(variances - 1, 0), out=absorbed[0])
    residual, is_still = problem.relative(misfit), np.zeros(problem.width, np.bool_)
    pace = objective.pace
    while True:
        images = [image, fused.duals, *([fused.relief] if objective.restores_flaws else [])]
        state = State(images, [duals, misfit, slope, *absorbed], [taken, intervals_left])
        is_done = is_still & (taken > 2 * pace.plain_steps) & (intervals_left == 0)
        yield Step(image, residual, is_done, state=state)
        has_edges = bool(taken >= pace.plain_steps)
        relaxation = pace.relaxation if has_edges else 1.0
        # The duals u go up their slope, which is A ahead - y - u / W, through the filter.
        add_filtered(duals, slope, relaxation * response, partition.team)
        del state, slope
        # The image goes down A'u and the penalty's slope, and `ahead` becomes 2 new - old.
        matrix.adjoint(duals, out=ahead)
        sums = fused.take(image, ahead, relaxation, int(taken[0]), has_edges=has_edges)
        slope = matrix.forward(ahead)
        kernel.data_slope(
            slope, problem.data, duals, misfit, *shape, objective.coupling, relaxation
        )
        for noise in absorbed:
            rays = packed.length(slope)
            kernel.absorb_noise(slope, duals, variances, noise, rays, absorbing, relaxation)
        moved, energy, squared = partition.sum(np.array([*sums, packed.dot(misfit, misfit)]))
        residual = packed.ratio(np.sqrt(squared), problem.signal)
        change = np.sqrt(packed.ratio(moved, energy + least_energy))
        is_still = change <= tolerance
        taken += 1

        # What few rays cross would take long to fill in, and meanwhile drag its neighbours down.
        if objective.spans_slices and taken in _GUESSING_STEPS:
            problem.operator.carry_ends_on(image, problem.sinogram)
        if taken % pace.interval == 0 and taken >= pace.first_interval * pace.interval:
            is_due = (change <= _SETTLED) & (intervals_left > 0)
            intervals_left -= is_due
            if (lanes := is_due & (intervals_left > 0)).any():
                search = FlawSearch(problem, objective.spans_slices)
                search.relieve(image, misfit, variances, lanes, fused.relief, scratch=ahead)

"""Reconstruct a part that has inserts which are far denser than its main material.

An insert hardens the beam in its own way, and voxels can't follow its surface exactly. Either
error is small beside the insert, but would draw streaks and false flaws in the lighter material.
So a pilot image is segmented. Its projections show what hardening to remove, and which rays to
trust less. The solver then goes on from the segmented image, which has lost most of the streaks.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.ndimage

from distct.methods.data_terms import LeastSquares
from distct.methods.insert_hardening import Paths, without_hardening
from distct.methods.problem import Problem, Step
from distct.methods.solvers.primal_dual import Objective, StepSchedule, primal_dual
from distct.operators.packed import Packed, PerLane
from distct.operators.smoothing import GroupFilter, gaussian

DENSE = 2  # An insert attenuates at least so many times as much as the main material.
SINOGRAMS_FOR_INSERTS = 2  # The plan adds these: the corrected readings, and their variances.

# The steps of each pilot. Its streaks bias the fit, so each starts from what the last one gave.
_PILOT_STEPS = (8, 6, 6)
# An insert needs long steps to reach its level, and the last image needs few to settle.
_FIRST_SCHEDULE = StepSchedule(warm_up_steps=6, relaxation=1.7, step_ratio=0.12)
_FURTHER_SCHEDULE = replace(_FIRST_SCHEDULE, warm_up_steps=0)
_FIRST_SEARCH = 1
# In levels of the main material: from air to that material, and from there to an insert.
_MAIN_RAMP, _INSERT_RAMP = (0.3, 0.7), (1.3, DENSE)
_BRIGHTEST = 3  # A voxel counts for at most so many levels when its neighbours are judged.
_BLUR = gaussian(1.0, 2)
# A ray errs by about these shares of what it crosses of the inserts, and of their finest detail.
# The second is for an insert of `_USUAL_CONTRAST` levels, and grows as the root of that.
_BULK_ERROR, _EDGE_ERROR, _USUAL_CONTRAST = 0.02, 0.5, 10
_MOST_VARIANCE = 50  # Were its rays trusted even less, the penalty would fill an insert's bore in.
_LEAST_NOISE = 1e-3


def around_inserts(
    problem: Problem, objective: Objective, alpha: PerLane, tolerance: float
) -> Iterator[Step]:
    """As `primal_dual`, for a cone whose setup has a `main_mu`, and for weighted least squares."""
    term, measured = objective.data_term, problem.without_air()
    assert isinstance(term, LeastSquares)
    level = problem.setup.main_mu or 0.0
    noise = max(float(alpha[0] / np.sqrt(problem.setup.curvature)), _LEAST_NOISE)

    def continued(pilot: Packed, objective: Objective) -> Iterator[Step]:
        paths = _segment(measured, pilot, level)
        variances = _variances(paths, noise)
        corrected = measured.with_sinogram(without_hardening(measured, paths, variances, noise))
        variances /= 1 + variances / _MOST_VARIANCE
        # These duals put the residual of a doubtful ray down to its error from the first step on.
        duals = corrected.residual_of(paths.main + paths.excess)
        duals *= variances / np.square(1 + variances)
        objective = replace(objective, data_term=replace(term, model_variances=variances))

        def start(image: Packed, _: object, data_duals: Packed) -> None:
            image[...], data_duals[...] = pilot, duals

        return primal_dual(corrected, objective, alpha, tolerance, start)

    further = replace(objective, schedule=_FURTHER_SCHEDULE)
    last = replace(objective.schedule, warm_up_steps=0, first_search=_FIRST_SEARCH)
    objectives = [*[further] * (len(_PILOT_STEPS) - 1), replace(objective, schedule=last)]
    steps = primal_dual(measured, replace(objective, schedule=_FIRST_SCHEDULE), alpha)
    for count, following in zip(_PILOT_STEPS, objectives, strict=True):
        pilot = next(islice(steps, count, None)).image
        del steps  # This frees the solver's arrays.
        steps = continued(pilot, following)
        del pilot
    return steps


def _segment(problem: Problem, image: Packed, level: float) -> Paths:
    """Make the image's main material and air even, in place, and project what it then holds."""
    partition, project = problem.operator.partition, problem.operator.matrix.forward
    level = _settled_level(problem, image, level)
    pilot = GroupFilter(image, partition, spans_slices=True)
    main, excess = problem.operator.blank_image(), problem.operator.blank_image()
    # The spare lanes above the last slice must stay empty.
    slices = np.arange(len(image) * problem.width).reshape(len(image), problem.width)
    exists = slices < len(problem.operator.block.slices)

    def split(k: int) -> None:
        nearby = pilot.smoothed(k, _BLUR, lambda mu: (mu / level).clip(0, _BRIGHTEST))
        main[k] = level * _ramp(nearby, *_MAIN_RAMP) * exists[k]
        excess[k] = (image[k] - level).clip(0) * _ramp(nearby, *_INSERT_RAMP)

    partition.pool.map(split, range(len(image)))
    np.add(main, excess, out=image)
    lengths = project(main), project(excess).clip(0)

    for group in excess:
        group *= np.sqrt(group / (_USUAL_CONTRAST * level))
    inserts, edges = GroupFilter(excess, partition, spans_slices=True), main
    partition.pool.map(
        lambda k: np.subtract(excess[k], inserts.smoothed(k, _BLUR), out=edges[k]).size,
        range(len(image)),
    )
    return Paths(*lengths, project(edges))


def _settled_level(problem: Problem, image: Packed, level: float) -> float:
    """The mean of the voxels that are near that level of the main material."""
    near = (group[abs(group - level) < level / 4] for group in image)
    own = np.sum([(one.sum(dtype=np.float64), one.size) for one in near], axis=0)
    total, count = np.sum(problem.operator.partition.gather(own), axis=0)
    return float(total / count) if count else level


def _ramp(values: Packed, low: float, high: float) -> Packed:
    return ((values - low) / (high - low)).clip(0, 1)


def _variances(paths: Paths, noise: float) -> Packed:
    """What the inserts add to each ray's variance, over that of the usual ray's noise."""
    variances = np.square(_EDGE_ERROR / noise * paths.edges)
    # The detail changes its sign across an edge, where the error is no less.
    scipy.ndimage.gaussian_filter1d(variances, 1.0, axis=-2, output=variances)
    variances += np.square(_BULK_ERROR / noise * paths.excess)
    return variances

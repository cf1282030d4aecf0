"""Trust a ray less where it meets an insert that is far denser than the main material.

An insert hardens the beam in its own way, and voxels can't follow its surface exactly. Either
error is small beside the insert, but would draw streaks and false flaws in the lighter material.
"""

from itertools import islice

import numpy as np

from distct.methods.problem import Problem
from distct.methods.solvers.primal_dual import Objective, primal_dual
from distct.operators.packed import Packed, PerLane
from distct.operators.smoothing import GroupFilter, gaussian

_PILOT_STEPS = 12  # An insert's shape is there by then.
# A ray errs by about these shares of what it crosses of the inserts, and of their surfaces.
_BULK_ERROR, _SURFACE_ERROR = 0.1, 0.6
_SURFACE_BLUR = gaussian(1.0, 2)


def insert_variances(problem: Problem, objective: Objective, alpha: PerLane) -> Packed:
    """What the inserts add to each ray's variance, over that of the usual ray's noise."""
    image = next(islice(primal_dual(problem, objective, alpha), _PILOT_STEPS, None)).image
    image -= 2 * (problem.setup.main_mu or 0)
    inserts = GroupFilter(
        image.clip(0, out=image), problem.operator.partition, spans_slices=objective.spans_slices
    )
    errors = np.empty_like(image)
    for k, (dense, out) in enumerate(zip(inserts.groups, errors, strict=True)):
        surface = abs(dense - inserts.smoothed(k, _SURFACE_BLUR))
        out[...] = _BULK_ERROR * dense + _SURFACE_ERROR * surface
    noise = np.maximum(alpha / np.sqrt(problem.setup.curvature), 1e-3).astype(np.float32)
    return np.square(problem.operator.matrix.forward(errors) / noise)

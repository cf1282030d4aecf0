"""Minimise |Ax - y|^2 / 2 + alpha R(x) by primal-dual steps (Chambolle and Pock, 2011).

The data term's duals take their steps through a ramp filter, so that a step fits the data much as
an FBP would. A hundred such steps do the work of a thousand plain ones.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.geometry import ConeBeam
from distct.methods.base import Problem
from distct.methods.loop import Step
from distct.operators import slab
from distct.operators.matrix import MatrixRecipe
from distct.operators.preconditioner import PreconditionerRecipe, add_filtered
from distct.operators.slab import PerLane, Slab
from distct.operators.tables import Recipe, Setup

_BALANCE = 0.05  # between the image's steps and the duals', measured on real and simulated scans
_RELAXATION = 1.8
# At first there are no edges to spare, and over-relaxation would keep the start's error ringing.
_PLAIN_STEPS = 14


@dataclass(frozen=True)
class Model:
    """What is minimised. The defaults are plain least squares with plain total variation."""

    symmetric: bool = False  # Differences to all four neighbours, not forward ones alone.
    sparing: float = 0.0  # An edge as steep as the typical mu weighs 1 / (1 + this).
    coupling: float = 0.0  # Misfit at frequency f weighs 1 / (1 + 4 this sin^2(pi f)).
    huber: PerLane | float = 0.0
    bounds: tuple[float, float] = (0.0, np.inf)


@dataclass(frozen=True)
class State:
    image: Slab  # Over-relaxed, and so perhaps a little out of bounds.
    misfit: Slab
    change: PerLane  # in the last step, relative to the image


def primal_dual(
    problem: Problem, model: Model, alpha: PerLane, used: NDArray[np.bool_] | None = None
) -> Iterator[State]:
    """The start, then each step. `used` is (view, 1, lane): the views that each lane may fit."""
    matrix, size, curvature = problem.matrix, problem.setup.grid.size, problem.curvature
    typical = problem.typical_mu
    stiffness = slab.ratio(alpha, curvature * problem.pooled(typical)).clip(1e-4, 1e3)
    step = _BALANCE / (curvature * np.sqrt(stiffness))
    # The penalty and the data each get half of the step that convergence allows.
    share = 0.5 if model.symmetric else 1.0
    dual_step = share / (16 * step)
    radius = alpha * np.sqrt(share)
    smoothing = dual_step * model.huber / np.sqrt(share) + 1e-30
    constants = np.array(
        [step, dual_step, dual_step * model.symmetric, radius, smoothing, np.ones_like(step)],
        np.float32,
    )
    # A slice that is nearly air would spare its noise, and never settle.
    edge = np.maximum(typical, alpha / curvature)
    sparing = slab.ratio(model.sparing / 2, edge).astype(np.float32)

    preconditioner = problem.preconditioner
    data_step = preconditioner.response / (2 * step)
    variance = 1 + 4 * model.coupling * np.sin(np.pi * preconditioner.frequency) ** 2
    response = (data_step / (1 + data_step * variance)).astype(np.float32)

    image, ahead, sums = problem.blank_image(), problem.blank_image(), slab.zeros(2, problem.width)
    penalty_duals = slab.zeros(*image.shape[:-1], 4, problem.width)
    data_duals, misfit = slab.zeros(*problem.sinogram.shape), -problem.sinogram
    planes, columns = slab.length(image) // size**2, misfit.shape[-2]
    # A slice of air has no image to measure its change by.
    least_energy = (0.1 * size * alpha / curvature) ** 2
    yield State(image, misfit, np.full(problem.width, np.inf))

    lines, slope = slab.length(misfit) // columns, misfit.copy()
    for taken in itertools.count():
        constants[-1] = relaxation = 1.0 if taken < _PLAIN_STEPS else _RELAXATION
        add_filtered(data_duals, slope if used is None else slope * used, relaxation * response)
        matrix.adjoint(data_duals, out=ahead)
        spared = sparing * np.float32(taken >= _PLAIN_STEPS)
        kernels.primal_dual.update_image(
            image, ahead, penalty_duals, planes, size, constants, spared, *model.bounds, sums
        )
        slope = matrix.forward(ahead)
        kernels.primal_dual.data_slope(
            slope, problem.sinogram, data_duals, misfit, lines, columns, model.coupling, relaxation
        )
        moved, energy = (problem.joined(part.astype(np.float64)) for part in sums)
        change = np.sqrt(slab.ratio(moved, energy + least_energy))
        yield State(image, misfit, change if taken >= 2 * _PLAIN_STEPS else change + np.inf)


def primal_dual_steps(
    problem: Problem, model: Model, alpha: PerLane, tolerance: float
) -> Iterator[Step]:
    for state in primal_dual(problem, model, alpha):
        yield Step(state.image, problem.relative(state.misfit), state.change <= tolerance)


def primal_dual_recipes(setup: Setup) -> tuple[Recipe[Any], ...]:
    if isinstance(setup.geometry, ConeBeam):
        setup = replace(setup.in_plane, stored=False)
    return (MatrixRecipe(setup), PreconditionerRecipe(setup))

"""What solvers promise about the parts of a problem: the rays' weights and the penalty."""

from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg

import distct
from distct.methods import get
from distct.methods.problem import Problem
from distct.methods.solvers.primal_dual import Objective, primal_dual
from distct.operators import packed
from distct.operators.cache import build_afresh
from distct.operators.setup import Setup
from distct.penalties import FusedPenalty
from tests.scenes import (
    BALLS,
    COARSE_COLUMNS,
    COARSE_GRID,
    COARSE_PANEL,
    GRID,
    LOPSIDED,
    cone,
    distance,
    fan,
    parallel,
)


def solved(method, geometry, sinogram, weights=None, grid=COARSE_GRID):
    problem = Problem.of(Setup(geometry, grid), sinogram, build_afresh)
    if weights is not None:
        problem = replace(problem, ray_weights=problem.operator.pack_sinogram(weights))
    return packed.unpack_slices(method.solve(problem).image, range(sinogram.shape[1]))


@pytest.mark.parametrize(
    "geometry", [fan(30, **COARSE_COLUMNS), cone(30, rows=12, **COARSE_PANEL)], ids=["fan", "cone"]
)
@pytest.mark.parametrize(
    "method",
    [
        *map(get, ["sirt", "sbir", "cgls"]),
        get("auto", alpha=0.01),
        get("tv", alpha=0.01, iterations=200),
    ],
    ids=lambda method: method.name,
)
def test_a_ray_of_weight_zero_does_not_count(method, geometry):
    if geometry.crosses_slices:
        clean = BALLS.sinogram(geometry, GRID)
    else:
        clean = np.stack([BALLS.chords(geometry, GRID, (k - 5.5) / 2) for k in range(12)], axis=1)
    weights = (np.random.default_rng(0).random(clean.shape) > 0.1).astype(np.float32)
    spoilt = clean * weights
    whole = solved(method, geometry, clean)[3:-3]
    assert distance(solved(method, geometry, spoilt, weights)[3:-3], whole) < 0.08
    assert distance(solved(method, geometry, spoilt)[3:-3], whole) > 0.3


def weighted_least_squares():
    geometry, grid, rng = (
        parallel(40, columns=20, pitch=1.1),
        distct.Grid(12),
        np.random.default_rng(0),
    )
    y = LOPSIDED.chords(geometry, grid) + rng.normal(0, 0.02, (40, 20))
    weights = rng.uniform(0.2, 1, y.shape)
    a = distct.Projector(geometry, grid).to_scipy().astype(float) * weights.reshape(-1, 1)
    problem = Problem.of(Setup(geometry, grid), y[:, None], build_afresh)
    problem = replace(problem, ray_weights=packed.pack(weights[None]))
    return problem, a, (weights * y).ravel()


def test_cgls_solves_weighted_least_squares():
    problem, a, y = weighted_least_squares()
    expected = scipy.sparse.linalg.lsqr(a, y, atol=1e-12, btol=1e-12)[0]
    assert distance(get("cgls", iterations=200).solve(problem).image.ravel(), expected) < 1e-3


class Tikhonov(FusedPenalty):
    """R(x) = |x|^2 / 2: a penalty that the solver has never heard of."""

    def fused_step(self, blank, settings):
        def update(image, gradient, relaxation, iteration, *, reweights):
            step = settings.step
            change = (image - step * gradient) / (1 + step * settings.alpha) - image
            gradient[...] = image + 2 * change
            image += relaxation * change
            return np.square(change).sum(axis=(0, 1)), np.square(image).sum(axis=(0, 1))

        return SimpleNamespace(update=update, duals=blank[:0])


def test_the_primal_dual_solver_takes_any_penalty():
    problem, a, y = weighted_least_squares()
    steps = primal_dual(problem, Objective(Tikhonov()), np.full(1, 2.0))
    expected = scipy.sparse.linalg.lsqr(a, y, damp=np.sqrt(2), atol=1e-12, btol=1e-12)[0]
    assert distance(next(islice(steps, 1500, None)).image.ravel(), expected) < 1e-3

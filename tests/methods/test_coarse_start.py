"""On a stack, `auto` starts coarse, skips the air and shares a slab among threads."""

import numpy as np
import pytest

import distct
from distct.methods import Auto
from distct.methods.problem import Problem
from distct.methods.solvers import coarse_start
from distct.operators.cache import memory_cache
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.scenes import distance, parallel

GRID, BEAM = distct.Grid(193), parallel(24, columns=201, pitch=1)
PORE, WIRE = ball(-0.02, 0.025, -0.3, 0.2), Ellipsoid(0.02, 0.012, 0.012, 0.7, -0.5)
PART = [Ellipsoid(0.02, 0.4, 0.3, -0.3, 0.2, 20), PORE]
FOAM = Ellipsoid(0.0002, 0.2, 0.2, 0.6, -0.5)
SLICES = [PART, [*PART, WIRE], [*PART, FOAM], [Ellipsoid(0.02, 0.95, 0.9)]]
SINOGRAM = np.stack([Shapes(parts).chords(BEAM, GRID) for parts in SLICES], axis=1)
SINOGRAM += np.random.default_rng(0).normal(0, 0.003, SINOGRAM.shape).astype("f4")
CACHE = memory_cache()


def problem_of(rows=slice(None), threads=1, stored=True):
    setup = Setup(BEAM, GRID, stored=stored)
    return Problem.of(setup, SINOGRAM[:, rows], CACHE, pool=ThreadPool(threads))


def solved(problem, **given):
    return Auto(alpha=0.02, **given).solve(problem)


@pytest.fixture(scope="module")
def solution():
    return solved(problem_of())


def test_it_comes_nearer_the_truth_in_half_the_steps(solution, monkeypatch):
    none = coarse_start.WITHIN_SLICES._replace(smallest=(GRID.size, GRID.size))
    monkeypatch.setattr(coarse_start, "WITHIN_SLICES", none)
    plain = solved(problem_of())
    assert (solution.iterations < plain.iterations / 2).all()
    for lane, parts in enumerate(SLICES):
        truth = Shapes(parts).draw(GRID)
        errors = [distance(one.image[..., lane], truth) for one in (solution, plain)]
        assert errors[0] < 1.05 * errors[1]


def test_the_air_is_left_out_but_no_wire_and_no_foam(solution):
    support = problem_of().without_air().operator.support
    assert support[:, 0].mean() < 0.45
    for lane, parts in enumerate(SLICES):
        kept = np.kron(support[:, lane].reshape(7, 7), np.ones((32, 32)))[:193, :193]
        assert kept[Shapes(parts).draw(GRID) != 0].all()
        assert not solution.image[kept == 0, lane].any()
    assert solution.image[Shapes([WIRE]).draw(GRID) > 0.019, 1].mean() > 0.012
    assert solution.image[Shapes([PORE]).draw(GRID) < -0.019, 0].mean() < 0.005


def test_a_slice_depends_neither_on_its_slab_nor_on_the_threads(solution):
    alone = solved(problem_of(slice(1), threads=3))
    np.testing.assert_array_equal(alone.image[..., 0], solution.image[..., 0])


def test_weights_on_the_fly_give_the_same_image(solution):
    assert distance(solved(problem_of(stored=False)).image, solution.image) < 2e-3

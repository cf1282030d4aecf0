import re
import tracemalloc

import numpy as np
import pytest

import distct
from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.cache import build_afresh
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup
from distct.runtime.memory import PROCESS_BYTES
from distct.runtime.planner import make_plan
from distct.runtime.runner import ThreadRunner, Worker
from tests.scenes import GRID, LOPSIDED, cone, distance, fan, parallel, stack_of, write_array


def plan_for(size, views, memory, method="sbir", threads=2):
    setup = Setup(parallel(views, columns=size, pitch=1), distct.Grid(size))
    return make_plan(setup, distct.methods.get(method), range(size), [Worker(threads, memory)])


def test_the_plan_fits_the_workers():
    roomy, large, huge = (
        plan_for(1024, 120, 4e9),
        plan_for(2048, 360, 8e9),
        plan_for(4096, 360, 4e9),
    )
    assert (roomy.setup.stored, roomy.height) == (True, 32)
    assert (large.setup.stored, large.height) == (False, 32)
    assert (huge.setup.stored, huge.height) == (False, 4)
    for plan in (roomy, large, huge):
        assert PROCESS_BYTES + plan.peak_bytes < 0.8 * plan.workers[0].memory


def test_a_plan_counts_in_plain_words():
    many = plan_for(1024, 120, 4e9).describe(0)
    assert "1,024 slices of 1024² from 120 views" in many
    assert "Slabs:   32, with up to 32 slices in each" in many
    for geometry in (parallel(1), cone(1, rows=1)):
        plan = make_plan(Setup(geometry, GRID), distct.methods.TV(), range(1), [Worker(1, 4e9)])
        assert "Slabs:   1, with up to 1 slice in each" in plan.describe(0)
        assert not re.search(r"\b1 (slices|views|rows)", plan.describe(0))


def test_a_few_sweeps_of_sart_repay_a_stored_matrix():
    setup = Setup(parallel(120, columns=512, pitch=1), distct.Grid(512))
    method = distct.methods.SART(iterations=5)
    assert make_plan(setup, method, range(32), [Worker(1, 8e9)]).setup.stored


def test_sart_is_the_same_with_weights_on_the_fly():
    geometry = fan(20)
    sinogram = LOPSIDED.chords(geometry, GRID)[:, None]
    stored, traced = (
        distct.methods.SART().solve(
            Problem.of(Setup(geometry, GRID, stored=s), sinogram, build_afresh)
        )
        for s in (True, False)
    )
    assert distance(traced.image, stored.image) < 1e-4


def test_a_job_that_cant_fit_is_refused_before_any_work(cli, tmp_path):
    source = write_array(tmp_path, stack_of(fan(20), 3), fan(20), "line-integrals")
    command = ("reconstruct", source, tmp_path / "v.zarr", "--pixel-size", 0.005)
    ran = cli(*command, "--memory-limit", "1GB")
    assert (ran.status, "needs workers with a memory limit of" in ran.err) == (2, True)
    ran = cli(*command, "--memory-limit", "8GB", "--dry-run")
    assert (ran.status, "3 slices of 8000²" in ran.out) == (0, True)
    assert not list(tmp_path.glob("v.zarr*"))


@pytest.mark.parametrize("name", distct.methods.names())
@pytest.mark.parametrize(("size", "views", "columns"), [(192, 6, 96), (24, 150, 400)])
@pytest.mark.extra
def test_a_method_holds_no_more_than_its_footprint(name, size, views, columns):
    settings = distct.methods.get(name).settings()
    short = {
        "iterations": 2 if name == "airr" else 3,
        "alpha": 1,
        "solver": "upn",
        "variant": "lauzier",
    }
    method = distct.methods.get(name, **{k: v for k, v in short.items() if k in settings})
    setup = Setup(parallel(views, columns=columns, pitch=size / columns), distct.Grid(size))
    tables = {spec.key: build_afresh(spec) for spec in method.cache_specs(setup)}
    sinogram = np.repeat(LOPSIDED.chords(setup.geometry, setup.grid)[:, None], 32, 1)
    problem = Problem.of(setup, sinogram, lambda spec: tables[spec.key])
    method.solve(problem)
    tracemalloc.start()
    image = method.solve(problem).image
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < np.dot(method.footprint, [image.nbytes, sinogram.nbytes]) + 2**21


@pytest.mark.parametrize("model", ["line", "strip", "area"])
@pytest.mark.parametrize("geometry", [parallel(24, center=37.0), fan(25, center=44.3)])
def test_weights_on_the_fly_are_the_stored_ones(geometry, model):
    grid, rng = distct.Grid(101, 0.3), np.random.default_rng(0)
    stored, traced = (
        build_afresh(MatrixSpec(Setup(geometry, grid, model, s))) for s in (True, False)
    )
    image, sinogram = (
        packed.pack(rng.random((3, 101, 101))),
        packed.pack(rng.random((3, geometry.views, 80))),
    )
    assert distance(traced.forward(image), stored.forward(image)) < 1e-5
    assert distance(traced.adjoint(sinogram), stored.adjoint(sinogram)) < 1e-5


@pytest.mark.parametrize("method", ["auto", "sart"])
def test_a_cramped_worker_gives_the_same_volume(method):
    scan = distct.make_scan(stack_of(fan(60), 5), fan(60))
    cramped = ThreadRunner(2, memory=int(401.5e6 / 0.78))
    found = distct.reconstruct(scan, method, grid=GRID, client=cramped)
    assert found.attrs["slab_height"] < 16
    assert distance(found["mu"], distct.reconstruct(scan, method, grid=GRID)["mu"]) < 1e-3

"""One cone, in parts: on threads, on workers, on disk, and through deaths."""

import functools
import json
import os
import re
from dataclasses import replace
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import distct
from distct.geometry import Block
from distct.io.store.checkpoints import FOLDER, CheckpointFiles
from distct.methods import get
from distct.methods.problem import Problem
from distct.operators import cone as cone_operator
from distct.operators.partition import Partition
from distct.operators.setup import Setup
from distct.pipeline.importing import ImportJob
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.runtime.events import Iterated
from distct.runtime.memory import PROCESS_BYTES, USABLE_SHARE
from distct.runtime.planner import make_plan
from distct.runtime.runner import ThreadRunner, Worker
from distct.runtime.worker_group import Assignment
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.runtime.farm import kill, wait_until
from tests.scenes import BALLS, COARSE_GRID, COARSE_PANEL, GRID, cone, distance

TALL = cone(16, rows=90, center_row=40.3, row_pitch=0.7, center=41.2)
METHODS = {
    "sirt": (get("sirt", iterations=12, noise="auto"), 1e-4),
    "sbir": (get("sbir", iterations=8, subsets=2, initial="fbp"), 1e-4),
    "cgls": (get("cgls", iterations=10), 0.01),
    "auto": (get("auto", alpha=0.01, iterations=40), 0.01),
    "tv": (get("tv", alpha=0.01, iterations=20), 0.01),
    "upn": (get("tv", alpha=0.01, iterations=8, solver="upn"), 0.01),
}
each_method = pytest.mark.parametrize(("method", "tolerance"), METHODS.values(), ids=METHODS)


def scanned(geometry=TALL, shapes=BALLS, noise=0.002):
    exact = shapes.sinogram(geometry, GRID)
    return distct.make_scan(
        exact + np.random.default_rng(0).normal(0, noise, exact.shape), geometry
    )


def narrow():
    """TALL, with half of its columns. The cuts run along z, where it is as fine."""
    return scanned(replace(TALL, **COARSE_PANEL | {"row_pitch": 0.7, "center": 20.35}))


@functools.cache
def on_one_thread(method):
    return distct.reconstruct(narrow(), method, grid=COARSE_GRID, client=ThreadRunner(1))


def assert_same(found, method, tolerance):
    """Slice by slice, so that a seam would show."""
    expected = on_one_thread(method)
    error = np.linalg.norm(found["mu"].values - expected["mu"].values, axis=(1, 2))
    assert error.max() <= tolerance * np.linalg.norm(expected["mu"], axis=(1, 2)).max()
    np.testing.assert_allclose(found["residual"], expected["residual"], rtol=max(tolerance, 1e-3))


@pytest.fixture(scope="module")
def three_workers():
    """The middle one has a neighbour on either side."""
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": 3, "threads_per_worker": 1, "memory_limit": "2GB"}
    with (
        LocalCluster(host="127.0.0.1", **size, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@each_method
@pytest.mark.extra
def test_threads_and_workers_give_the_same_volume(method, tolerance, three_workers):
    assert_same(
        distct.reconstruct(narrow(), method, grid=COARSE_GRID, client=ThreadRunner(2)), method, 0
    )
    found = distct.reconstruct(narrow(), method, grid=COARSE_GRID, client=three_workers)
    assert_same(found, method, tolerance)


def cramped(method, scan, grid=COARSE_GRID):
    """A runner with a little less memory than the job takes without spilling."""
    plan = VolumeJob(scan, method, grid=grid).work_plan([Worker(2, 10**10)])
    return ThreadRunner(2, int((PROCESS_BYTES + 0.85 * plan.box_bytes()) / USABLE_SHARE))


@each_method
def test_a_state_that_does_not_fit_spills(method, tolerance, tmp_path):
    runner = cramped(method, narrow())
    assert "Spill:" in VolumeJob(narrow(), method, grid=COARSE_GRID).describe(runner.workers())
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        assert_same(
            distct.reconstruct(narrow(), method, grid=COARSE_GRID, client=runner), method, tolerance
        )
    assert not list(tmp_path.iterdir())


def test_fdk_streams_its_views_from_disk(monkeypatch):
    expected = distct.reconstruct(scanned(), "fdk", grid=GRID)["mu"]
    plan = VolumeJob.work_plan
    monkeypatch.setattr(
        VolumeJob, "work_plan", lambda *a: replace(plan(*a), spills=True, height=32)
    )
    assert distance(distct.reconstruct(scanned(), "fdk", grid=GRID)["mu"], expected) < 1e-6


def large(size, views):
    distances = {"source_to_axis": 2.6 * size, "source_to_detector": 5.2 * size}
    return Setup(cone(views, columns=size, rows=size, pitch=2, **distances), distct.Grid(size))


def test_large_cones_are_accepted():
    workers = [Worker(32, 32e9)] * 16
    plan = make_plan(large(2048, 200), get("auto"), range(2048), workers, streams=True)
    assert (len(plan.workers), max(map(len, plan.ranks))) == (16, 1)
    assert "512 threads" in plan.describe(0)
    few, many = (
        make_plan(large(4096, views), get("fdk"), range(4096), [Worker(8, 16e9)], streams=True)
        for views in (1800, 3600)
    )
    assert few.box_bytes() == many.box_bytes()


@pytest.mark.parametrize(
    ("size", "views", "limit"),
    [(1024, 100, 4e9), (1536, 100, 16e9), (2000, 200, 32e9), (2000, 2000, 32e9)],
)
def test_a_real_scan_fits_a_workstation(size, views, limit):
    plan = make_plan(large(size, views), get("auto"), range(size), [Worker(2, limit)], streams=True)
    assert PROCESS_BYTES + plan.peak_bytes <= USABLE_SHARE * limit
    assert plan.spilled_bytes(0) > 4 * views * size**2


def test_a_refusal_names_the_least_binning_that_fits():
    def plan(size):
        return make_plan(large(size, 200), get("auto"), range(size), [Worker(2, 3e9)], streams=True)

    with pytest.raises(distct.DistctError, match="would fit with --bin 3"):
        plan(2400)
    with pytest.raises(distct.DistctError, match="would fit with --bin 2"):
        plan(1200)
    assert plan(800).at_once == [1]


@pytest.mark.parametrize("ranks", [1, 2, 3, 8, 9, 70])
def test_every_rank_gathers_all_values_and_none_meets_all_others(ranks):
    owned, gathered, met = [Block(range(1), range(1))] * ranks, {}, []

    def work(rank):
        def exchange(outgoing, senders):
            met.append(len(outgoing) + len(senders))
            return rank.exchange(outgoing, senders)

        channel = SimpleNamespace(exchange=exchange)
        partition = Partition(True, rank.pool, owned, rank.index, channel)
        gathered[rank.index] = partition.gather(rank.index**2)

    list(ThreadRunner(1).run_group("job", [Assignment("", 1, dict.fromkeys(range(ranks), work))]))
    assert gathered == {k: [n**2 for n in range(ranks)] for k in range(ranks)}
    assert max(met, default=0) < 8


@pytest.mark.parametrize("method", ["fdk", "auto"])
def test_a_refused_cone_fits_the_limit_that_the_refusal_names(method):
    def plan(*limits):
        workers = [Worker(2, limit) for limit in limits]
        return make_plan(large(1024, 200), get(method), range(1024), workers, streams=True)

    with pytest.raises(distct.DistctError, match="one has 600 MB") as refusal:
        plan(64e9, 0.6e9)
    number, unit = re.search(r"limit of ([\d.]+) (.)B", str(refusal.value)).groups()
    limit = float(number) * {"M": 1e6, "G": 1e9}[unit]
    assert PROCESS_BYTES + plan(limit, limit).peak_bytes <= USABLE_SHARE * limit


class Listening(ThreadRunner):
    """Notes the iterations that it hears of."""

    def __init__(self):
        super().__init__(2)
        self.heard = []

    def emit(self, event):
        if isinstance(event, Iterated):
            self.heard.append(event.iteration)


def fail_at_checkpoint(iteration, reconstruct):
    """Call `reconstruct`, which saves at every iteration, and fails as it commits that one."""
    commit = CheckpointFiles.commit

    def commit_or_fail(files, name, reached):
        if reached == iteration:
            raise RuntimeError("in the middle of a checkpoint")
        commit(files, name, reached)

    always = dask.config.set({"distct.checkpoint-interval": "0s"})
    with pytest.MonkeyPatch.context() as patch, always:
        patch.setattr("distct.pipeline.checkpointing._WORK_OVER_SAVING", 0)
        patch.setattr(CheckpointFiles, "commit", commit_or_fail)
        with pytest.raises(distct.DistctError, match="in the middle"):
            reconstruct()


@pytest.mark.parametrize(
    ("name", "damage"), [*((name, False) for name in METHODS), ("sirt", True), ("auto", True)]
)
@pytest.mark.extra
def test_a_run_goes_on_from_its_checkpoint_in_other_subdomains(name, damage, tmp_path):
    (method, tolerance), output = METHODS[name], tmp_path / "v.zarr"
    reconstruct = functools.partial(
        distct.reconstruct, narrow(), method, grid=COARSE_GRID, output=output
    )
    fail_at_checkpoint(5, lambda: reconstruct(client=cramped(method, narrow())))
    if damage:
        latest = json.loads((output / FOLDER / "latest.json").read_text())["name"]
        os.truncate(output / FOLDER / latest / "image0/2", 100)
    found = reconstruct(client=(runner := Listening())).load()
    assert runner.heard[0] == (0 if damage else 5)
    assert not (output / FOLDER).exists()
    if name == "upn":  # It loses its momentum.
        assert distance(found["mu"], on_one_thread(method)["mu"]) < 0.03
    else:
        assert_same(found, method, tolerance)


@pytest.mark.extra
def test_workers_and_the_client_are_killed_and_little_is_done_again(farm, tmp_path):
    method, flags = get("sirt", iterations=250), ("--method", "sirt", "--set", "iterations=250")
    scan, output = (
        run(ImportJob(narrow(), tmp_path / "s.zarr"), ThreadRunner()),
        tmp_path / "v.zarr",
    )
    command = ("distct", "reconstruct", tmp_path / "s.zarr", output, *flags, "--size", 32)

    def start():
        return farm.start(
            *command, "--scheduler", farm.address, DASK_DISTCT__CHECKPOINT_INTERVAL="0s"
        )

    def worker():
        # Checkpoints come often, so that a short run outlasts all that happens to it.
        code = "from distct.pipeline import checkpointing\ncheckpointing._WORK_OVER_SAVING = 4"
        return farm.worker(DASK_DISTRIBUTED__WORKER__PRELOAD=repr([code]))

    def saved():
        latest = output / FOLDER / "latest.json"
        return json.loads(latest.read_text())["iteration"] if latest.exists() else 0

    def wait_for_progress():
        before = saved()
        wait_until(lambda: saved() > before or client.poll() is not None)
        assert client.poll() is None, farm.said(client)

    farm.scheduler()
    first, second = farm.joined(worker(), worker())
    client = start()
    wait_for_progress()
    kill(first)
    wait_until(lambda: "Sharing the work out again" in farm.said(client))
    wait_for_progress()
    kill(second)
    worker(), worker()
    wait_for_progress()
    kill(client)
    client = start()
    wait_for_progress()
    assert client.wait(120) == 0, farm.said(client)
    expected = distct.reconstruct(scan, method, grid=COARSE_GRID)
    found = xr.open_zarr(output, consolidated=False)
    assert distance(found["mu"], expected["mu"]) < 1e-4
    np.testing.assert_allclose(found["residual"], expected["residual"], rtol=1e-3)
    assert not (output / FOLDER).exists()


def test_halos_come_from_the_neighbours():
    owned, found = [Block(range(k, k + 1), range(0)) for k in range(3)], {}

    def work(rank):
        partition = Partition(False, rank.pool, owned, rank.index, rank)
        ends = partition.halos(np.array([10 * rank.index]), np.array([10 * rank.index + 9]))
        found[rank.index] = np.concatenate(ends).tolist()

    list(ThreadRunner().run_group("halos", [Assignment("", 1, dict.fromkeys(range(3), work))]))
    assert found == {0: [0, 10], 1: [9, 20], 2: [19, 29]}


@pytest.mark.parametrize(
    ("extra", "most_kept"),
    [
        ((), 0.7),
        (
            (ball(0.0002, 0.2, -0.6, -0.6),),
            0.9,
        ),  # a faint ball, whose readings are below their noise
        ((Ellipsoid(0.02, 0.05, 0.05),), 1.0),  # a rod that leaves the detector's top and bottom
    ],
)
def test_only_air_is_skipped(extra, most_kept):
    geometry = cone(40, rows=64)
    shapes = Shapes((ball(0.02, 0.3, 0.2, 0.1), *extra))
    rows, sinogram = range(64), scanned(geometry, shapes)["sinogram"].values
    operator = cone_operator.ConeOperator(Setup(geometry, GRID), Block(rows, rows))
    hull = Problem(operator, operator.pack_sinogram(sinogram)).without_air().operator
    is_seen = hull.back_project(np.ones_like(sinogram))[32] > 0
    assert is_seen[shapes.draw(GRID) > 0].all()
    assert is_seen.mean() <= most_kept
    assert is_seen.all() == (most_kept == 1)


def test_an_error_in_one_rank_ends_them_all_and_is_named(client):
    scan = scanned().chunk(row=16)
    scan["sinogram"] = scan["sinogram"].where(scan["row"] != 70)
    with pytest.raises(distct.DistctError, match="NaN or infinite"):
        distct.reconstruct(scan, "cgls", grid=GRID, client=client)

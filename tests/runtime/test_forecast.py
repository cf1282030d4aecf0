"""A plan and the time left follow the work that the object really needs."""

import re
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import distct
from distct.checks import format_duration
from distct.geometry import Block
from distct.methods.solvers import active_set
from distct.operators.setup import Setup
from distct.pipeline.coarse_look import CoarseLook
from distct.pipeline.dataset_source import DatasetSource
from distct.runtime.events import Iterated, StageStarted, TaskEnded
from distct.runtime.forecast import Forecast
from distct.runtime.plan import Workload
from distct.runtime.planner import make_plan
from distct.runtime.progress import StageProgress
from distct.runtime.rows import RowSplitter, loaded_in_turn
from distct.runtime.runner import Worker
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import write_array

AUTO = distct.methods.Auto(alpha=0.05)
LOW_PART = Shapes([Ellipsoid(0.02, 0.7, 0.6, c=0.3, z=-0.4)])


def panel(size, views):
    angles, distances = np.arange(views) * 360 / views, (5 * size, 10 * size)
    return distct.ConeBeam(
        angles_deg=angles,
        columns=size,
        rows=size,
        pitch=2,
        source_to_axis=distances[0],
        source_to_detector=distances[1],
    )


def plan_of(size, workers=1, workload=None):
    setup, cluster = Setup(panel(size, 40), distct.Grid(size)), [Worker(2, 10**11)] * workers
    return make_plan(setup, AUTO, range(size), cluster, streams=True, workload=workload)


@pytest.fixture(scope="module")
def low_scan():
    return distct.make_scan(LOW_PART.sinogram(panel(192, 16), distct.Grid(192)), panel(192, 16))


def test_the_look_finds_about_the_voxels_that_the_solver_works_on(low_scan, monkeypatch):
    chosen, choose = [], active_set.ActiveSet.choose

    def noting(voxels, image):
        choose(voxels, image)
        chosen.append((voxels.problem.operator.block.slices, voxels.active.mean(axis=(1, 2))))

    monkeypatch.setattr(active_set.ActiveSet, "choose", noting)
    distct.reconstruct(low_scan, replace(AUTO, iterations=1))
    setup, (slices, true) = Setup(panel(192, 16), distct.Grid(192)), chosen[-1]
    seen = CoarseLook.of(DatasetSource(low_scan)).workload(setup).active_by_group(setup, slices)
    assert 2 / 3 < seen.sum() / true.sum() < 3 / 2
    assert np.corrcoef(seen, true)[0, 1] > 0.9


def test_workers_share_the_active_voxels_and_not_the_air():
    heights = np.linspace(-512, 512, 65)
    low = Workload(heights, 0.6 * (heights < 0), slowness=1)
    even, following = plan_of(1024, 8), plan_of(1024, 8, low)
    assert sum(box.slices.start < 512 for box in even.subdomains) == 4
    assert sum(box.slices.start < 512 for box in following.subdomains) >= 6
    plans = following, replace(even, workload=low)
    slowest = [max(plan.seconds_per_pass(k)[1] for k in range(8)) for plan in plans]
    assert slowest[0] < 0.8 * slowest[1]
    assert plans[0].seconds < plans[1].seconds


def test_a_slower_machine_gets_a_longer_plan():
    quick = Workload(np.zeros(1), np.full(1, 0.1), slowness=1)
    slow = quick._replace(slowness=3)
    assert plan_of(512, 1, slow).seconds == pytest.approx(3 * plan_of(512, 1, quick).seconds)


def test_a_step_costs_by_the_share_of_the_voxels_that_are_active():
    looks = [Workload(np.zeros(1), np.full(1, share), slowness=1) for share in (0.01, 0.1)]
    plans = [plan_of(512, 1, one) for one in (*looks, None)]
    whole, active = np.transpose([plan.seconds_per_pass(0) for plan in plans])
    assert whole == pytest.approx([active[2]] * 3)
    assert active[1] == pytest.approx(10 * active[0], rel=0.1)
    assert active[2] > 4 * active[1]
    assert plans[0].seconds < plans[1].seconds < plans[2].seconds


@pytest.mark.parametrize("first", [0, 11], ids=["afresh", "from a checkpoint"])
def test_the_time_left_keeps_the_runs_own_pace_and_allows_for_searches(first):
    plan = plan_of(512)
    forecast, skipped = Forecast(plan), plan.seconds_until(first) - plan.seconds_until(0)
    times = {k: 3 * (plan.seconds_until(k) - skipped) for k in range(first, 27)}
    heard = {k: forecast.completed(Iterated(k, 0.1, None), now) for k, now in times.items()}
    for k in range(first, 24):
        left = times[24] - times[k] + plan.seconds_to_write
        assert (heard[k].expects, heard[k].seconds_left) == (24, pytest.approx(left))
    assert times[16] - times[15] > 3 * (times[15] - times[14])
    assert heard[26].expects == 34
    assert forecast.completed(Iterated(27, 0.1, None, expects=27), 1e4).expects == 27


def test_the_first_of_many_tasks_that_end_together_does_not_set_the_pace():
    progress = StageProgress(StageStarted("Slices", None, 64, 64, 0, seconds=200))
    assert progress.outlook(20) == "about 3 min left"
    progress.take(TaskEnded(1, "", None), 100)  # 32 workers, in two rounds
    assert progress.due < 600
    for _ in range(31):
        progress.take(TaskEnded(1, "", None), 100)
    assert progress.outlook(100) == "about 1 min 40 s left"


def dry_run(cli, folder, lines, beam):
    source = write_array(folder, lines.astype(np.float32), beam, "line-integrals")
    ran = cli("reconstruct", source, folder / "v.zarr", "--dry-run", "--memory-limit", "16GB")
    assert ran.status == 0
    return ran.out


def test_a_dry_run_counts_the_grid_that_a_wide_part_will_get(cli, tmp_path):
    beam = panel(64, 24)
    lines = Shapes([Ellipsoid(0.02, 1.5, 1.5, c=9)]).sinogram(beam, distct.Grid(64))
    planned = int(re.search(r"slices of (\d+)²", dry_run(cli, tmp_path, lines, beam))[1])
    made = distct.reconstruct(distct.make_scan(lines, beam), replace(AUTO, iterations=1))
    assert planned == pytest.approx(made.attrs["computed_size"], rel=0.05)
    assert planned > 80


def test_a_dry_run_knows_that_many_clean_views_need_no_steps(cli, tmp_path):
    beam = panel(48, 200)
    assert "by fbp" in dry_run(cli, tmp_path, LOW_PART.sinogram(beam, distct.Grid(48)), beam)


def test_rows_that_neighbouring_chunks_share_are_read_once():
    reads, values = [], np.arange(3 * 40 * 5, dtype=np.float32).reshape(3, 40, 5)

    def read(chunk):
        reads.append(chunk.shape)
        return chunk

    lazy = da.from_array(values, (3, 8, 5)).map_blocks(read, meta=values)
    lazy = da.map_overlap(lambda a: a + np.roll(a, 1, 1), lazy, depth={1: 1}, boundary="periodic")
    splitter = RowSplitter(xr.Dataset({"sinogram": (("view", "row", "column"), lazy)}))
    chunks = splitter.chunks(Block(range(8, 32), range(8, 32)))
    found = np.concatenate([one["sinogram"] for one in loaded_in_turn(chunks)], axis=1)
    np.testing.assert_array_equal(found, (values + np.roll(values, 1, 1))[:, 8:32])
    assert len(reads) == 5


@pytest.mark.parametrize(
    ("seconds", "said"),
    [
        (0, "0 s"),
        (0.0432, "0.043 s"),
        (9.96, "10 s"),
        (59.7, "1 min"),
        (505, "8 min 25 s"),
        (760, "13 min"),
        (3599, "1 h"),
        (11400, "3 h 10 min"),
        (90000, "1 day 1 h"),
    ],
)
def test_times_are_written_as_people_say_them(seconds, said):
    assert format_duration(seconds) == said

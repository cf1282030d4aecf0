"""What makes a command start soon: few imports, an early worker, and kernels compiled ahead."""

import functools
import inspect
import logging
import os
import subprocess
import sys
import threading
import time

import numba
import numpy as np
import psutil
import pytest

import distct
from distct import kernels
from distct.calibration.geometry import central_sinograms
from distct.cli.compiling import compile_helpers
from distct.kernels import cache
from distct.kernels.constants import LOGGER
from distct.kernels.jit import Lanes
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.pipeline.warm_up import WarmUp
from distct.runtime.local import launched
from distct.runtime.runner import InlineRunner
from tests.scenes import GRID, cone, fan, parallel, scan_of, stack_of, write_array


def double(value):
    return 2 * value


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the kernel `double` as a new process would have it, with a cache of its own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make():
        cache.cache_on_disk(compiled := numba.njit(double))
        return compiled

    return make


def test_compiling_is_told_of_and_loading_is_not(fresh, caplog):
    caplog.set_level(logging.INFO, LOGGER)
    assert fresh()(1) == fresh()(1) == 2
    assert [record.is_kept for record in caplog.records] == [True]


def test_an_index_that_names_the_wrong_file_does_not_run_the_wrong_code(fresh, tmp_path):
    assert (fresh()(1), fresh()(0.25)) == (2, 0.5)
    for_whole, for_real = sorted(tmp_path.rglob("*.nbc"))
    for_real.write_bytes(for_whole.read_bytes())
    assert fresh()(0.25) == fresh()(0.25) == 0.5


@pytest.mark.skipif(sys.platform == "win32", reason="Windows gets no lock")
def test_a_kernel_waits_for_its_lock_but_not_for_ever(fresh, tmp_path, monkeypatch):
    fresh()(1)
    (lock,) = tmp_path.rglob("*.lock")
    with cache._locked(lock):
        (waiting := threading.Thread(target=fresh(), args=(1,))).start()
        waiting.join(0.3)
        assert waiting.is_alive()
        monkeypatch.setattr(cache, "_LONGEST_WAIT_SECONDS", 0)
        waiting.join()


@pytest.mark.parametrize(("is_kept", "spare_cores", "count"), [(1, 1, 1), (1, 0, 0), (0, 1, 0)])
def test_helpers_start_at_a_miss_and_end_with_the_job(tmp_path, is_kept, spare_cores, count):
    calls = [functools.partial(os.mkdir, tmp_path / "begun"), functools.partial(time.sleep, 600)]
    with compile_helpers(lambda: calls, spare_cores) as helpers:
        assert not helpers
        for _ in range(2):
            cache._tell(is_kept=is_kept)
        assert len(helpers) == count
        while count and not (tmp_path / "begun").exists():
            assert helpers[0].is_alive()
            time.sleep(0.05)
    assert not any(helper.is_alive() for helper in helpers)


@pytest.fixture
def called(monkeypatch):
    """The kernels that get called, each with the lanes of its packed arrays."""
    calls = set()

    def spy(kernel, *arguments):
        kinds = [one.annotation for one in inspect.signature(kernel).parameters.values()]
        packed = [one for one, kind in zip(arguments, kinds, strict=True) if kind is Lanes]
        calls.add((kernel, *((one.shape[-1], one.dtype) for one in packed)))
        return kernel(*arguments)

    for module in (getattr(kernels, name) for name in kernels.__all__):
        for name, one in list(vars(module).items()):
            if inspect.isfunction(one) and one.__code__.co_filename.endswith("jit.py"):
                monkeypatch.setattr(module, name, functools.partial(spy, one))
    return calls


@pytest.mark.parametrize("method", ["auto", "fbp"])
@pytest.mark.parametrize("is_cone", [False, True])
def test_a_warm_up_calls_the_kernels_of_its_job(called, method, is_cone):
    beam = cone(views=16) if is_cone else parallel(views=16)
    sinogram = stack_of(beam.midplane, beam.row_count or 3)
    scan, grid = distct.make_scan(sinogram, beam), GRID.resized(None, 1.0)
    job = VolumeJob(scan, "fdk" if is_cone and method == "fbp" else method, grid=grid)
    called.clear()
    run(job, InlineRunner())
    needed = set(called)
    job = VolumeJob(scan, job.method, grid=grid)
    job.plan(InlineRunner().workers())
    called.clear()
    for call in WarmUp.of(job).calls():
        call()
    assert len(called ^ needed) <= len(needed) / 10  # A few kernels depend on the data.


def test_a_worker_that_is_still_starting_is_ended_by_an_error():
    before = set(psutil.Process().children())
    with pytest.raises(KeyError), launched(threads=1, modules=["distct.pipeline.opening"]):
        raise KeyError
    left = set(psutil.Process().children()) - before
    assert not [one for one in left if "spawn_main" in " ".join(one.cmdline())]


def test_a_worker_that_cannot_start_is_not_waited_for():
    with pytest.raises(RuntimeError), launched(threads=1, modules=["distct.absent"]) as launch:
        launch.completed()


@pytest.fixture
def fan_files(tmp_path):
    values = np.asarray(scan_of(fan(center=50.25))["sinogram"])
    return write_array(tmp_path, values, fan(), "line-integrals")


def test_the_centre_is_searched_for_once_in_each_sense(fan_files, monkeypatch, cli):
    senses, search = [], central_sinograms.center_by_opposite_rays
    monkeypatch.setattr(
        central_sinograms,
        "center_by_opposite_rays",
        lambda *given: senses.append(given[-1]) or search(*given),
    )
    assert "Reading a sample" in cli("info", fan_files).err
    assert senses == [1, -1]


def test_info_loads_no_library_that_it_does_not_use(fan_files):
    command = [sys.executable, "-X", "importtime", "-m", "distct", "info", fan_files]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "xarray" in loaded
    assert not loaded & {"numba", "distributed", "matplotlib", "scipy.stats", "scipy.signal"}

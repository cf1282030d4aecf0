"""Clusters that close or shrink when they seem idle, and workers that freeze."""

import contextlib
import errno
import os
import signal
import time
from importlib import import_module

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import distct
from distct.errors import WorkerGroupError
from distct.methods import get
from distct.runtime.connect import Cluster
from distct.runtime.dask_runner import DaskRunner
from distct.runtime.events import Iterated, Note, StageStarted, TaskEnded
from distct.runtime.holding import HeartbeatMonitor
from distct.runtime.local import launched
from distct.runtime.runner import Task
from distct.runtime.worker_group import Assignment
from tests.runtime.farm import SLOW, wait_until
from tests.runtime.test_sharing import assert_same, narrow
from tests.scenes import COARSE_GRID

SIRT, LONG = get("sirt", iterations=4), get("sirt", iterations=80)
IMPATIENT = {"distct.worker-silence": "6s", "distct.worker-wait": "60s"}


@contextlib.contextmanager
def cluster_in_this_process(workers, **scheduler_options):
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, **scheduler_options},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def test_an_idle_scheduler_stays_until_the_run_has_ended():
    with cluster_in_this_process(1) as (cluster, client):
        scheduler, seemed_idle = cluster.scheduler, []

        def listen(event):
            if isinstance(event, StageStarted) or getattr(event, "iteration", None) == 1:
                scheduler.idle_timeout = 0.1
                for _ in range(3):  # The client is busy, and the scheduler looks for work.
                    time.sleep(0.1)
                    seemed_idle.append(client.sync(client.scheduler.check_idle))
                scheduler.idle_timeout = None

        distct.reconstruct(narrow(), SIRT, grid=COARSE_GRID, client=DaskRunner(client, [listen]))
        assert set(seemed_idle) == {None}
        wait_until(lambda: client.sync(client.scheduler.check_idle))
        wait_until(lambda: not any(worker.active_keys for worker in cluster.workers.values()))


def test_an_adaptive_cluster_starts_from_nothing_and_returns_to_it():
    with cluster_in_this_process(0) as (cluster, client), dask.config.set(IMPATIENT):
        with (
            dask.config.set({"distct.worker-wait": "0.2s"}),
            pytest.raises(distct.DistctError, match="no workers to plan for"),
        ):
            Cluster(cluster.scheduler_address).workers()
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert len(Cluster(cluster.scheduler_address).workers()) == 1
        wait_until(lambda: not client.nthreads())
        assert_same(distct.reconstruct(narrow(), SIRT, grid=COARSE_GRID, client=client), SIRT, 1e-4)
        wait_until(lambda: not client.nthreads())


def test_no_worker_of_a_cone_is_offered_for_scaling_down(client):
    offered = []

    def listen(event):
        if isinstance(event, Iterated) and event.iteration == 1:
            offered.append(len(client.sync(client.scheduler.workers_to_close, target=0)))

    distct.reconstruct(narrow(), SIRT, grid=COARSE_GRID, client=DaskRunner(client, [listen]))
    assert offered == [0]
    wait_until(lambda: not any("share_of" in str(key) for key in client.who_has()))


@pytest.mark.parametrize("moment", [None, TaskEnded, Iterated], ids=["start", "stack", "cone"])
@pytest.mark.extra
def test_a_frozen_worker_is_named_and_the_other_goes_on(moment, farm, job):
    farm.scheduler()
    frozen, _ = farm.joined(farm.worker(), farm.worker())
    notes = []

    def listen(event):
        if isinstance(event, Note):
            notes.append(event.message)
        elif type(event) is moment:
            frozen.send_signal(signal.SIGSTOP)

    with Client(farm.address, set_as_default=False) as client, dask.config.set(IMPATIENT):
        (address,) = [at for at, pid in client.run(os.getpid).items() if pid == frozen.pid]
        # A worker is silent while it loads distct, which may take longer than this test's limit.
        client.run(import_module, "distct.pipeline.reconstruct")
        runner = DaskRunner(client, [listen])
        if moment is None:
            frozen.send_signal(signal.SIGSTOP)
        if moment is Iterated:
            found = distct.reconstruct(narrow(), LONG, grid=COARSE_GRID, client=runner)
            assert_same(found, LONG, 1e-4)
            assert f"The worker {address} was lost. Sharing the work out again." in notes
        else:
            rows = slice(192 if moment else 64)
            found = distct.reconstruct(distct.open_scan(job[0]).isel(row=rows), SLOW, client=runner)
            np.testing.assert_allclose(found["mu"], job[1]["mu"][rows], atol=1e-6)
    assert f"The worker {address} has been silent for 6 s." in notes


@pytest.mark.extra
def test_a_frozen_local_worker_is_restarted():
    with dask.config.set(IMPATIENT), launched(threads=1) as launch:
        (pid,) = (client := launch.completed()).run(os.getpid).values()
        psutil.Process(pid).suspend()
        with DaskRunner(client, [print]).holding() as runner:
            assert runner.call(Task("any", 0, lambda _: os.getpid())) != pid
        assert not psutil.pid_exists(pid)


def test_the_last_worker_is_waited_for_if_no_nanny_can_restart_it():
    said, still = [], {"last_seen": 0.0, "nanny": None}
    monitor = HeartbeatMonitor(said.append)
    assert not any(monitor.lost_among({"a": still}) for _ in range(100))
    assert said == ["The worker a has been silent for 30 s."]
    assert monitor.lost_among({"a": still, "b": still}) == ["a"]
    assert not monitor.lost_among({"a": still | {"last_seen": 1.0}, "b": still})


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "No space left on device", "/data/Common/v.zarr"),
        RuntimeError("Actor Timeout"),
        WorkerGroupError("The checkpoint is damaged."),
    ],
)
def test_an_error_of_a_rank_is_not_taken_for_a_lost_worker(error, client):
    def part(_):
        raise error

    runner = DaskRunner(client)
    with pytest.raises(type(error)) as raised:
        list(runner.run_group("failing", [Assignment(runner.workers()[0].address, 1, {0: part})]))
    assert str(raised.value) == str(error)


def test_of_two_workers_that_fall_silent_together_neither_is_given_up():
    monitor, still = HeartbeatMonitor(lambda _: None), {"last_seen": 0.0, "nanny": None}
    monitor.lost_among({"a": still, "b": still | {"last_seen": -1.0}})
    assert not any(monitor.lost_among({"a": still, "b": still}) for _ in range(100))
    assert monitor.lost_among({"a": still, "b": still | {"last_seen": 1.0}}) == ["a"]

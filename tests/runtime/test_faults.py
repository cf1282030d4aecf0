import functools
import os
import pickletools
import signal

import cloudpickle
import dask
import numpy as np
import psutil
import pytest
from distributed import Client

import distct
from distct.runtime import inspection
from distct.runtime.dask_runner import DaskRunner
from distct.runtime.local import launched
from distct.runtime.runner import Task
from tests.runtime.farm import (
    SLOW,
    SLOW_FLAGS,
    assert_same_volume,
    kill,
    slabs_recorded,
    wait_until,
)


def written(path):
    """When each finished slab's shard was written."""
    records = (path / "records/checksum/c").glob("*/0")
    return {
        r.parent.name: (path / "mu/c" / r.parent.name / "0/0").stat().st_mtime_ns for r in records
    }


@pytest.mark.extra
def test_workers_die_and_new_ones_take_over(farm, job, tmp_path):
    farm.scheduler()
    first, second = farm.joined(farm.worker(), farm.worker())
    run = farm.reconstruct(job[0], output := tmp_path / "v.zarr", "--rows", ":384")
    wait_until(lambda: slabs_recorded(output) >= 2)
    kill(first)
    done = slabs_recorded(output)
    wait_until(lambda: slabs_recorded(output) >= done + 2)
    kill(second)
    before = written(output)
    assert len(before) < 12
    farm.worker()
    assert run.wait(120) == 0, farm.said(run)
    assert before.items() <= written(output).items()
    assert_same_volume(output, job[1].isel(z=slice(384)))


@pytest.mark.extra
def test_the_client_dies_and_then_the_scheduler(farm, job, tmp_path, cli):
    scheduler, output = farm.scheduler(), tmp_path / "v.zarr"
    (worker,) = farm.joined(farm.worker())
    run = farm.reconstruct(job[0], output)
    wait_until(lambda: slabs_recorded(output) >= 1)
    run.send_signal(signal.SIGSTOP)
    command = ("reconstruct", job[0], output, *SLOW_FLAGS, "--scheduler", farm.address)
    rival = cli(*command)
    assert (rival.status, "Another run is writing" in rival.err) == (2, True)
    kill(run)

    done, run = slabs_recorded(output), farm.reconstruct(job[0], output)
    wait_until(lambda: "already done" in farm.said(run) and slabs_recorded(output) >= done + 3)
    kill(scheduler)
    kill(worker)
    assert run.wait(120) == 1, farm.said(run)
    assert "scheduler was lost" in farm.said(run)
    assert "Traceback" not in farm.said(run)

    before = written(output)
    farm.scheduler()
    farm.worker()
    assert cli(*command).status == 0
    assert farm.slab_tasks_ended() == 20 - len(before)
    assert before.items() <= written(output).items()
    assert_same_volume(output, job[1])


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
@pytest.mark.extra
def test_a_full_disk_and_a_truncated_shard(farm, job, tmp_path, cli):
    farm.scheduler()
    (worker,) = farm.joined(farm.worker())
    output = tmp_path / "v.zarr"
    command = ("reconstruct", job[0], output, *SLOW_FLAGS, "--rows", ":256")
    command += ("--scheduler", farm.address)
    run = farm.start("distct", *command)
    wait_until(lambda: slabs_recorded(output))
    # A limit on the size of files fails writes part of the way, as a full disk does.
    psutil.Process(worker.pid).rlimit(psutil.RLIMIT_FSIZE, (100_000, psutil.RLIM_INFINITY))
    assert run.wait(120) == 1
    assert "is full" in farm.said(run)
    psutil.Process(worker.pid).rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
    assert cli(*command).status == 0

    os.truncate(output / "mu/c/7/0/0", 1000)
    ran = cli("verify", output)
    assert (ran.status, "slab 7 (slices 224:256) is damaged" in ran.err) == (1, True)
    ended = farm.slab_tasks_ended()
    assert cli(*command).status == 0
    assert farm.slab_tasks_ended() == ended + 1
    assert cli("verify", output).status == 0
    assert_same_volume(output, job[1].isel(z=slice(256)))


def test_the_local_cluster_is_on_loopback_and_stops_at_ctrl_c(farm, job, tmp_path):
    output = tmp_path / "v.zarr"
    endless = ("--method", "sbir", "--set", "iterations=1000000")
    run = farm.start("distct", "reconstruct", job[0], output, *endless)
    wait_until((output / "records/checksum").exists)
    family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
    sockets = [one for process in family for one in process.net_connections("inet")]
    assert {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    os.killpg(run.pid, signal.SIGINT)
    assert run.wait(60) == 130
    assert "run the same command again" in farm.said(run)
    assert "Traceback" not in farm.said(run)
    assert not (tmp_path / "v.zarr.lock").exists()


def test_an_unfit_worker_is_reported_at_the_start(farm, job, tmp_path):
    farm.scheduler()
    farm.joined(farm.worker())
    scan = distct.open_scan(job[0])

    def blind(to):
        import distct.runtime.inspection

        distct.runtime.inspection._exists = lambda path: to not in path

    with Client(farm.address, set_as_default=False) as client:
        for change, said in [
            (lambda: blind("scan.zarr"), "can't see the input"),
            (lambda: blind("v.zarr"), "can't see the output"),
            (lambda: setattr(__import__("distct"), "__version__", "0.1.0"), "runs distct 0.1.0"),
        ]:
            client.run(change)
            with pytest.raises(distct.DistctError, match=f"worker tcp://127.0.0.1:.* {said}"):
                distct.reconstruct(scan, "fbp", output=tmp_path / "v.zarr", client=client)
    assert not (tmp_path / "v.zarr").exists()


def test_versions_are_checked_without_bytecode(client, monkeypatch):
    sent = []
    for name in ("run", "run_on_scheduler"):
        call = getattr(client, name)
        monkeypatch.setattr(client, name, lambda f, call=call, **k: sent.append(f) or call(f, **k))
    inspection.require_same_versions(client)
    words = [str(word) for _, word, _ in pickletools.genops(cloudpickle.dumps(sent))]
    assert len(sent) == 2
    assert not any("cloudpickle" in word for word in words)

    monkeypatch.setattr(inspection, "_PYTHON", "3.0")
    with pytest.raises(distct.DistctError, match=r"runs Python 3\.\d+ .* this one is 3\.0"):
        inspection.require_same_versions(client)
    assert len(sent) == 2
    with pytest.raises(distct.DistctError, match=r"on Python 3\.0"):  # as for a late worker
        DaskRunner(client).call(Task("any", 0, str))


@pytest.mark.parametrize("fault", ["no worker", "last worker dies", "frozen scheduler"])
@pytest.mark.extra
def test_no_wait_is_silent_or_endless(fault, farm, job, tmp_path):
    scheduler, output = farm.scheduler(), tmp_path / "v.zarr"
    workers = [] if fault == "no worker" else farm.joined(farm.worker())
    if workers:  # The first job makes them load distct, which may take longer than the limit.
        with Client(farm.address, set_as_default=False) as client:
            distct.reconstruct(distct.open_scan(job[0]).isel(row=[0]), SLOW, client=client)
    limit = {"DASK_DISTCT__WORKER_WAIT": "5s" if workers else "1s"}
    run = farm.reconstruct(job[0], output, **limit)
    if workers:
        wait_until(lambda: slabs_recorded(output) or run.poll())
        scheduler.send_signal(signal.SIGSTOP) if "frozen" in fault else kill(workers[0])
    assert run.wait(120) == 1, farm.said(run)
    assert all(word in farm.said(run) for word in ("Waiting for", "in vain", *limit)), farm.said(
        run
    )
    assert "Traceback" not in farm.said(run)


def test_a_deadly_task_takes_three_workers_and_no_other_task(tmp_path):
    def work(deadly, _):
        if deadly:
            with (tmp_path / "deaths").open("a") as deaths:
                deaths.write("x")
            os._exit(1)

    # With no care of distct's, this setting would end the cluster at the first death.
    impatient = {"distributed.deploy.lost-worker-timeout": "1ms"}
    with dask.config.set(impatient), launched(threads=1) as launch:
        client = launch.completed()
        tasks = [Task("any", k, functools.partial(work, k == 0)) for k in range(4)]
        failed = {
            one.index: one.error is not None for one in DaskRunner(client, [print]).run(tasks)
        }
    assert failed == {0: True, 1: False, 2: False, 3: False}
    assert (tmp_path / "deaths").read_text() == "xxx"


def test_a_dask_with_other_internals_costs_only_comfort(farm, job, tmp_path):
    farm.scheduler()
    farm.joined(farm.worker())
    scan = distct.open_scan(job[0]).isel(row=slice(2))
    with Client(farm.address, set_as_default=False) as client:
        client.run(lambda: delattr(__import__("distributed").utils_comm, "gather_from_workers"))
        client.run_on_scheduler(lambda dask_scheduler: delattr(dask_scheduler, "http_application"))
        found = distct.reconstruct(scan, SLOW, client=client)
    np.testing.assert_allclose(found["mu"], job[1]["mu"][:2], atol=1e-6)

"""Real `dask scheduler`, `dask worker` and `distct` processes, on loopback, to be killed."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import xarray as xr
from distributed import Client

import distct
from distct.io.store import access, shards
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run as run_job
from distct.runtime.runner import ThreadRunner
from tests.scenes import fan, stack_of

SLOW = distct.methods.SbIR(iterations=150)
SLOW_FLAGS = ("--method", "sbir", "--set", "iterations=150")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def write_scan(path, rows=640):
    scan = distct.make_scan(stack_of(fan(30), rows), fan(30))
    return run_job(ImportJob(scan, str(path)), ThreadRunner())


def slabs_done(path):
    return int(shards.finished_slabs(str(path)).sum()) if access.is_laid_out(str(path)) else 0


def slabs_recorded(folder):
    """Like `slabs_done` on a disk, but cheap enough to poll."""
    return len(list(folder.glob("records/checksum/c/*/0")))


def assert_same_volume(path, expected):
    np.testing.assert_array_equal(xr.open_zarr(str(path), consolidated=False)["mu"], expected["mu"])


def kill(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for one in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
    process.wait()


class Farm(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.port, self.dashboard = free_port(), f"127.0.0.1:{free_port()}"
        self.address, self.logs = f"tcp://127.0.0.1:{self.port}", {}

    def start(self, *command, **environment):
        log = self.folder / f"{len(self.logs)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [sys.executable, "-m", *map(str, command)],
                stdout=file,
                stderr=file,
                cwd=self.folder,
                env=os.environ | environment,
                start_new_session=True,
                # A shell's background job ignores Ctrl-C, and its children would inherit that.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        self.logs[process] = log
        self.callback(lambda: process.poll() is None and kill(process))
        return process

    def said(self, process):
        return self.logs[process].read_text()

    def scheduler(self):
        where = ("--host", "127.0.0.1", "--port", self.port, "--dashboard-address", self.dashboard)
        process = self.start("dask", "scheduler", *where)
        wait_until(lambda: "Scheduler at" in self.said(process))
        return process

    def worker(self, **environment):
        where = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
        size = ("--nthreads", 1, "--memory-limit", "2GB", "--no-nanny")
        return self.start("dask", "worker", self.address, *where, *size, **environment)

    def joined(self, *workers):
        wait_until(lambda: all("Registered to" in self.said(worker) for worker in workers))
        return workers

    def reconstruct(self, source, output, *more, **environment):
        flags = (*SLOW_FLAGS, *more, "--scheduler", self.address)
        return self.start("distct", "reconstruct", source, output, *flags, **environment)

    def slab_tasks_ended(self):
        def count(dask_scheduler):
            return dask_scheduler.task_prefixes["sbir_slab"].state_counts["memory"]

        with Client(self.address, set_as_default=False) as client:
            return client.run_on_scheduler(count)

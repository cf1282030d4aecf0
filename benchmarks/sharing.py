"""One cone on threads, on workers and beyond memory. Name parts of this script to run only those.

The weld fills the detector from top to bottom, so no air is skipped. `auto` scales on a casting.
"""

import contextlib
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from common import run_distct
from distributed import Client, LocalCluster
from refining import cone_of, write_casting

import distct
from distct.operators.setup import Setup
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run
from distct.runtime.planner import make_plan
from distct.runtime.runner import ThreadRunner, Worker

ROUNDS, LIMIT = 3, ("--memory-limit", "2GB")


def write_scan(path: Path, size: int, views: int) -> Path:
    scan = distct.simulate_scan("weld", cone_of(size, views), attenuation=4 / size, photons=1e5)
    run(ImportJob(scan.drop_vars("truth"), path), ThreadRunner())
    return path


@contextlib.contextmanager
def cluster(workers: int, threads: int) -> Iterator[Client]:
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    size = {"n_workers": workers, "threads_per_worker": threads, "memory_limit": "2GB"}
    with LocalCluster(host="127.0.0.1", **size, **loopback) as started, Client(started) as client:
        yield client


def processor_seconds() -> float:
    """Of this process, which holds the scheduler, and of the workers."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:2]) for process in family)


def timed(
    scan: Path, method: distct.methods.Method, workers: int, threads: int
) -> tuple[float, float]:
    """The wall and the processor time of a method, once the workers have loaded its kernels."""
    opened = distct.open_scan(scan)
    with cluster(workers, threads) as client, tempfile.TemporaryDirectory() as folder:
        warm_up = replace(method, iterations=9 if method.name == "auto" else 1)  # It searches at 8.
        distct.reconstruct(opened, warm_up, output=Path(folder, "warm.zarr"), client=client)
        wall, processor = time.perf_counter(), processor_seconds()
        distct.reconstruct(opened, method, output=Path(folder, "v.zarr"), client=client)
        return time.perf_counter() - wall, processor_seconds() - processor


def scaling(folder: Path) -> None:
    compare_clusters(write_casting(folder / "casting.zarr", 256, 40), distct.methods.Auto())
    compare_clusters(write_scan(folder / "weld.zarr", 192, 40), distct.methods.SIRT(iterations=60))


def compare_clusters(scan: Path, method: distct.methods.Method) -> None:
    shapes = [(1, 1), (2, 1), (6, 1)]
    times = np.array([[timed(scan, method, *shape) for shape in shapes] for _ in range(ROUNDS)])
    for k, (workers, threads) in enumerate(shapes):
        speeds, costs = times[:, 0, 0] / times[:, k, 0], times[:, k, 1] / times[:, 0, 1]
        print(
            f"{method.name}, {workers} x {threads}: {statistics.median(times[:, k, 0]):.1f} s, "
            f"{statistics.median(speeds):.2f} times as fast as one thread {speeds.round(2)}, "
            f"{statistics.median(costs):.2f} times its processor time {costs.round(2)}",
            flush=True,
        )


def reconstruct(scan: Path, *flags: object) -> float:
    command = ("reconstruct", scan, scan.with_name("v.zarr"), "--overwrite", *flags)
    planned = re.findall(r"(?:Memory|Time): *(.*)", run_distct(*command, "--dry-run").said)
    ran = run_distct(*command)
    peak = f"{ran.peak_bytes / 1e9:.2f} GB"
    print(f"{scan.stem}³ {flags}: {ran.seconds:.0f} s and {peak}; planned {planned}", flush=True)
    return ran.seconds


def spill(folder: Path) -> None:
    scan = write_scan(folder / "512.zarr", 512, 60)
    ratio = reconstruct(scan, *LIMIT) / reconstruct(scan)
    print(f"Spilling takes {ratio:.2f} times as long")


def views(folder: Path) -> None:
    """Ten times the views, under the same limit."""
    for count in (40, 400):
        scan = write_scan(folder / f"{count} views of 256.zarr", 256, count)
        reconstruct(scan, "--set", "alpha=0.05", "--memory-limit", "1.2GB")


def fdk(folder: Path) -> None:
    reconstruct(write_scan(folder / "1024.zarr", 1024, 360), "--method", "fdk", *LIMIT)


def estimate(_: Path) -> None:
    """Measure what a message costs, and print what the plan's arithmetic says of large clusters."""
    tiny = distct.simulate_scan("weld", cone_of(32, 2), distct.Grid(4)).compute()
    with cluster(2, 1) as client:
        for iterations in (1, 1000):
            start = time.perf_counter()
            distct.reconstruct(tiny, distct.methods.SbIR(iterations=iterations), client=client)
    # An iteration has three exchanges in a row: two of rows, and a sum.
    print(f"A message takes {(time.perf_counter() - start) / 3:.2f} ms")
    for size, views in ((1024, 120), (2000, 200)):
        job = Setup(cone_of(size, views), distct.Grid(size)), distct.methods.Auto(), range(size)
        alone = make_plan(*job, [Worker(32, 10**13)], streams=True).seconds_per_pass(0)[0]
        for count in (16, 64):
            plan = make_plan(*job, [Worker(32, 32 * 10**9)] * count, streams=True)
            each = [max(plan.seconds_per_pass(k, g)[0] for k in range(count)) for g in (10, 100)]
            cells = [f"{one:.1f} s, {100 * alone / count / one:.0f} %" for one in each]
            sent = max(sum(plan.messages(k)) for k in range(count)) / 1e9
            print(f"| {size}³, {views} views | {count} | {sent:.2f} GB | {' | '.join(cells)} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (scaling, spill, views, fdk, estimate):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(scratch))

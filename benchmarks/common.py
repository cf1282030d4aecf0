"""What the benchmarks share: one core, a stopwatch, the standard fan, and ASTRA set up for it."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import psutil

import distct

FAN = distct.FanBeam(
    angles_deg=np.arange(120) * 3.0,
    columns=1024,
    pitch=1448.15 / 1024,
    source_to_axis=1024,
    source_to_detector=2048,
)
GRID = distct.Grid(512, 1.0)


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of a first run, which may compile or warm the caches, and so many more."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def astra_projector() -> int:
    """ASTRA's CPU line projector for `FAN` and `GRID`."""
    import astra

    rays = astra.create_proj_geom(
        "fanflat",
        FAN.pitch,
        FAN.columns,
        np.deg2rad(FAN.angles_deg),
        FAN.source_to_axis,
        FAN.source_to_detector - FAN.source_to_axis,
    )
    return int(astra.create_projector("line_fanflat", rays, astra.create_vol_geom(GRID.size)))


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int  # of the largest process, which is the worker
    total_bytes: int  # the peak of all processes together
    said: str


def run_distct(*arguments: object) -> Run:
    """Run the command, watching the memory of its processes."""
    start, peak, total = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "distct", *map(str, arguments)]
        process = psutil.Popen(command, stdout=log, stderr=log)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [one.memory_info().rss for one in process.children(recursive=True)]
                peak, total = (
                    max([peak, *sizes]),
                    max(total, sum(sizes) + process.memory_info().rss),
                )
            time.sleep(0.05)
        log.seek(0)
        said = log.read()
    if process.returncode:
        raise SystemExit(said)
    return Run(time.perf_counter() - start, peak, total, said)

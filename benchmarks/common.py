"""What the benchmarks share: one core, a stopwatch, the standard fan, and ASTRA set up for it."""

import os
import time
from collections.abc import Callable

import numpy as np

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
    """The shortest of several runs, after one that compiles and warms the caches."""
    work()
    times = []
    for _ in range(repeats):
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

"""The general kernel beside RTK's, a helix beside a circle, and a long helix beside a short one.

Name parts of this script to run only those.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import run_distct, use_one_core
from peers import rtk_joseph

import distct

ROUNDS, SIZE = 5, 256


def cone_of(angles_deg: np.ndarray, rows: int, **moves: float) -> distct.ConeBeam:
    distances = {"source_to_axis": 2.5 * SIZE, "source_to_detector": 5 * SIZE}
    panel = {"columns": SIZE, "rows": rows, "pitch": 2}
    return distct.ConeBeam(angles_deg=angles_deg, **panel, **distances, **moves)


def compared(title: str, work: Callable[[], object], peer: Callable[[], object], scale: float = 1):  # noqa: ANN201
    """Print `scale` times the time of `work` over that of `peer`, from runs that take turns."""

    def seconds(call: Callable[[], object]) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    times = np.array([[seconds(work), seconds(peer)] for _ in range(1 + ROUNDS)][1:])
    ratios = scale * times[:, 0] / times[:, 1]
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}; {np.median(times, axis=0).round(2)} s"
    print(f"{title}: {statistics.median(ratios):.2f} ({spread})", flush=True)


def pair_of(cone: distct.ConeBeam, slices: int) -> Callable[[], object]:
    projector = distct.Projector(cone, distct.Grid(SIZE, slices=slices))
    volume = np.random.default_rng(0).random((slices, SIZE, SIZE), np.float32)
    return lambda: projector.adjoint(projector.forward(volume))


def general(_: Path) -> None:
    volume = np.random.default_rng(0).random((SIZE,) * 3, np.float32)
    for moves in ({"tilt_deg": 3, "roll_deg": 5}, {"tilt_deg": 30}):
        cone = cone_of(np.arange(24) * 15.0, SIZE, **moves)
        forward, back = rtk_joseph(cone.to_vectors(), distct.Grid(SIZE, slices=SIZE))
        theirs = lambda forward=forward, back=back: back(forward(volume))  # noqa: E731
        compared(f"RTK's time over distct's, {moves}", theirs, pair_of(cone, SIZE))


def helix(_: Path) -> None:
    """Both have the same panel and as many views, and grids that hold all that the rays cross."""
    angles, rows = np.arange(120) * 360 / 30.25, 96
    spiral, circle = cone_of(angles, rows, lift_per_turn=70), cone_of(angles, rows)
    works = pair_of(spiral, 400), pair_of(circle, 128)
    compared("A helix's time over a circle's", *works)


def long(folder: Path) -> None:
    runs = []
    for turns in (4, 40):
        scan, slices = folder / f"{turns}.zarr", 32 * (turns - 1)
        shape = "--size", 128, "--slices", slices, "--views", 30 * turns, "--lift-per-turn", 32
        noise = "--attenuation", 0.03, "--photons", 1e5
        run_distct("simulate", "weld", scan, "--beam", "cone", *shape, *noise)
        command = "reconstruct", scan, folder / "v.zarr", "--overwrite", "--memory-limit", "1.5GB"
        runs.append(ran := run_distct(*command, "--set", "iterations=40", "--set", "tolerance=0"))
        print(f"{turns} turns: {ran.seconds:.0f} s, {ran.peak_bytes / 1e9:.2f} GB", flush=True)
    print(f"Ten times the turns take {runs[1].seconds / runs[0].seconds:.1f} times as long")


if __name__ == "__main__":
    use_one_core()
    with tempfile.TemporaryDirectory() as scratch:
        for part in (general, helix, long):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(scratch))

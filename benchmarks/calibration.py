"""What calibration costs at 512³: its time beside `auto`'s, and its memory as the views grow."""

import statistics
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
from refining import cone_of

import distct
from distct.geometry.coverage import without_sinusoid
from distct.io.store.scan import geometry_of
from distct.simulate.shapes import Ellipsoid, Shapes

SIZE, VIEWS, ROUNDS, PHOTONS = 512, 60, 3, 2e4
PART = Shapes(
    [
        Ellipsoid(4 / SIZE, 0.75, 0.55, turn_deg=25, c=0.7),
        Ellipsoid(-4 / SIZE, 0.2, 0.14, 0.2, 0.1, c=0.4),
        Ellipsoid(4 / SIZE, 0.2, 0.2, -0.4, 0.5, c=0.2, z=0.45),
    ]
)


def write(folder: Path, cone: distct.ConeBeam) -> Path:
    """As counts, with a scan.toml that gives no centre, roll or shifts."""
    folder.mkdir()
    counts = np.lib.format.open_memmap(folder / "views.npy", "w+", "u2", (cone.views, SIZE, SIZE))
    rng, grid = np.random.default_rng(0), distct.Grid(SIZE, slices=SIZE)
    for view, image in enumerate(counts):
        image[:] = rng.poisson(PHOTONS * np.exp(-PART.sinogram(cone[view], grid)[0]))
    (folder / "scan.toml").write_text(
        f'data = "views.npy"\n[geometry]\nbeam = "cone"\npitch = {cone.pitch}\n'
        f"angles_deg = {{ start = 0, step = {360 / cone.views} }}\n"
        f"source_to_axis = {cone.source_to_axis}\nsource_to_detector = {cone.source_to_detector}\n"
    )
    return folder


def seconds_to_open(folder: Path) -> float:
    start = time.perf_counter()
    distct.open_scan(folder)
    return time.perf_counter() - start


def peak_to_open(folder: Path) -> int:
    tracemalloc.start()
    distct.open_scan(folder)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(scratch: Path) -> None:
    cone = replace(cone_of(SIZE, VIEWS), center=260.3)
    jitter = without_sinusoid(np.random.default_rng(1).normal(0, 2, VIEWS), cone.angles_deg)
    crooked = replace(cone, roll_deg=3, shifts=jitter)
    sound, shaken = write(scratch / "sound", cone), write(scratch / "shaken", crooked)

    found = geometry_of(distct.open_scan(shaken))
    off = found.axis_columns - crooked.axis_columns
    print(f"Off by {off.mean():.3f} columns, {off.std():.3f} rms, and {found.roll_deg - 3:.3f}°")
    rounds = [(seconds_to_open(sound), seconds_to_open(shaken)) for _ in range(ROUNDS)]
    scan, start = distct.open_scan(sound), time.perf_counter()
    distct.reconstruct(scan)
    auto = time.perf_counter() - start
    for name, times in zip(("Sound", "Rolled and shaken"), zip(*rounds, strict=True), strict=True):
        own = statistics.median(times)
        print(f"{name}: {own:.1f} s, or {100 * own / auto:.1f} % of auto's {auto:.0f} s")
    many = write(scratch / "many", replace(cone_of(SIZE, 10 * VIEWS), center=260.3))
    print(f"Peaks: {peak_to_open(sound) / 1e6:.0f} MB, and {peak_to_open(many) / 1e6:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))

"""`auto` on a bored, porous body beside `fdk` from ten times the views. Usage: [SIDE] [ROUNDS]"""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import run_distct

import distct
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run
from distct.runtime.runner import ThreadRunner
from distct.simulate.shapes import Ellipsoid, Shapes, ball

BODY = Ellipsoid(1, 0.7, 0.55, turn_deg=25, c=0.6), Ellipsoid(-1, 0.2, 0.14, 0.2, 0.1, c=0.4)
PORES = [ball(-1, 0.01 + 0.004 * k, -0.3, 0.05 * k - 0.1, 0.1 * k - 0.2) for k in range(5)]


def cone_of(size: int, views: int) -> distct.ConeBeam:
    """Its half-cone is 11 degrees."""
    distances = {"source_to_axis": 2.6 * size, "source_to_detector": 5.2 * size}
    angles = np.arange(views) * 360 / views
    return distct.ConeBeam(angles_deg=angles, columns=size, rows=size, pitch=2, **distances)


def write_casting(path: Path, size: int, views: int) -> Path:
    cone = cone_of(size, views)
    lines = Shapes([*BODY, *PORES]).sinogram(cone, distct.Grid(size)) * 4 / size
    lines += np.random.default_rng(0).normal(0, 0.003, lines.shape) * np.exp(lines / 2)
    run(ImportJob(distct.make_scan(lines, cone), path), ThreadRunner())
    return path


def main(size: int = 256, rounds: int = 3) -> None:
    views = round(size / 6.4)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            method: write_casting(Path(folder, f"{method}.zarr"), size, count)
            for method, count in (("auto", views), ("fdk", 10 * views))
        }
        output, times = (Path(folder, "volume.zarr"), "--overwrite"), []
        for _ in range(1 + rounds):  # The first round may compile.
            runs = (run_distct("reconstruct", jobs[m], *output, "--method", m) for m in jobs)
            times.append([one.seconds for one in runs])
    auto, fdk = np.transpose(times[1:])
    print(
        f"auto takes {statistics.median(auto):.1f} s from {views} views, which is "
        f"{statistics.median(auto / fdk):.2f} {(auto / fdk).round(2)} of fdk's time."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

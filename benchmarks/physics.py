"""What the scanner's physics costs `auto`, on a realistic scan of a porous body. Usage: [SIDE]"""

import statistics
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from common import use_one_core
from refining import cone_of
from sharing import cluster

import distct
from distct.simulate.detector import readings_of
from distct.simulate.physics import Physics
from distct.simulate.scanning import Noise
from distct.simulate.shapes import Ellipsoid, Shapes, ball

ROUNDS, VIEWS = 3, 40
PHYSICS = Physics(hardening=0.3, spot_blur=0.6, scintillator_blur=0.6, glare=0.08, scatter=0.05)
STEPS = ("blur", "glare", "scatter", "beam_hardening")
FITTED, LEFT = dict.fromkeys(STEPS, "auto"), dict.fromkeys(STEPS, False)
PORES = [ball(-1, 0.02, *at) for at in np.random.default_rng(0).uniform(-0.35, -0.05, (8, 3))]
BODY = Shapes([Ellipsoid(1, 0.7, 0.5, turn_deg=25, c=0.6), ball(-1, 0.15, 0.25, 0.1), *PORES])


def scan_of(size: int, views: int) -> object:
    cone = cone_of(size, views)
    exact = BODY.sinogram(cone, distct.Grid(size)) * np.float32(4 / size)
    return distct.make_scan(readings_of(exact, PHYSICS, Noise(photons=1e5)), cone)


def seconds(scan: object, steps: dict) -> float:
    start = time.process_time()
    distct.reconstruct(distct.calibrate(scan, preprocess=steps))
    return time.process_time() - start


def added_megabytes(scan: object) -> float:
    """To the peak of the arrays that calibrating and reading some rows of every view hold."""
    peaks = []
    for steps in (FITTED, LEFT):
        tracemalloc.start()
        distct.calibrate(scan, preprocess=steps)["sinogram"][:, :16].sum().compute()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return (peaks[0] - peaks[1]) / 1e6


def difference_of_five_workers(scan: object) -> float:
    calibrated, volumes = distct.calibrate(scan, preprocess=FITTED), []
    for workers in (1, 5):
        with cluster(workers, 1) as client, tempfile.TemporaryDirectory() as folder:
            volume = distct.reconstruct(calibrated, output=Path(folder, "v.zarr"), client=client)
            volumes.append(volume["mu"].values)
    return float(np.linalg.norm(volumes[1] - volumes[0]) / np.linalg.norm(volumes[0]))


def main(size: int = 256) -> None:
    small = scan_of(size // 2, VIEWS)
    print(f"One thread and five workers differ by {difference_of_five_workers(small):.3%}.")
    use_one_core()
    seconds(small, FITTED)  # It loads the kernels.
    for views in (10 * VIEWS, 40 * VIEWS):
        print(f"With {views} views it adds {added_megabytes(scan_of(size // 2, views)):.1f} MB.")
    scan = scan_of(size, VIEWS)
    ratios = [seconds(scan, FITTED) / seconds(scan, LEFT) for _ in range(ROUNDS)]
    print(f"auto takes {statistics.median(ratios):.2f} times as long: {np.round(ratios, 2)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

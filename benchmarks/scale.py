"""Large volumes in little memory, beside the plan's figures. It takes about ten minutes."""

import re
import shutil
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from common import run_distct

import distct
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run as run_job
from distct.runtime.runner import ThreadRunner
from distct.simulate.phantoms import WELD

SBIR = ("--method", "sbir", "--set", "iterations=3")
CASES = [
    (1024, 120, 128, "4GB", SBIR),
    (1024, 120, 1024, "4GB", SBIR),
    (1024, 120, 1280, "4GB", SBIR),
    (2048, 360, 64, "8GB", SBIR),
    (4096, 60, 8, "4GB", SBIR),
    (1024, 900, 128, "4GB", ("--method", "fbp")),
    (512, 30, 128, "4GB", ()),
]


def write_scan(path: Path, size: int, views: int, slices: int) -> None:
    geometry = distct.ParallelBeam(angles_deg=np.arange(views) * 180 / views, columns=size)
    row = WELD.chords(geometry, distct.Grid(size))[:, None]
    sinogram = da.broadcast_to(row, (views, slices, size), chunks=(views, 16, size))
    run_job(ImportJob(distct.make_scan(sinogram, geometry), str(path)), ThreadRunner())


def main() -> None:
    print("Slices  size views  limit  planned  peak GB  ratio   planned time  measured")
    for size, views, slices, limit, method in CASES:
        folder = Path(tempfile.mkdtemp())
        write_scan(folder / "scan.zarr", size, views, slices)
        command = ("reconstruct", folder / "scan.zarr", folder / "v.zarr", *method)
        plan = run_distct(*command, "--memory-limit", limit, "--dry-run").said
        run = run_distct(*command, "--memory-limit", limit)
        amount, unit = re.findall(r"Memory: +([\d.]+) (.B)", plan)[0]
        planned, peak = float(amount) / (1000 if unit == "MB" else 1), run.peak_bytes / 1e9
        print(
            f"{slices:6} {size:5} {views:5} {limit:>6} {planned:8.2f} {peak:8.2f} "
            f"{planned / peak:6.2f} {plan.split('roughly')[1].strip():>14} {run.seconds:7.0f} s",
            flush=True,
        )
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()

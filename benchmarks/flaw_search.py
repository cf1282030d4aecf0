"""`distct flaws` on a large porous body, beside the `fdk` that makes it. Usage: [SIDE] [ROUNDS]"""

import statistics
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import run_distct

import distct
from distct.inspection.planting import Voids
from distct.io.store.flaws import kept_flaws
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run
from distct.runtime.runner import ThreadRunner
from distct.simulate.shapes import Ellipsoid, Shapes

VIEWS, PORES, MU = 360, 2000, 0.004
BODY = Shapes([Ellipsoid(MU, 0.8, 0.8, c=0.8)])


def write_scan(path: Path, size: int) -> None:
    """A ball looks alike from all sides, so only its pores are traced in every view."""
    distances = {"source_to_axis": 3 * size, "source_to_detector": 6 * size}
    cone = distct.ConeBeam(angles_deg=range(VIEWS), columns=size, rows=size, pitch=2, **distances)
    views = np.broadcast_to(BODY.sinogram(cone[0], distct.Grid(size)), (VIEWS, size, size))
    rng = np.random.default_rng(0)
    places, diameters = size * rng.uniform(-0.21, 0.21, (PORES, 3)), rng.uniform(3, 9, PORES)
    pores = Voids(np.column_stack([places, diameters, np.full(PORES, MU)]))
    views = pores.taken_from(views, cone, xr.DataArray(np.zeros((1, 1, 1)), dims=[*"zyx"]))
    scan = distct.make_scan(da.from_array(views, (VIEWS, 16, size), name=False), cone)
    run(ImportJob(scan, str(path)), ThreadRunner())


def main(size: int = 1024, rounds: int = 3) -> None:
    limit, ratios = ("--memory-limit", "2GB"), []
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := Path(folder, "scan.zarr"), size)
        volume = Path(folder, "volume.zarr")
        for _ in range(rounds):
            fdk = run_distct("reconstruct", scan, volume, "--method", "fdk", "--overwrite")
            search = run_distct("flaws", volume, *limit)
            ratios.append(search.seconds / fdk.seconds)
            print(
                f"fdk {fdk.seconds:.0f} s; flaws {search.seconds:.0f} s, at a peak of "
                f"{search.peak_bytes / 1e9:.2f} GB; {kept_flaws(str(volume)).sizes['flaw']} "
                f"listed of {PORES} pores, some of which touch",
                flush=True,
            )
    print(f"The search takes {statistics.median(ratios):.3f} of fdk's time.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""`distct inspect` on a large porous ball, beside the `fdk` of it. Usage: [SIDE] [ROUNDS]"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import trimesh
import xarray as xr
from common import run_distct

import distct
from distct.inspection.drawings.meshes import read_mesh
from distct.inspection.drawings.rendering import rendered
from distct.inspection.planting import Voids
from distct.io.store.flaws import kept_flaws
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run
from distct.runtime.runner import ThreadRunner
from distct.simulate.shapes import Ellipsoid, Shapes

VIEWS, PORES, TRIANGLES, MU = 360, 2000, 10**6, 0.004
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


def drawing(size: int, triangles: int) -> trimesh.Trimesh:
    side = round(np.sqrt(triangles / 4))
    return trimesh.creation.uv_sphere(0.4 * size, [side + 1, side]).apply_translation([7, -3, 11])


def beside_fdk(folder: Path, size: int, rounds: int) -> None:
    scan, volume, mesh = (folder / name for name in ("scan.zarr", "volume.zarr", "drawing.stl"))
    write_scan(scan, size)
    drawing(size, TRIANGLES).export(mesh)
    flags, ratios = ("--reference", mesh, "--max-flaw", 30, "--memory-limit", "3GB"), []
    for _ in range(rounds):
        fdk = run_distct("reconstruct", scan, volume, "--method", "fdk", "--overwrite")
        inspection = run_distct("inspect", volume, *flags)
        ratios.append(inspection.seconds / fdk.seconds)
        print(
            f"fdk {fdk.seconds:.0f} s; inspect {inspection.seconds:.0f} s, at a peak of "
            f"{inspection.total_bytes / 1e9:.2f} GB in all; "
            f"{kept_flaws(str(volume)).sizes['flaw']} listed of {PORES} pores, some of which touch",
            flush=True,
        )
    print(f"The inspection takes {statistics.median(ratios):.2f} of fdk's time.")


def growth(size: int, rounds: int) -> None:
    """The cost of ten times the pores, and of ten times the triangles, in a volume in memory."""
    sound = rendered(read_mesh(drawing(size, 10**5)), 1.0, 0.5)["mu"].load()

    def seconds(pores: int, triangles: int) -> float:
        places = size * np.random.default_rng(0).uniform(-0.21, 0.21, (pores, 3))
        voids = Voids(np.column_stack([places, np.full(pores, 3), np.ones(pores)]))
        volume, mesh = sound.copy(data=voids.carved_from(sound).clip(0)), drawing(size, triangles)
        start = time.perf_counter()
        distct.inspect_parts(volume.to_dataset(), {"max_diameter": 30}, mesh)
        return time.perf_counter() - start

    cases = [(1000, 10**5), (10_000, 10**5), (1000, 10**6)]
    times = np.array([[seconds(*case) for case in cases] for _ in range(rounds)])
    pores, triangles = np.median(times[:, 1:] / times[:, :1], axis=0)
    print(f"Ten times the pores cost {pores:.1f} times as much, and the triangles {triangles:.1f}.")


def main(size: int = 1024, rounds: int = 3) -> None:
    growth(size // 3, rounds)
    with tempfile.TemporaryDirectory() as folder:
        beside_fdk(Path(folder), size, rounds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

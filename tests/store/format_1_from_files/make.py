"""How stores.tar.xz was made: by this script, with distct installed from commit e1040b3.

It is an archive because stores and batches know files by their modification times.
"""

import contextlib
import json
import tarfile
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np

import distct
from distct.io.store.checkpoints import CheckpointFiles
from distct.pipeline.reconstruct import VolumeJob, make_plan
from distct.simulate.shapes import Ellipsoid, Shapes, ball

ROOT = Path("/tmp/released")  # The records of a batch hold this path.
PART = Shapes((Ellipsoid(0.1, 0.7, 0.6, turn_deg=20, c=2), ball(-0.1, 0.2, 0.2, 0.1, 0)))
FAN = {"angles_deg": np.arange(30) * 12.0, "source_to_axis": 60, "source_to_detector": 120}


def write_scan(name, beam, sinogram, dark_views=()):
    """Counts with flats and darks. The axis is not stated, and a flat is unlit."""
    (folder := ROOT / "scans" / name).mkdir(parents=True)
    rng, panel = np.random.default_rng(0), sinogram.shape[1:]
    frames = {"data": np.exp(-sinogram), "flats": np.ones((4, *panel))}
    frames["data"][list(dark_views)] = frames["flats"][1] = 0
    for key, share in (frames | {"darks": np.zeros((2, *panel))}).items():
        np.save(folder / key, rng.poisson(100 + 20000 * share).astype(np.uint16))
    lines = [f'{key} = "{key}.npy"' for key in ("data", "flats", "darks")] + ["[geometry]"]
    stated = {k: v for k, v in beam.to_dict().items() if v is not None and k != "center"}
    lines += [f"{key} = {json.dumps(value)}" for key, value in stated.items()]
    (folder / "scan.toml").write_text("\n".join(lines) + "\n")


def in_thin_slabs(*arguments, **options):
    return make_plan(*arguments, **options | {"height": 2})


def solve_one_slab(job, left, *others, solve=VolumeJob.solve):
    yield from solve(job, left[:1], *others)
    raise distct.DistctError("Stopped.")


def commit_and_stop(files, name, iteration, commit=CheckpointFiles.commit):
    commit(files, name, iteration)
    if iteration == 5:
        raise distct.DistctError("Stopped.")


def reconstruct(name, folder):
    distct.reconstruct(distct.open_scan(ROOT / "scans" / name), output=folder / f"{name}.zarr")


fan = distct.FanBeam(**FAN, columns=24, center=12.3)
cone = distct.ConeBeam(**FAN, columns=16, rows=6, center=8.1)
chords = PART.chords(fan, distct.Grid(24, 0.5))
write_scan("stack", fan, chords[:, None].repeat(4, axis=1), dark_views=[7])
write_scan("cone", cone, PART.sinogram(cone, distct.Grid(16, 0.5)))
finished, unfinished = ROOT / "finished", ROOT / "unfinished"
with (
    dask.config.set({"distct.checkpoint-interval": "0s"}),
    patch("distct.pipeline.checkpointing._WORK_OVER_SAVING", 0),
    patch("distct.pipeline.reconstruct.make_plan", in_thin_slabs),
):
    reconstruct("stack", finished)
    reconstruct("cone", finished)
    distct.run_batch(ROOT / "scans", finished / "batch")
    with patch.object(VolumeJob, "solve", solve_one_slab), contextlib.suppress(distct.DistctError):
        reconstruct("stack", unfinished)
    with patch.object(CheckpointFiles, "commit", commit_and_stop):
        distct.run_batch(ROOT / "scans", unfinished / "batch")
        with contextlib.suppress(distct.DistctError):
            reconstruct("cone", unfinished)

with tarfile.open(Path(__file__).with_name("stores.tar.xz"), "w:xz") as archive:
    archive.add(ROOT, ".")

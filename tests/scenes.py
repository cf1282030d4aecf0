"""Geometries and objects that many tests use."""

import json

import h5py
import numpy as np
import tifffile

import distct
from distct.simulate.shapes import Ellipsoid, Shapes, ball

GRID = distct.Grid(64, 0.5)

# No two of its flips and turns are alike.
LOPSIDED = Shapes(
    (
        Ellipsoid(0.02, 0.72, 0.62, turn_deg=20),
        Ellipsoid(0.02, 0.16, 0.16, x=0.38, y=0.22),
        Ellipsoid(-0.02, 0.10, 0.20, x=-0.05, y=0.32),
    )
)
BALLS = Shapes(
    (
        Ellipsoid(0.02, 0.72, 0.62, turn_deg=20, c=0.65),
        ball(0.02, 0.18, 0.38, 0.22, 0.2),
        ball(-0.02, 0.15, -0.05, 0.32, -0.25),
    )
)
FLAT = (slice(37, 45), slice(18, 34))  # where LOPSIDED is 0.02 on GRID

# GRID and the beams' detector at half of their resolution, with rows as high as before.
COARSE_GRID, COARSE_COLUMNS = distct.Grid(32, 1), {"columns": 40, "pitch": 2.0}
COARSE_PANEL = COARSE_COLUMNS | {"row_pitch": 1.0}
# This preprocessing leaves out the findings that take a reconstruction, which are the slow ones.
NO_COARSE_VOLUME = dict.fromkeys(["align", "check", "beam_hardening", "glare", "scatter"], False)


def parallel(views=90, turn=180, **changes):
    arguments = {"angles_deg": np.arange(views) * turn / views, "columns": 80, "pitch": 0.5}
    return distct.ParallelBeam(**arguments | changes)


def fan(views=120, turn=360, **changes):
    arguments = {"angles_deg": np.arange(views) * turn / views, "columns": 80, "pitch": 1.0}
    return distct.FanBeam(**arguments | {"source_to_axis": 70, "source_to_detector": 140} | changes)


def cone(views=60, turn=360, **changes):
    fan_part = {k: v for k, v in fan(views, turn).to_dict().items() if k != "beam"}
    return distct.ConeBeam(**fan_part | {"rows": 48} | changes)


def scan_of(geometry, shapes=LOPSIDED, grid=GRID):
    return distct.make_scan(shapes.chords(geometry, grid), geometry)


def stack_of(geometry, rows, seed=0):
    """A noisy sinogram whose rows all differ."""
    rng = np.random.default_rng(seed)
    exact = LOPSIDED.chords(geometry, GRID)[:, None] * rng.uniform(0.3, 2, (rows, 1))
    return (exact + rng.normal(0, 0.003, exact.shape)).astype(np.float32)


def image_of(scan, method="fbp", grid=GRID, **options):
    return distct.reconstruct(scan, method, grid=grid, **options)["mu"].values[0]


def distance(found, expected):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def write_exchange(path, sinogram, angles, **options):
    """A Data Exchange file of counts, with an uneven flat and a dark."""
    shape = (3, *sinogram.shape[1:])
    flat = np.broadcast_to(np.linspace(9000, 11000, shape[-1]), shape)
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=100 + flat[0] * np.exp(-sinogram), **options)
        file["exchange/data_white"] = flat + 100
        file["exchange/data_dark"] = np.full(shape, 100)
        file["exchange/theta"] = angles
    return path


def counts_of(sinogram, open_beam=30000):
    return np.rint(open_beam * np.exp(-sinogram)).astype(np.uint16)


def describe(folder, geometry, angles=None, **keys):
    """Write a scan.toml for `geometry`, with `keys` at its top."""
    table = {k: v for k, v in geometry.to_dict().items() if v is not None}
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    lines += ["[geometry]", f"angles_deg = {angles or table['angles_deg']}"]
    lines += [f"{k} = {json.dumps(v)}" for k, v in table.items() if k != "angles_deg"]
    (folder / "scan.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "scan.toml"


def write_array(folder, values, geometry, kind="counts", **keys):
    np.save(folder / "data.npy", values)
    return describe(folder, geometry, data="data.npy", values=kind, **keys)


def write_series(folder, frames, name="img{}.tif", first=1):
    for number, frame in enumerate(frames, start=first):
        tifffile.imwrite(folder / name.format(number), frame)


def write_nexus(path, frames, keys, angles, **options):
    with h5py.File(path, "w") as file:
        entry = file.create_group("scan 1/tomo")
        entry["definition"] = "NXtomo"
        entry.create_dataset("instrument/detector/data", data=frames, **options)
        entry["instrument/detector/image_key"] = np.asarray(keys, float)
        entry["instrument/detector/x_pixel_size"] = 0.0005
        entry["instrument/detector/x_pixel_size"].attrs["units"] = np.bytes_("m")
        entry["sample/rotation_angle"] = np.deg2rad(angles)
        entry["sample/rotation_angle"].attrs["units"] = "rad"
    return path


def warnings_of(found):
    """The sentences of the warnings of a raw scan or a calibration."""
    return [str(one) for one in found.diagnostics if one.is_warning]


def notes_of(found):
    return [str(one) for one in found.diagnostics if not one.is_warning]

"""Data Exchange, the HDF5 layout of the Advanced Photon Source and TomoPy."""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry import ParallelBeam
from distct.io.formats import hdf5
from distct.io.formats.raw import RawScan

NAME = "Data Exchange HDF5"

_AXES = {"theta": "view", "y": "row", "x": "column"}
_PIXEL_SIZE = "measurement/instrument/detection_system/objective/resolution"


def recognises(path: Path) -> bool:
    """Whether it is an HDF5 file with /exchange/data."""
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(str(path)) as file:
        return hdf5.is_linked(file, "exchange/data")


def read(path: Path) -> RawScan:
    """The parallel-beam scan, with any flats and darks."""
    with hdf5.open_file(str(path)) as file:
        data = hdf5.follow(file, "exchange/data")
        frames = hdf5.Hdf5Frames(data, _axes_of(data))
        pitch = hdf5.millimetres(file.get(_PIXEL_SIZE), default_unit="um")
        geometry = ParallelBeam(angles_deg=_angles(file), columns=frames.shape[2], pitch=pitch or 1)
        return RawScan(
            frames=frames,
            geometry=geometry,
            values="counts",
            flats=_references(file, "exchange/data_white", frames),
            darks=_references(file, "exchange/data_dark", frames),
            pitch_known=pitch is not None,
        )


def _axes_of(dataset: h5py.Dataset) -> list[str] | None:
    names = hdf5.text(dataset.attrs.get("axes")).lower().split(":")
    axes = [_AXES.get(name.strip().split("_")[0], "") for name in names]
    return axes if all(axes) and len(set(axes)) == dataset.ndim else None


def _references(file: h5py.File, name: str, like: hdf5.Hdf5Frames) -> hdf5.Hdf5Frames | None:
    if not hdf5.is_linked(file, name) or not (dataset := hdf5.follow(file, name)).size:
        return None
    axes = like.axes if dataset.ndim == len(like.axes) else [a for a in like.axes if a != "view"]
    frames = hdf5.Hdf5Frames(dataset, _axes_of(dataset) or axes)
    is_placeholder = len(frames) == 1 and not frames.read().any()
    return None if is_placeholder else frames


def _angles(file: h5py.File) -> NDArray[np.float64]:
    if "exchange/theta" in file:
        return hdf5.degrees(file["exchange/theta"])
    try:
        rotation = file["process/acquisition/rotation"]
        start, step = (hdf5.degrees(rotation[f"rotation_{name}"])[0] for name in ("start", "step"))
        count = hdf5.numbers(rotation["num_angles"])[0]
    except KeyError:
        raise InputError(
            f"{file.filename} gives no angles: it has neither /exchange/theta nor "
            "/process/acquisition/rotation. Describe it in a scan.toml that gives them."
        ) from None
    return np.asarray(start + step * np.arange(checks.count("num_angles", count, checks.MAX_VIEWS)))

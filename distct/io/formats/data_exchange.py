"""Data Exchange, the HDF5 layout of the Advanced Photon Source and TomoPy."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import ParallelBeam
from distct.io.formats import hdf5
from distct.io.formats.frames import ConstantFrames
from distct.io.formats.raw import RawScan

NAME = "Data Exchange HDF5"

_AXES = {"theta": "view", "y": "row", "x": "column"}
_LENS = "measurement/instrument/detection_system/objective"
_OLDER_LENS = "measurement/instrument/objective"
_PIXEL_SIZE = "measurement/instrument/detector/actual_pixel_size_"
_FINEST_MICRONS = 1e-3  # A pixel size with no unit is in microns, or in metres if it is below this.
_ALS_PITCHES = 2.5e-4, 1.0  # In mm. A camera's own pixel is less in metres, and more in microns.


def recognises(path: Path) -> bool:
    """Whether it is an HDF5 file with /exchange/data."""
    return hdf5.is_hdf5_with(path, lambda file: hdf5.is_linked(file, "exchange/data"))


def read(path: Path) -> RawScan:
    """The parallel-beam scan, with any flats and darks."""
    with hdf5.open_file(str(path)) as file:
        data = hdf5.linked_dataset(file, "exchange/data")
        frames = hdf5.Hdf5Frames(data, _axes_of(data))
        pitch, row_pitch = _pixel_size(file)
        angles, pitch = _angles(file, len(frames)), pitch or _als_pitch(file)
        scan = RawScan(
            frames=frames,
            geometry=ParallelBeam(angles_deg=angles, columns=frames.shape[2], pitch=pitch or 1),
            values="counts",
            flats=_flats_or_darks(file, "exchange/data_white", frames),
            darks=_flats_or_darks(file, "exchange/data_dark", frames),
            pitch_known=pitch is not None,
            row_pitch=row_pitch,
        )
        return _with_constant_fields(scan, file)


def _pixel_size(file: h5py.File) -> tuple[float | None, float | None]:
    """A pixel's width at the sample in mm, and its height if that is given apart."""
    for lens in (_LENS, _OLDER_LENS):
        if pitch := hdf5.millimetres(file.get(f"{lens}/resolution"), "um"):
            return pitch, None
    pitch, row_pitch = (
        hdf5.millimetres(size, "m" if (hdf5.first_magnitude(size) or 1) < _FINEST_MICRONS else "um")
        for size in (file.get(_PIXEL_SIZE + axis) for axis in "xy")
    )
    return pitch, row_pitch if pitch else None


def _als_pitch(file: h5py.File) -> float | None:
    """The Advanced Light Source's `pixel_size` is in mm, at the sample.

    Other beamlines give the camera's own pixel under that name, beside their lens's magnification.
    """
    size, (least, most) = file.get("measurement/instrument/detector/pixel_size"), _ALS_PITCHES
    has_lens = any(f"{lens}/magnification" in file for lens in (_LENS, _OLDER_LENS))
    is_als = "process/acquisition/flat_fields/i0cycle" in file or not has_lens
    if is_als and (pitch := hdf5.first_magnitude(size)) and least < pitch < most:
        return pitch if hdf5.unit_in_millimetres(size, "mm") == 1 else None
    return None


def _with_constant_fields(scan: RawScan, file: h5py.File) -> RawScan:
    """Use a dark or a flat that is given as one number, where the file has no images of it."""
    dark, flat = (
        hdf5.first_magnitude(file.get(f"process/acquisition/{kind}_fields/{kind}_field_value"))
        if images is None
        else None
        for kind, images in (("dark", scan.darks), ("flat", scan.flats))
    )
    if flat and dark and flat <= dark:
        doubt = f"The flat's value, {flat:g}, is not above the dark's, {dark:g}, so it is not used."
        report("missing_field", "untrusted", doubt)
        flat = None
    if flat and scan.darks is not None:
        scan = replace(scan, flats=ConstantFrames(scan.frames, flat))
    elif flat:
        scan = replace(scan, open_beam=flat - (dark or 0))
    if dark:
        scan = replace(scan, darks=ConstantFrames(scan.frames, dark))
    for name, value in (("dark", dark), ("flat", flat)):
        if value:
            report("constant_field", "note", f"The file gives its {name} as one number, {value:g}.")
    return scan


def _axes_of(dataset: h5py.Dataset) -> list[str] | None:
    names = hdf5.text(dataset.attrs.get("axes")).lower().split(":")
    axes = [_AXES.get(name.strip().split("_")[0], "") for name in names]
    return axes if all(axes) and len(set(axes)) == dataset.ndim else None


def _flats_or_darks(file: h5py.File, name: str, like: hdf5.Hdf5Frames) -> hdf5.Hdf5Frames | None:
    if not hdf5.is_linked(file, name) or not (dataset := hdf5.linked_dataset(file, name)).size:
        return None
    axes = like.axes if dataset.ndim == len(like.axes) else [a for a in like.axes if a != "view"]
    frames = hdf5.Hdf5Frames(dataset, _axes_of(dataset) or axes)
    is_placeholder = len(frames) == 1 and not frames.read().any()
    return None if is_placeholder else frames


def _angles(file: h5py.File, views: int) -> NDArray[np.float64]:
    if "exchange/theta" in file:
        return hdf5.degrees(file["exchange/theta"])
    try:
        rotation = file["process/acquisition/rotation"]
        prefix = "rotation_" if "rotation_step" in rotation else ""
        start, step = (hdf5.degrees(rotation[prefix + name])[0] for name in ("start", "step"))
        count = hdf5.numbers(rotation["num_angles"])[0] if "num_angles" in rotation else views
    except KeyError:
        raise InputError(
            f"{file.filename} gives no angles: it has neither /exchange/theta nor "
            "/process/acquisition/rotation. Describe it in a scan.toml that gives them."
        ) from None
    return np.asarray(start + step * np.arange(checks.count("num_angles", count, checks.MAX_VIEWS)))

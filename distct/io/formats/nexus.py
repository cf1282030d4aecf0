"""NeXus files: the NXtomo definition, and Diamond's layouts that come near it."""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import ParallelBeam
from distct.io.formats import hdf5, nexus_geometry
from distct.io.formats.frames import Frames, PickedFrames
from distct.io.formats.raw import RawScan

NAME = "NeXus and NXtomo"

_PROJECTION, _FLAT, _DARK = range(3)
_ANGLE_NAMES = ("rotation_angle", "theta", "angle", "omega", "rot")


def recognises(path: Path) -> bool:
    """Whether it is an HDF5 file with an NXtomo entry, or with a detector that has image keys."""
    return hdf5.is_hdf5_with(path, _scan_entries)


def read(path: Path, *, uses_geometry: bool = True) -> RawScan:
    """The file's first scan, with its frames sorted into views, flats and darks by their keys."""
    with hdf5.first_scan(path, _scan_entries) as entry:
        detector = _detector(entry)
        stack = hdf5.Hdf5Frames(hdf5.linked_dataset(detector, "data"))
        keys = _image_keys(detector, len(stack))
        views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
        if not len(views):
            raise InputError(f"{path} holds no projections: no frame has the image_key 0.")
        angles = hdf5.degrees(_angle_dataset(entry, detector))
        angles = angles[views] if len(angles) == len(stack) else angles
        # Optics may magnify, so prefer the pixel's size at the sample to that at the detector.
        sizes = map(nexus_geometry.pixel_sizes, (entry.get("sample"), detector))
        pitch, row_pitch = (one or other for one, other in zip(*sizes, strict=True))

        def picked(indices: NDArray[np.intp]) -> Frames | None:
            return PickedFrames(stack, indices) if len(indices) else None

        scan = RawScan(
            frames=PickedFrames(stack, views),
            geometry=ParallelBeam(angles_deg=angles, columns=stack.shape[2], pitch=pitch or 1),
            values="counts",
            flats=picked(flats),
            darks=picked(darks),
            views_before_flat=np.searchsorted(views, flats),
            pitch_known=pitch is not None,
            row_pitch=row_pitch if pitch else None,
        )
        return nexus_geometry.with_geometry(scan, entry, detector, views) if uses_geometry else scan


def _scan_entries(file: h5py.File) -> list[h5py.Group]:
    groups = list(dict.fromkeys(hdf5.groups(file, hdf5.DEEPEST_ENTRY)))
    declared = [
        group
        for group in groups
        if hdf5.text(group.get("definition", group.attrs.get("definition"))).lower() == "nxtomo"
    ]
    return declared or [group for group in groups if _keyed_detectors(group)]


def _keyed_detectors(entry: h5py.Group) -> list[h5py.Group]:
    instrument = entry.get("instrument")
    groups = hdf5.groups(instrument, depth=1) if isinstance(instrument, h5py.Group) else ()
    return [group for group in groups if "image_key" in group and hdf5.is_linked(group, "data")]


def _detector(entry: h5py.Group) -> h5py.Group:
    """The detector that holds images or, failing that, one whose broken link an error can name."""
    if hdf5.is_linked(entry, "instrument/detector/data"):
        return entry["instrument/detector"]
    if not (candidates := _keyed_detectors(entry)):
        place = f"{entry.name}/instrument/detector/data"
        raise InputError(f"{entry.file.filename} has no images at {place}.")
    return max(candidates, key=lambda g: (getattr(g.get("data"), "ndim", 2.5), "imag" in g.name))


def _image_keys(detector: h5py.Group, frames: int) -> NDArray[np.float64]:
    # ESRF's image_key_control marks alignment frames -1, where image_key calls them projections.
    name = next((key for key in ("image_key_control", "image_key") if key in detector), None)
    keys = (
        np.zeros(frames)
        if name is None
        else hdf5.numbers(hdf5.linked_dataset(detector, name)).round()
    )
    if len(keys) != frames:
        raise InputError(
            f"{detector.file.filename} has {len(keys)} image keys for {frames} frames. Was the "
            "scan cut short?"
        )
    return keys


def _angle_dataset(entry: h5py.Group, detector: h5py.Group) -> h5py.Dataset:
    for name in ("sample/rotation_angle", "data/rotation_angle"):
        if hdf5.is_linked(entry, name):
            return hdf5.linked_dataset(entry, name)
    plotted = entry.get(detector.name.rsplit("/", 1)[-1], {})
    found = [name for hint in _ANGLE_NAMES for name in plotted if hint in name.lower()]
    if not found:
        raise InputError(
            f"{entry.file.filename} has no {entry.name}/sample/rotation_angle. Describe it in a "
            "scan.toml that gives the angles."
        )
    return hdf5.linked_dataset(plotted, min(found, key=lambda name: plotted.get(name) is None))

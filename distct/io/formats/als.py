"""The HDF5 files of the Advanced Light Source's beamline 8.3.2, with a dataset for each image."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry import ParallelBeam
from distct.io.formats import hdf5
from distct.io.formats.decimals import read_number
from distct.io.formats.frames import Frames
from distct.io.formats.raw import RawScan

NAME = "ALS 8.3.2 HDF5"

# A view is <scan>_0000_<view>.tif. A flat is <scan>bak_<number>_<view>.tif, and a dark has "drk".
_VIEW = re.compile(r".*_(\d+)_(\d+)\.tiff?", re.IGNORECASE)
_REFERENCE = re.compile(r".*(bak|drk)_(\d+)(?:_(\d+))?\.tiff?", re.IGNORECASE)


class GroupFrames(Frames):
    """Frames that are each a dataset of one group."""

    def __init__(self, group: h5py.Group, names: Sequence[str]) -> None:
        first = hdf5.linked_dataset(group, names[0])
        if first.dtype.kind not in "iuf" or first.shape[:-2] not in ((), (1,)) or first.ndim < 2:
            raise InputError(f"{first.name} in {group.file.filename} is not one grey image.")
        views_per_read = 1 if first.chunks else None
        shape = (len(names), *first.shape[-2:])
        super().__init__(group.file.filename, shape, first.dtype, views_per_read)
        self.group, self.names, self._stored_shape = group.name, list(names), first.shape

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        with hdf5.open_file(self.path) as file:
            return np.stack([self._rows(file[self.group], n, rows) for n in self.names[views]])

    def _rows(self, group: h5py.Group, name: str, rows: slice) -> NDArray[Any]:
        image = hdf5.linked_dataset(group, name)
        if (image.shape, image.dtype) != (self._stored_shape, self.dtype):
            raise InputError(f"{name} in {self.path} is not of the size or type of the others.")
        return image[..., rows, :].reshape(-1, self.shape[2])


def recognises(path: Path) -> bool:
    """Whether it is an HDF5 file with a group that counts its angles in `nangles`."""
    return hdf5.is_hdf5_with(path, _scan_groups)


def read(path: Path) -> RawScan:
    """The parallel-beam scan, with its darks, and its flats at the times that they were taken."""
    with hdf5.first_scan(path, _scan_groups) as group:
        count = checks.count(f"nangles in {path}", _number(group, "nangles"), checks.MAX_VIEWS)
        frames = GroupFrames(group, _view_names(group, count))
        flats, darks = _flat_or_dark_names(group, "bak"), _flat_or_dark_names(group, "drk")
        pitch = _number(group, "pxsize") if "pxsize" in group.attrs else 0
        angles = np.linspace(0, _number(group, "arange"), count)
        return RawScan(
            frames=frames,
            geometry=ParallelBeam(angles_deg=angles, columns=frames.shape[2], pitch=pitch or 1),
            values="counts",
            flats=GroupFrames(group, list(flats)) if flats else None,
            darks=GroupFrames(group, list(darks)) if darks else None,
            views_before_flat=_flat_positions(group, list(flats.values()), count),
            pitch_known=bool(pitch),
        )


def _scan_groups(file: h5py.File) -> list[h5py.Group]:
    """The search ends at a scan's group, since opening each of its images would be slow."""
    level = [file]
    for _ in range(hdf5.DEEPEST_ENTRY + 1):
        if found := [g for g in level if "nangles" in g.attrs and any(map(_VIEW.fullmatch, g))]:
            return found
        level = [inner for group in level for inner in hdf5.groups(group, depth=1)]
    return []


def _number(group: h5py.Group, name: str) -> float:
    """An attribute, which the beamline writes as text."""
    where = f"The attribute {name} of {group.name} in {group.file.filename}"
    return read_number(hdf5.text(group.attrs.get(name)), ".", where)


def _view_names(group: h5py.Group, count: int) -> list[str]:
    path = group.file.filename
    matches = [m for name in group if (m := _VIEW.fullmatch(name)) and not _REFERENCE.match(name)]
    numbered = {int(match[2]): match[0] for match in matches}
    if len(numbered) < len(matches):
        raise InputError(f"{group.name} in {path} holds several series of views. Keep only one.")
    missing = next((k for k in range(count) if k not in numbered), None)
    if missing is not None or len(numbered) > count + 1:
        gap = "" if missing is None else f" Number {missing} is missing. Was the scan cut short?"
        raise InputError(f"{path} lists {count} angles, but holds {len(numbered)} views.{gap}")
    return [numbered[k] for k in range(count)]


def _flat_or_dark_names(group: h5py.Group, kind: str) -> dict[str, int | None]:
    """The flats' or the darks' names in their order, each with the view that it was taken at."""
    matches = [m for m in map(_REFERENCE.fullmatch, group) if m and m[1].lower() == kind]
    matches.sort(key=lambda match: (int(match[3] or 0), int(match[2])))
    return {match[0]: int(match[3]) if match[3] else None for match in matches}


def _flat_positions(
    group: h5py.Group, places: Sequence[int | None], views: int
) -> NDArray[np.intp] | None:
    """Flats come first, last and every `i0cycle` views. Their names tell where, or else that."""
    if named := [place for place in places if place is not None]:
        before = [views if place >= views - 1 else place for place in named]
        return np.array(before) if len(named) == len(places) else None
    cycle = int(_number(group, "i0cycle")) if places and "i0cycle" in group.attrs else 0
    times = [*range(0, views - 1, cycle), views] if cycle > 0 else []
    if not times or len(places) % len(times):
        return None
    return np.repeat(times, len(places) // len(times))

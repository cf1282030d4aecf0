"""Bare arrays, in whatever file holds them."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from distct import checks
from distct.errors import InputError
from distct.io.formats import hdf5, matlab, tiff
from distct.io.formats.frames import ArrayFrames, Frames
from distct.io.paths import is_url, readable
from distct.io.zarr_files import ZarrFiles


class NpyFrames(ArrayFrames):
    """The frames of a .npy file, which is memory-mapped unless it is at a URL."""

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(_map_npy(self.path))


class ZarrFrames(ArrayFrames):
    """The frames of a Zarr array."""

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(zarr.open_array(ZarrFiles(self.path), mode="r"))


def open_frames(paths: Sequence[Path], variable: str | None, axes: Sequence[str] | None) -> Frames:
    """Open a series of TIFF files, or one array in a TIFF, .npy, MAT, HDF5 or Zarr file.

    `variable` picks the array where a file has several. `axes` default to view, row, column.
    """
    path = paths[0]
    if len(paths) > 1 or tiff.is_tiff(path):
        return tiff.TiffFrames(paths, axes)
    if path.is_dir():
        node = zarr.open(ZarrFiles(str(path)), mode="r")
        if isinstance(node, zarr.Group):
            arrays = {name: a.shape for name, a in node.members(None) if isinstance(a, zarr.Array)}
            path /= _chosen(path, variable, arrays)
        return ZarrFrames(str(path), zarr.open_array(ZarrFiles(str(path)), mode="r"), axes)
    if matlab.is_mat(path):
        name = variable or _chosen(path, None, matlab.variable_shapes(path))
        with matlab.opened(path, name) as array:
            return matlab.frames_of(path, name, array, axes)
    if hdf5.is_hdf5(path):
        with hdf5.open_file(str(path)) as file:
            if variable is None or not hdf5.is_linked(file, variable):
                variable = _chosen(path, variable, hdf5.dataset_shapes(file))
            return hdf5.Hdf5Frames(hdf5.follow(file, variable), axes)
    with path.open("rb") as file:
        if file.read(6) == b"\x93NUMPY":
            views_a_read = checks.MAX_VIEWS if is_url(path) else None
            return NpyFrames(str(path), _map_npy(str(path)), axes, views_a_read)
    raise InputError(f"{path} is not a TIFF, .npy, MAT, HDF5 or Zarr array. Convert it to one.")


def _map_npy(path: str) -> Any:
    try:
        with readable(path) as source:
            return np.load(source, mmap_mode=None if is_url(path) else "r", allow_pickle=False)
    except (ValueError, OverflowError) as error:
        message = f"{path} is truncated, or is not an array of numbers ({error})."
        raise InputError(message) from error


def _chosen(path: Path, variable: str | None, shapes: Mapping[str, tuple[int, ...]]) -> str:
    if variable is not None:
        return checks.choice(f"variable in {path}", variable.strip("/"), shapes)
    images = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    if len(images) != 1:
        found = ", ".join(images or shapes) or "none"
        question = f'Say which array of {path} to use, as variable = "name".'
        raise InputError(f"{question} It has: {found}.")
    return images[0]

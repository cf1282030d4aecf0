"""Bare arrays, in whatever file holds them."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from distct import checks
from distct.errors import InputError
from distct.io.formats import bare, dicom, hdf5, matlab, other_makers, png, tiff
from distct.io.formats.frames import ArrayFrames, Frames
from distct.io.formats.series import Images, SeriesFrames
from distct.io.paths import is_url, name_or_open_file
from distct.io.zarr_files import ZarrFiles


class ImageFormat(NamedTuple):
    """A format whose files can make a series: their suffixes, a test of one, and their images."""

    suffixes: tuple[str, ...]
    recognises: Callable[[Path], bool]
    images: Callable[[Sequence[Path]], Images]


IMAGE_FORMATS = (
    ImageFormat((".tif", ".tiff"), tiff.is_tiff, tiff.TiffImages),
    ImageFormat((".dcm", ".dicom", ".diconde"), dicom.is_dicom, dicom.DicomImages),
    ImageFormat((".png",), png.is_png, png.PngImages),
)
IMAGE_SUFFIXES = {suffix for one in IMAGE_FORMATS for suffix in one.suffixes}


def image_format_of(path: Path) -> ImageFormat | None:
    """By the name if it tells, since looking into every file of a scan is slow."""
    named = (one for one in IMAGE_FORMATS if path.suffix.lower() in one.suffixes)
    return next(named, None) or _format_by_content(path)


def _format_by_content(path: Path) -> ImageFormat | None:
    return next((one for one in IMAGE_FORMATS if one.recognises(path)), None)


class NpyFrames(ArrayFrames):
    """The frames of a .npy file, which is memory-mapped unless it is at a URL."""

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(_map_npy(self.path))


class ZarrFrames(ArrayFrames):
    """The frames of a Zarr array."""

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(zarr.open_array(ZarrFiles(self.path), mode="r"))


def open_frames(
    paths: Sequence[Path],
    variable: str | None,
    axes: Sequence[str] | None,
    layout: bare.FrameLayout | None = None,
) -> Frames:
    """Open a series of images, or one array in an image, .npy, MAT, HDF5 or Zarr file.

    `variable` picks the array where a file has several. `axes` default to view, row, column. With a
    `layout`, the files hold bare frames.
    """
    path = paths[0]
    if layout is not None:
        return SeriesFrames(bare.BareImages(paths, layout), axes)
    if image_format := _format_by_content(path) or image_format_of(path):
        return SeriesFrames(image_format.images(paths), axes)
    if path.is_dir():
        node = zarr.open(ZarrFiles(str(path)), mode="r")
        if isinstance(node, zarr.Group):
            arrays = {name: a.shape for name, a in node.members(None) if isinstance(a, zarr.Array)}
            path /= _chosen(path, variable, arrays)
        return ZarrFrames(str(path), zarr.open_array(ZarrFiles(str(path)), mode="r"), axes)
    if matlab.is_mat(path):
        name = variable or _chosen(path, None, matlab.variable_shapes(path))
        with matlab.open_variable(path, name) as array:
            return matlab.frames_of(path, name, array, axes)
    if hdf5.is_hdf5(path):
        with hdf5.open_file(str(path)) as file:
            if variable is None or not hdf5.is_linked(file, variable):
                variable = _chosen(path, variable, hdf5.dataset_shapes(file))
            return hdf5.Hdf5Frames(hdf5.linked_dataset(file, variable), axes)
    with path.open("rb") as file:
        if file.read(6) == b"\x93NUMPY":
            views_per_read = checks.MAX_VIEWS if is_url(path) else None
            return NpyFrames(str(path), _map_npy(str(path)), axes, views_per_read)
    other_makers.refuse_if_known(path)
    raise InputError(
        f"{path} is not a TIFF, PNG, DICOM, .npy, MAT, HDF5 or Zarr array. For bare frames, add a "
        f"line like {bare.EXAMPLE}."
    )


def _map_npy(path: str) -> Any:
    try:
        with name_or_open_file(path) as source:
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

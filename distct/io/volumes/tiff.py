"""A stack of slices in TIFF files: one slice a file, or many in one."""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from distct.diagnostics import report
from distct.errors import InputError
from distct.io.formats import tiff
from distct.io.formats.entries import xml_entries
from distct.io.formats.series import Images
from distct.io.volumes.foreign import (
    ForeignVolume,
    RawImages,
    Slices,
    attenuation_unit,
    millimetres_in,
)
from distct.io.volumes.series import one_series

NAME = "a TIFF stack"
_MOST_COLOURS = 4  # More channels than this are slices that a program has labelled wrongly.
_RESOLUTION_UNITS = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}  # in mm, by the tag's value
_DEFAULT_DPI = (1, 2.54, 72, 75, 96, 100, 120, 144, 150, 200, 300, 600)  # These state no size.


def recognises(path: Path) -> bool:
    """By its name too, so that an empty file is named as damaged and not passed over."""
    return path.suffix.lower() in (".tif", ".tiff") or tiff.is_tiff(path)


def read(paths: Sequence[Path]) -> ForeignVolume:
    """x, y and z grow with the column, the row and the slice, as they do in an export."""
    paths = one_series(paths)
    if (mark := paths[0].with_name("unfinished")).is_file():
        raise InputError(f"{mark.parent} is an unfinished export. Run distct export again.")
    pages = [page for path in paths for page in _pages_of(str(path))]
    _require_alike(pages)
    with tiff.opened(pages[0].path) as file:
        images: Images = _PagedImages(pages)
        if (count := _stated_slices(file, paths[0])) > len(pages) and len(paths) == 1:
            images = _slices_after_first(file, paths[0], count, len(pages))
        if tiff.white_level(file.pages[0]) is not None:
            message = "The slices are marked as min-is-white, and were read as they are stored."
            report("polarity", "unchecked", message, "Check that the material is the brighter.")
        volume = ForeignVolume(NAME, Slices(images, *pages[0].calibration), states_spacing=False)
        return _with_stated_scale(volume, file)


@dataclass(frozen=True)
class _Page:
    """One slice. `offset` is where its tags stand in the file."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: str
    calibration: tuple[float, float]


class _PagedImages(Images):
    """It goes straight to a page, where tifffile would walk through all that come before it."""

    def __init__(self, pages: Sequence[_Page]) -> None:
        self.paths, self._offsets = [page.path for page in pages], [page.offset for page in pages]
        self.shape, self.dtype = (len(pages), *pages[0].shape), np.dtype(pages[0].dtype)

    def image(self, index: int) -> NDArray[Any]:
        with tiff.opened(self.paths[index]) as file:
            file.filehandle.seek(self._offsets[index])
            return tifffile.TiffPage(file, index=0).asarray(maxworkers=1).reshape(self.shape[1:])


def _pages_of(path: str) -> Iterator[_Page]:
    with tiff.opened(path) as file:
        calibration, size = _calibration(file), file.filehandle.size
        for page in file.pages:
            if page.is_reduced:  # a thumbnail
                continue
            if _is_coloured(page, file):
                raise InputError(f"{path} is a colour image. Export the slices in grey.")
            if page.ndim != 2 or page.dtype is None:
                raise InputError(f"{path} holds no plain slices. Export them with one to a page.")
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > size:
                raise ValueError(f"page {page.index} ends beyond the file")
            yield _Page(path, page.offset, page.shape, page.dtype.name, calibration)
        # tifffile takes a link that leads out of the file for the end of the pages.
        file.filehandle.seek(file.pages.next_page_offset)
        (link,) = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))
        if link or not len(file.pages):
            raise ValueError(f"it breaks off after {len(file.pages)} pages")


def _is_coloured(page: Any, file: Any) -> bool:
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
        return bool(np.ptp(page.colormap, axis=0).any())  # ImageJ's palettes are only for display.
    return page.samplesperpixel > 1


def _calibration(file: Any) -> tuple[float, float]:
    """The slope and the intercept of ImageJ's straight line, which is its function 0."""
    stated = file.imagej_metadata or {}
    if stated.get("cf") != 0:
        return 1.0, 0.0
    return float(stated.get("c1", 1)), float(stated.get("c0", 0))


def _require_alike(pages: Sequence[_Page]) -> None:
    first = pages[0]
    for number, page in enumerate(pages):
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            sizes = [f"{one.shape[1]} x {one.shape[0]} {one.dtype}" for one in (page, first)]
            raise InputError(
                f"Slice {number}, in {page.path}, is {sizes[0]}, and the first is {sizes[1]}. All "
                "slices must have one size and number type."
            )
        if page.calibration != first.calibration:
            raise InputError(
                f"{page.path} and {first.path} have different grey scales. Export all slices with "
                "one window."
            )


def _ome_pixels(file: Any) -> dict[str, str]:
    """What an OME-TIFF says of its first image. Any other file says nothing."""
    entries = xml_entries(Path(file.filename), file.ome_metadata) if file.is_ome else []
    return {one.key: one.value for one in reversed(entries) if one.section.endswith("Pixels")}


def _stated_slices(file: Any, path: Path) -> int:
    """How many slices the file's description announces. They must lie along one axis."""
    imagej, ome = file.imagej_metadata or {}, _ome_pixels(file)
    channels = int(imagej.get("channels", ome.get("SizeC", 1)))
    sizes = [channels, imagej.get("slices", 1), imagej.get("frames", 1)]
    sizes += [int(ome.get(key, 1)) for key in ("SizeZ", "SizeT")]
    if not (imagej or ome) and file.is_shaped:
        sizes = list(file.shaped_metadata[0]["shape"])
        sizes = [size for size in sizes if size > 1][:-2]
    if 1 < channels <= _MOST_COLOURS or sum(size > 1 for size in sizes) > 1:
        raise InputError(f"{path} has several channels or times. Export one grey volume.")
    return max(math.prod(sizes), imagej.get("images", 1))


def _slices_after_first(file: Any, path: Path, count: int, pages: int) -> RawImages:
    """Beyond 4 GB, ImageJ writes the tags of only one page, and then the values of all."""
    page = file.pages[0]
    if pages > 1 or file.is_ome or not page.is_final:
        raise InputError(f"{path} holds only {pages} of its {count} slices. Give all of them.")
    dtype = page.dtype.newbyteorder(file.byteorder)
    return RawImages(path, (count, *page.shape), dtype, page.dataoffsets[0])


def _with_stated_scale(volume: ForeignVolume, file: Any) -> ForeignVolume:
    """The voxel size is in an OME description, or in ImageJ's, or else in the resolution."""
    imagej, page = file.imagej_metadata or {}, file.pages[0]
    (dz, dy, dx), unit = _ome_steps(_ome_pixels(file)), "mm"
    if not (dx and dy):
        dx, dy = (1 / per_unit if per_unit > 0 else 0 for per_unit in page.resolution)
        dz, own = abs(float(imagej.get("spacing", 0))), imagej.get("unit")
        if length := millimetres_in(own):
            dz *= millimetres_in(imagej.get("zunit")) or length
            dy *= millimetres_in(imagej.get("yunit")) or length
            dx *= length
        elif own in ("pixel", "pixels"):
            unit = "pixel"
        else:
            length = _RESOLUTION_UNITS.get(page.resolutionunit, 0)
            dz, dy, dx = 0, dy * length, dx * length
            if dx and np.isclose(25.4 / dx, _DEFAULT_DPI, rtol=2e-3).any():
                return volume
    if not (dx and dy):
        return volume
    steps = (dz or dx, dy, dx)
    in_voxels = [float(imagej.get(f"{axis}origin", 0)) for axis in "zyx"]
    return replace(
        volume,
        steps=steps,
        origin=(0 - np.multiply(in_voxels, steps)).tolist(),
        length_unit=unit,
        value_unit=attenuation_unit(unit) if imagej.get("vunit") == "mu" else volume.value_unit,
        states_spacing=bool(dz),
    )


def _ome_steps(pixels: dict[str, str]) -> list[float]:
    """In mm along z, y and x, and 0 where none is stated."""
    return [
        float(pixels.get(f"PhysicalSize{axis}", 0))
        * (millimetres_in(pixels.get(f"PhysicalSize{axis}Unit", "um")) or 0)
        for axis in "ZYX"
    ]

"""From a volume store to the files that other viewers open: TIFFs, or .vol with a .vgi header."""

import io
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import tifffile
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.constants import BLOCK_BYTES
from distct.errors import InputError
from distct.io.output import File, OutputFiles
from distct.io.paths import absolute_location, as_path
from distct.io.store import access

Slices = Iterable[NDArray[np.float32]]
_TIFF_NAMES = "slice_*.tif"
# Whoever gives one of these suffixes expects that format, and not a folder of TIFFs.
_OTHER_FORMATS = {
    *("dcm", "dicom", "diconde", "ima", "nii", "nrrd", "nhdr", "mha", "mhd", "mrc", "am", "rek"),
    *("raw", "bin", "dat", "img", "hdr", "vgl", "txm", "vtk", "vti", "zarr", "n5", "ims", "nc"),
    *("h5", "hdf", "hdf5", "nx", "nxs", "mat", "npy", "npz", "png", "jpg", "jpeg", "jp2", "bmp"),
    *("ply", "obj", "3mf", "glb", "xyz", "step", "stp", "iges", "igs", "gif", "avi", "mp4"),
    *("csv", "txt", "json", "html", "pdf", "zip", "tar", "gz"),
}


def export_volume(
    source: str, target: str, form: str | None, dtype: str, window: tuple[float, float] | None
) -> list[str]:
    """Write the volume, and give what was written."""
    place, suffix = absolute_location(target), PurePath(target).suffix.lower()
    is_folder = target.endswith(("/", os.sep)) or as_path(place).is_dir()
    if form is None and suffix[1:] in _OTHER_FORMATS and not is_folder:
        raise InputError(
            f"distct exports no {suffix} files. Name a .vgi or .stl file, or a folder for TIFFs. "
            "For a folder of this name, add --format tiff."
        )
    is_vgi = suffix in (".vgi", ".vol")
    form = checks.choice("format", form or ("vgi" if is_vgi else "tiff"), ("tiff", "vgi"))
    dtype = checks.choice("dtype", dtype, ("float32", "uint16"))
    path = absolute_location(source)
    volume = access.open_store(path, "volume")
    access.require_complete(path)
    if form == "vgi":
        stem = place.removesuffix(PurePath(place).suffix) if is_vgi else place
        output = OutputFiles(f"{stem}.vgi", f"{stem}.vol", store=path, overwrite=None)
    else:
        output = OutputFiles(place, store=path, overwrite=None, members=_TIFF_NAMES)

    # Readers take coordinates to grow with the indices, and would show a falling axis mirrored.
    falling = [axis for axis in "zyx" if volume[axis][0] > volume[axis][-1]]
    mu = volume["mu"].isel(dict.fromkeys(falling, slice(None, None, -1)))
    if window is None and (form, dtype) != ("tiff", "float32"):
        extremes = np.array([(image.min(), image.max()) for image in _slices(path, mu)])
        low, high = float(extremes.min()), float(extremes.max())
        window = (low, high if high > low else low + 1)
    voxel_size, unit = tuple(volume.attrs["voxel_size"]), volume.attrs["length_unit"]
    origin = tuple(float(mu[axis][0]) for axis in "zyx")
    export = ExportedVolume(mu.shape, voxel_size, origin, unit, dtype, window or (0, 1))
    if form == "vgi":
        output.write(_vgi_files(output.paths[0], output.paths[1], export, _slices(path, mu)))
    else:
        output.write(_tiff_files(place, export, _slices(path, mu)))
    return output.paths


def _slices(path: str, mu: xr.DataArray) -> Iterator[NDArray[np.float32]]:
    step = max(BLOCK_BYTES // (4 * mu[0].size), 1)
    for first in range(0, len(mu), step):
        try:
            block = mu[first : first + step].values
        except OSError as error:
            raise InputError(f"Can't read {path}: {error}.") from error
        except (RuntimeError, ValueError):
            block = np.array(np.nan)
        if np.isnan(block).any():
            raise InputError(f"{path} is damaged near slice {first}. Reconstruct it again.")
        yield from block


@dataclass(frozen=True)
class ExportedVolume:
    """What a writer must know of the volume.

    Attributes:
        shape: The voxels along z, y and x.
        voxel_size: Along the same axes, in `length_unit`.
        origin: The first voxel's centre. All three coordinates grow from there.
        dtype: "float32" or "uint16".
        window: The values of mu that 0 and 65535 stand for in uint16.
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    origin: tuple[float, ...]
    length_unit: str
    dtype: str
    window: tuple[float, float]

    def convert(self, image: NDArray[np.float32]) -> NDArray[Any]:
        """A slice as little-endian values of `dtype`."""
        if self.dtype == "float32":
            return image.astype("<f4")
        low, high = self.window
        return np.rint((image - low) * (65535 / (high - low))).clip(0, 65535).astype("<u2")


def _tiff_files(folder: str, export: ExportedVolume, slices: Slices) -> Iterator[File]:
    """A TIFF for each slice, with its pixel size, origin and window in ImageJ's form."""
    dz, dy, dx = export.voxel_size
    z, y, x = (-np.divide(export.origin, export.voxel_size)).tolist()  # ImageJ counts in voxels.
    metadata = {"unit": export.length_unit, "spacing": dz, "xorigin": x, "yorigin": y}
    if export.dtype == "uint16":
        low, high = export.window
        metadata |= {"cf": 0, "c0": low, "c1": (high - low) / 65535, "vunit": "mu"}
        metadata["Info"] = json.dumps({"window": [low, high]})
    digits = max(len(str(export.shape[0] - 1)), 4)
    for index, image in enumerate(slices):
        file, values = io.BytesIO(), export.convert(image)
        metadata["zorigin"] = z - index
        tifffile.imwrite(file, values, imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata)
        yield f"{folder}/{_TIFF_NAMES.replace('*', f'{index:0{digits}}')}", [file.getvalue()]


def _vgi_files(header: str, raw: str, export: ExportedVolume, slices: Slices) -> Iterator[File]:
    """The raw voxels, and then VGStudio's header for them."""
    yield raw, (export.convert(image).tobytes() for image in slices)
    size = " ".join(map(str, export.shape[::-1]))
    low, high = export.window
    kind, bits, span = ("float", 32, f"{low:.9g} {high:.9g}")
    if export.dtype == "uint16":
        kind, bits, span = ("unsigned integer", 16, "0 65535")
    text = f"""{{volume1}}
[representation]
size = {size}
datatype = {kind}
datarange = {span}
bitsperelement = {bits}
[file1]
SkipHeader = 0
FileFormat = raw
Size = {size}
Name = {PurePath(raw).name}
Datatype = {kind}
datarange = {span}
BitsPerElement = {bits}
{{volumeprimitive1}}
[geometry]
resolution = {" ".join(f"{step:.9g}" for step in export.voxel_size[::-1])}
unit = {export.length_unit}
[volume]
volume = volume1
[description]
text = attenuation; the data range stands for {low:.9g} to {high:.9g} per {export.length_unit}; \
the first voxel lies at {" ".join(f"{place:.9g}" for place in export.origin[::-1])}
"""
    yield header, [text.encode(errors="surrogateescape")]

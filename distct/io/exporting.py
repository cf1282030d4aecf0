"""From a volume store to the files that other viewers open."""

import os
from collections.abc import Iterator
from pathlib import PurePath

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.io.formats.export import TIFF_NAMES, Export, tiff_files, vgi_files
from distct.io.output import Output
from distct.io.paths import at, locate
from distct.io.store import access

_READ_BYTES = 2**26
# Whoever gives one of these suffixes expects that format, and not a folder of TIFFs.
_OTHER_FORMATS = {
    *("dcm", "dicom", "diconde", "ima", "nii", "nrrd", "nhdr", "mha", "mhd", "mrc", "am", "rek"),
    *("raw", "bin", "dat", "img", "hdr", "vgl", "txm", "vtk", "vti", "zarr", "n5", "ims", "nc"),
    *("h5", "hdf", "hdf5", "nx", "nxs", "mat", "npy", "npz", "png", "jpg", "jpeg", "jp2", "bmp"),
    *("stl", "ply", "obj", "3mf", "glb", "xyz", "step", "stp", "iges", "igs", "gif", "avi", "mp4"),
    *("csv", "txt", "json", "html", "pdf", "zip", "tar", "gz"),
}


def export_volume(
    source: str, target: str, form: str | None, dtype: str, window: tuple[float, float] | None
) -> list[str]:
    """Write the volume, and give what was written."""
    place, suffix = locate(target), PurePath(target).suffix.lower()
    is_folder = target.endswith(("/", os.sep)) or at(place).is_dir()
    if form is None and suffix[1:] in _OTHER_FORMATS and not is_folder:
        raise InputError(
            f"distct exports no {suffix} files. Name a .vgi file, or a folder for TIFFs. For a "
            "folder of this name, add --format tiff."
        )
    is_vgi = suffix in (".vgi", ".vol")
    form = checks.choice("format", form or ("vgi" if is_vgi else "tiff"), ("tiff", "vgi"))
    dtype = checks.choice("dtype", dtype, ("float32", "uint16"))
    path = locate(source)
    volume = access.open_store(path, "volume")
    access.require_complete(path)
    if form == "vgi":
        stem = place.removesuffix(PurePath(place).suffix) if is_vgi else place
        output = Output(f"{stem}.vgi", f"{stem}.vol", store=path, overwrite=None)
    else:
        output = Output(place, store=path, overwrite=None, members=TIFF_NAMES)

    # Readers take coordinates to grow with the indices, and would show a falling axis mirrored.
    falling = [axis for axis in "zyx" if volume[axis][0] > volume[axis][-1]]
    mu = volume["mu"].isel(dict.fromkeys(falling, slice(None, None, -1)))
    if window is None and (form, dtype) != ("tiff", "float32"):
        extremes = np.array([(image.min(), image.max()) for image in _slices(path, mu)])
        low, high = float(extremes.min()), float(extremes.max())
        window = (low, high if high > low else low + 1)
    voxel_size, unit = tuple(volume.attrs["voxel_size"]), volume.attrs["length_unit"]
    origin = tuple(float(mu[axis][0]) for axis in "zyx")
    export = Export(mu.shape, voxel_size, origin, unit, dtype, window or (0, 1))
    if form == "vgi":
        output.write(vgi_files(output.paths[0], output.paths[1], export, _slices(path, mu)))
    else:
        output.write(tiff_files(place, export, _slices(path, mu)))
    return output.paths


def _slices(path: str, mu: xr.DataArray) -> Iterator[NDArray[np.float32]]:
    step = max(_READ_BYTES // (4 * mu[0].size), 1)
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

"""Open any volume, ours or another program's, as the dataset that the rest of distct reads."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from distct import checks
from distct.constants import BLOCK_BYTES
from distct.diagnostics import recording, report, to_attrs
from distct.errors import InputError
from distct.geometry import Floats
from distct.io.paths import PathLike, absolute_location, as_path
from distct.io.store import access
from distct.io.volumes import projections
from distct.io.volumes.foreign import GREY, ForeignVolume
from distct.io.volumes.registry import is_pattern, read_foreign

VoxelSize = float | Sequence[float] | None

_LEAST_CHUNK = 2**20  # voxels: with fewer, Dask's own work outweighs the reading
_GIVE_SIZE = "--voxel-size (voxel_size in Python)"


def open_volume(path: PathLike, voxel_size: VoxelSize = None) -> xr.Dataset:
    """Open a volume of distct's or of another program's. Its slices are read when they are used.

    The result has `mu` as (z, y, x), with right-handed coordinates in its attribute `length_unit`.
    That is "mm", or "pixel" where no size is known. Another program's values keep their own scale.

    Args:
        path: A volume store, a TIFF stack, a .vgi or .vol file, a DICOM series or an OME-Zarr
            image. A stack or a series is a folder, a pattern such as "slices/a_*.tif", or one file.
        voxel_size: In mm: one number, or three in the order z, y, x. It overrules the files.
    """
    size, location = _checked_size(voxel_size), absolute_location(path)
    if access.header_of(location):
        volume = access.open_store(location, "volume")
        access.require_complete(location)
        volume.encoding["store"] = location
    else:
        with recording() as diagnostics:
            foreign = read_foreign(as_path(location))
            _judge_stack(foreign, location, has_size=size is not None)
        volume = _as_dataset(foreign, location).assign_attrs(to_attrs(diagnostics))
    return volume if size is None else _with_voxel_size(volume, size)


def location_of(volume: xr.Dataset) -> str:
    """The file or folder of an opened volume. No output may go into it."""
    return volume.encoding["source"]


def own_store_of(volume: xr.Dataset) -> str | None:
    """The store that may keep an opened volume's findings: one of ours, with its own voxel size."""
    return volume.encoding.get("store")


def _checked_size(voxel_size: VoxelSize) -> Floats | None:
    if voxel_size is None:
        return None
    given = np.array(voxel_size, object).ravel()
    if len(given) not in (1, 3):
        raise InputError(f"voxel_size takes one number, or three for z, y and x: not {voxel_size}.")
    return np.ones(3) * [checks.positive("voxel_size", one) for one in given]


def _judge_stack(volume: ForeignVolume, location: str, *, has_size: bool) -> None:
    """Files that state a distance between their images hold slices. Others may hold anything."""
    if not volume.states_spacing and projections.look_like_projections(volume.slices):
        if not has_size:
            raise projections.refusal_of_scan(location, f" If they are slices, give {_GIVE_SIZE}.")
        message = "The images look like a scan's projections, not like a volume's slices."
        report("projections", "untrusted", message, "If they are, reconstruct them first.")
    if has_size:
        return
    if volume.length_unit != "mm":
        message = "The files state no voxel size, so lengths are in pixels."
        report("no_voxel_size", "unchecked", message, f"Give it with {_GIVE_SIZE}.")
    elif not volume.states_spacing and volume.slices.shape[0] > 1:
        message = "The files state no distance between slices, so the voxels are taken for cubes."
        report("no_slice_spacing", "unchecked", message, f"If they are not, give {_GIVE_SIZE}.")


def _as_dataset(volume: ForeignVolume, location: str) -> xr.Dataset:
    slices, pixels = volume.slices, volume.slices.shape[1] * volume.slices.shape[2]
    height = max(min(slices.depth, BLOCK_BYTES // (4 * pixels)), _LEAST_CHUNK // pixels, 1)
    meta = np.empty((0, 0, 0), np.float32)
    mu = da.from_array(slices, (height, -1, -1), name=False, fancy=False, meta=meta)
    axes = zip("zyx", volume.origin, volume.steps, slices.shape, strict=True)
    coords = {
        axis: (axis, first + step * np.arange(count, dtype=float), {"units": volume.length_unit})
        for axis, first, step, count in axes
    }
    attrs = {
        "kind": "volume",
        "foreign_format": volume.format,
        "input": location,
        "voxel_size": [abs(float(step)) for step in volume.steps],
        "slice_spacing": abs(float(volume.steps[0])),
        "length_unit": volume.length_unit,
    }
    dataset = xr.Dataset({"mu": (tuple("zyx"), mu, {"units": volume.value_unit})}, coords, attrs)
    source = str(as_path(location).parent) if is_pattern(as_path(location)) else location
    dataset.encoding = {"source": source}
    return dataset


def _with_voxel_size(volume: xr.Dataset, size: Floats) -> xr.Dataset:
    """The same voxels, stretched about the coordinates' zero."""
    factors = dict(zip("zyx", size / volume.attrs["voxel_size"], strict=True))
    scaled = volume.assign_coords(
        {axis: (axis, volume[axis].values * factors[axis], {"units": "mm"}) for axis in "zyx"}
    )
    scaled.attrs = {name: value for name, value in volume.attrs.items() if name != "ome"}
    scaled.attrs |= {"voxel_size": size.tolist(), "length_unit": "mm"}
    scaled.attrs["slice_spacing"] = float(size[0])
    for length in scaled.attrs.keys() & {"resolution", "smallest_flaw"}:
        scaled.attrs[length] = float(f"{scaled.attrs[length] * max(factors.values()):.3g}")
    is_same = volume.attrs["length_unit"] == "mm" and np.allclose([*factors.values()], 1)
    if not is_same and volume["mu"].attrs["units"] in ("1/mm", "per pixel"):
        scaled["mu"] = scaled["mu"].assign_attrs(units=GREY)  # They are per another length.
    scaled.encoding = {name: value for name, value in volume.encoding.items() if name != "store"}
    return scaled

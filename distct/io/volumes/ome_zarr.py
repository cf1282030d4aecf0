"""An image in OME-Zarr, up to version 0.5."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Floats
from distct.io.formats.series import Images
from distct.io.volumes.foreign import ForeignVolume, Slices, millimetres_in
from distct.io.zarr_files import ZarrFiles

NAME = "OME-Zarr"
_VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5")


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def read(folder: Path) -> ForeignVolume:
    """The finest level, in the coordinates that its transformations give."""
    described = _ome_attributes(folder)
    if "multiscales" not in described and "bioformats2raw.layout" in described:
        if is_zarr(folder / "1"):
            raise InputError(f"{folder} holds several images. Give one, such as {folder / '0'}.")
        return read(folder / "0")
    if not described.get("multiscales"):
        raise InputError(
            f"{folder} is a Zarr store, but no OME-Zarr image. Give the group whose attributes "
            "have multiscales."
        )
    image = described["multiscales"][0]
    if (version := described.get("version", image.get("version", "0.4"))) not in _VERSIONS:
        raise InputError(f"{folder} is OME-Zarr {version}. distct reads up to {_VERSIONS[-1]}.")
    # Before 0.4 the axes are bare names, and before 0.3 they are always these five.
    axes = [{"name": one} if isinstance(one, str) else one for one in image.get("axes", "tczyx")]
    spatial = _spatial_axes(axes, folder)
    finest = _level(folder, image["datasets"][0]["path"], axes, spatial)
    scale, shift = _transformation([image["datasets"][0], image], len(axes), folder)
    lengths = [millimetres_in(axes[k].get("unit")) for k in spatial]
    # A scale with no unit tells only the voxels' shape.
    factors = np.array(lengths) if all(lengths) else 1 / (abs(scale[spatial[-1]]) or 1)
    steps, origin = (scale[spatial] * factors).tolist(), (shift[spatial] * factors).tolist()
    if len(spatial) == 2:
        steps, origin = [abs(steps[-1]), *steps], [0.0, *origin]
    unit = "mm" if all(lengths) else "pixel"
    return ForeignVolume(NAME, finest, steps, origin, unit)


def _ome_attributes(folder: Path) -> dict[str, Any]:
    files = ZarrFiles(str(folder))
    if content := files.read("zarr.json"):
        attrs = json.loads(content).get("attributes", {})
    else:
        attrs = json.loads(files.read(".zattrs") or "{}")
    return attrs.get("ome", attrs)


def _spatial_axes(axes: Sequence[Mapping[str, Any]], folder: Path) -> list[int]:
    """Where z, y and x stand among the axes. A lone slice has only y and x."""
    names = [str(axis["name"]).lower() for axis in axes]
    spatial = [
        k for k, one in enumerate(axes) if one.get("type") == "space" or names[k] in tuple("zyx")
    ]
    if len(spatial) not in (2, 3):
        raise InputError(f"{folder} is no volume: its axes are {', '.join(names)}.")
    if {names[k] for k in spatial} <= set("zyx"):
        spatial.sort(key=lambda k: names[k], reverse=True)
    return spatial


def _transformation(
    holders: Sequence[Mapping[str, Any]], count: int, folder: Path
) -> tuple[Floats, Floats]:
    """The scale and the shift along each axis. The image's own follow those of its level."""
    scale, shift = np.ones(count), np.zeros(count)
    for step in (
        one for holder in holders for one in holder.get("coordinateTransformations") or ()
    ):
        if "scale" in step:
            scale, shift = scale * step["scale"], shift * step["scale"]
        elif "translation" in step:
            shift = shift + step["translation"]
        elif step.get("type") != "identity":
            raise InputError(f"{folder} has a transformation that distct can't follow: {step}.")
    return scale, shift


def _level(
    folder: Path, name: str, axes: Sequence[Mapping[str, Any]], spatial: list[int]
) -> Slices:
    if not is_zarr(folder / name):
        raise InputError(f"{folder} lacks its array {name}. Copy it again.")
    array = zarr.open_array(ZarrFiles(str(folder)), path=name, mode="r")
    if "pickle" in repr([array.filters, array.compressors]).lower():
        raise InputError(f"{folder} holds pickled data, which could run code. Export it again.")
    if array.ndim != len(axes):
        raise InputError(f"{folder} names {len(axes)} axes, and its array has {array.ndim}.")
    for k, size in enumerate(array.shape):
        if size != 1 and k not in spatial:
            raise InputError(
                f"{folder} has {size} entries along its axis {axes[k]['name']}. Export one grey "
                "volume, of one channel and one time."
            )
    depth = array.chunks[spatial[0]] if len(spatial) == 3 else 1
    return Slices(_ZarrImages(str(folder), array, spatial), depth=depth)


class _ZarrImages(Images):
    """An array with its axes in any order, as (z, y, x)."""

    def __init__(self, path: str, array: zarr.Array[Any], spatial: list[int]) -> None:
        self.paths, self.dtype, self._array, self._spatial = [path], array.dtype, array, spatial
        self.shape = (1, *(array.shape[k] for k in spatial))[-3:]

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        spans = dict(zip(self._spatial[::-1], (slice(None), slice(None), where[0]), strict=False))
        stored = self._array[tuple(spans.get(k, slice(1)) for k in range(self._array.ndim))]
        values = np.moveaxis(np.asarray(stored), self._spatial, range(-len(self._spatial), 0))
        return values.reshape(-1, *self.shape[1:])[:, *where[1:]]

    def image(self, index: int) -> NDArray[Any]:
        return self[(slice(index, index + 1),)][0]

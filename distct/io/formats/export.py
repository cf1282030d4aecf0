"""Volumes out, a slice at a time: a TIFF stack, or raw .vol with a .vgi header."""

import io
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from distct.io.output import File

TIFF_NAMES = "slice_*.tif"
Slices = Iterable[NDArray[np.float32]]


@dataclass(frozen=True)
class Export:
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


def tiff_files(folder: str, export: Export, slices: Slices) -> Iterator[File]:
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
        yield f"{folder}/{TIFF_NAMES.replace('*', f'{index:0{digits}}')}", [file.getvalue()]


def vgi_files(header: str, raw: str, export: Export, slices: Slices) -> Iterator[File]:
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
text = attenuation; the data range stands for {low:.9g} to {high:.9g} per {export.length_unit}
"""
    yield header, [text.encode(errors="surrogateescape")]

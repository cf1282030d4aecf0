"""Volumes out, a slice at a time: a TIFF stack, or raw .vol with a .vgi header."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray


@dataclass(frozen=True)
class Export:
    """What a writer must know of the volume.

    Attributes:
        shape: The voxels along z, y and x.
        voxel_size: Along the same axes, in `length_unit`.
        dtype: "float32" or "uint16".
        window: The values of mu that 0 and 65535 stand for in uint16.
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    length_unit: str
    dtype: str
    window: tuple[float, float]

    def convert(self, image: NDArray[np.float32]) -> NDArray[Any]:
        """A slice as little-endian values of `dtype`."""
        if self.dtype == "float32":
            return image.astype("<f4")
        low, high = self.window
        return np.rint((image - low) * (65535 / (high - low))).clip(0, 65535).astype("<u2")


def write_tiff_stack(folder: Path, export: Export, slices: Iterable[NDArray[np.float32]]) -> None:
    """Write a TIFF for each slice, with its pixel size and window in ImageJ's form."""
    folder.mkdir()
    dz, dy, dx = export.voxel_size
    metadata: dict[str, Any] = {"unit": export.length_unit, "spacing": dz}
    if export.dtype == "uint16":
        low, high = export.window
        metadata |= {"cf": 0, "c0": low, "c1": (high - low) / 65535, "vunit": "mu"}
        metadata["Info"] = json.dumps({"window": [low, high]})
    digits = max(len(str(export.shape[0] - 1)), 4)
    for index, image in enumerate(slices):
        path, values = folder / f"slice_{index:0{digits}}.tif", export.convert(image)
        tifffile.imwrite(path, values, imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata)


def write_vgi(header: Path, export: Export, slices: Iterable[NDArray[np.float32]]) -> None:
    """Write VGStudio's `header`, and the raw voxels in a .vol file beside it."""
    raw = header.with_suffix(".vol")
    with raw.open("wb") as file:
        for image in slices:
            export.convert(image).tofile(file)
    size = " ".join(map(str, export.shape[::-1]))
    low, high = export.window
    kind, bits, span = ("float", 32, f"{low:.9g} {high:.9g}")
    if export.dtype == "uint16":
        kind, bits, span = ("unsigned integer", 16, "0 65535")
    header.write_text(
        f"""{{volume1}}
[representation]
size = {size}
datatype = {kind}
datarange = {span}
bitsperelement = {bits}
[file1]
SkipHeader = 0
FileFormat = raw
Size = {size}
Name = {raw.name}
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
""",
        encoding="utf-8",
    )


Writer = Callable[[Path, Export, Iterable[NDArray[np.float32]]], None]
WRITERS: dict[str, Writer] = {"tiff": write_tiff_stack, "vgi": write_vgi}

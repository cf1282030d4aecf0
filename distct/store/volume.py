"""The volume dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.geometry import Grid
from distct.methods.base import Stop
from distct.store.layout import Field, Layout, header
from distct.store.scan import Acquisition

_LARGEST_CHUNK_SIDE = 1024


def volume_layout(
    acquisition: Acquisition,
    grid: Grid,
    checkpoints: NDArray[np.int64],
    height: int,
    provenance: Mapping[str, Any],
) -> Layout:
    unit, slices = acquisition.length_unit, len(acquisition.z)
    by_slab = {"z": height}
    coords = {
        name: xr.Variable(name, values, {"units": unit})
        for name, values in {"z": acquisition.z, "y": grid.y, "x": grid.x}.items()
    }
    stop_flags = {
        "flag_values": [int(stop) for stop in Stop],
        "flag_meanings": " ".join(stop.name.lower() for stop in Stop),
    }
    side = -(-grid.size // -(-grid.size // _LARGEST_CHUNK_SIDE))
    fields = {
        "mu": Field(
            {"z": slices, "y": grid.size, "x": grid.size},
            "float32",
            by_slab,
            chunk={"z": 1, "y": side, "x": side},
            attrs={"long_name": "attenuation", "units": "1/mm" if unit == "mm" else "per pixel"},
        ),
        "stop_reason": Field({"z": slices}, "uint8", by_slab, attrs=stop_flags),
    }
    if len(checkpoints):
        coords["iteration"] = xr.Variable("iteration", checkpoints)
        fields["iterations_run"] = Field({"z": slices}, "int64", by_slab)
        fields["residual"] = Field(
            {"z": slices, "iteration": len(checkpoints)},
            "float32",
            by_slab,
            attrs={"long_name": "|Ax - y| / |y|"},
        )
    attrs = header(
        "volume",
        slab_height=height,
        voxel_size=[acquisition.slice_spacing, grid.pixel_size, grid.pixel_size],
        length_unit=unit,
        **provenance,
    )
    attrs["ome"] = _ome_attributes(attrs["voxel_size"], unit)
    return Layout(attrs, coords, fields, slabs=-(-slices // height))


def _ome_attributes(voxel_size: list[float], unit: str) -> dict[str, Any]:
    units = {"unit": "millimeter"} if unit == "mm" else {}
    scale = {"type": "scale", "scale": voxel_size}
    image = {
        "name": "mu",
        "axes": [{"name": axis, "type": "space", **units} for axis in "zyx"],
        "datasets": [{"path": "mu", "coordinateTransformations": [scale]}],
    }
    return {"version": "0.5", "multiscales": [image]}

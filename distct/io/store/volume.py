"""The volume dataset."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.geometry import VoxelGrid
from distct.io.store.layout import Field, Layout, header_attributes
from distct.methods.problem import Stop
from distct.sampling import downsampled

_LARGEST_CHUNK_SIDE = 1024
_COARSEST_SIDE = 256


def volume_layout(
    voxels: VoxelGrid,
    recorded: NDArray[np.int64],
    defects: Sequence[str],
    height: int,
    provenance: Mapping[str, Any],
) -> Layout:
    grid, unit, slices = voxels.plane, voxels.length_unit, len(voxels.z)
    by_slab = {"z": height}
    coords = {
        name: xr.Variable(name, values, {"units": unit})
        for name, values in {"z": voxels.z, "y": voxels.y, "x": voxels.x}.items()
    }
    stop_flags = {
        "flag_values": [int(stop) for stop in Stop],
        "flag_meanings": " ".join(stop.name.lower() for stop in Stop),
    }
    levels = level_factors(max(voxels.shape[1:]), height)
    fields = {"stop_reason": Field({"z": slices}, "uint8", by_slab, attrs=stop_flags)}
    for name, (z_factor, factor) in {"mu": (1, 1), **levels}.items():
        sizes = {axis: ceil_div(n, factor) for axis, n in zip("yx", voxels.shape[1:], strict=True)}
        sides = {axis: ceil_div(n, ceil_div(n, _LARGEST_CHUNK_SIDE)) for axis, n in sizes.items()}
        fields[name] = Field(
            {"z": ceil_div(slices, z_factor), **sizes},
            "float32",
            shard={"z": height // z_factor},
            chunk={"z": 1, **sides},
            attrs={"long_name": "attenuation", "units": "1/mm" if unit == "mm" else "per pixel"},
        )
    if defects:
        coords["defect"] = xr.Variable("defect", np.array(defects, object))
        sizes = {"z": slices, "defect": len(defects)}
        fields["repairs"] = Field(sizes, "int64", by_slab, attrs={"long_name": "readings repaired"})
    if len(recorded):
        coords["iteration"] = xr.Variable("iteration", recorded)
        fields["iterations_run"] = Field({"z": slices}, "int64", by_slab)
        fields["residual"] = Field(
            {"z": slices, "iteration": len(recorded)},
            "float32",
            by_slab,
            attrs={"long_name": "|Ax - y| / |y|"},
        )
    attrs = header_attributes(
        "volume",
        slab_height=height,
        voxel_size=[voxels.slice_spacing, grid.pixel_size, grid.pixel_size],
        length_unit=unit,
        **provenance,
    )
    attrs["ome"] = _ome_attributes(attrs["voxel_size"], unit, levels, voxels)
    return Layout(attrs, coords, fields, slabs=ceil_div(slices, height))


def level_factors(size: int, height: int) -> dict[str, tuple[int, int]]:
    """By how much each coarser level shrinks z, and y and x. A slab makes its own share of each."""
    levels: dict[str, tuple[int, int]] = {}
    while size > _COARSEST_SIDE * 2 ** len(levels) or (not levels and size > 1):
        factor = 2 ** (len(levels) + 1)
        levels[f"s{len(levels) + 1}/mu"] = (math.gcd(factor, height), factor)
    return levels


def coarser_levels(mu: NDArray[np.float32], height: int) -> dict[str, NDArray[np.float32]]:
    levels, z_so_far = {}, 1
    for name, (z_factor, _) in level_factors(max(mu.shape[1:]), height).items():
        mu = downsampled(mu, 2, *((0, 1, 2) if z_factor > z_so_far else (1, 2)))
        levels[name], z_so_far = mu, z_factor
    return levels


def _ome_attributes(
    voxel_size: list[float], unit: str, levels: Mapping[str, tuple[int, int]], voxels: VoxelGrid
) -> dict[str, Any]:
    units = {"unit": "millimeter"} if unit == "mm" else {}
    datasets = []
    for path, (z_factor, factor) in {"mu": (1, 1), **levels}.items():
        scale = np.multiply(voxel_size, [z_factor, factor, factor])
        transformations = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": ((scale - voxel_size) / 2).tolist()},
        ]
        datasets.append({"path": path, "coordinateTransformations": transformations})
    axes = [{"name": axis, "type": "space", **units} for axis in "zyx"]
    # After a level's own steps, which validators want positive, these give the volume's z, y and x.
    first = [float(along[0]) for along in (voxels.z, voxels.y, voxels.x)]
    to_coordinates = [
        {"type": "scale", "scale": [math.copysign(1, voxels.z[-1] - voxels.z[0]), -1.0, 1.0]},
        {"type": "translation", "translation": first},
    ]
    image = {"axes": axes, "datasets": datasets, "coordinateTransformations": to_coordinates}
    return {"version": "0.5", "multiscales": [{"name": "mu", **image}]}

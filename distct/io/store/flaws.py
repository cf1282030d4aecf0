"""The list of flaws, and its copy inside the volume's store, which the pages show."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from distct.io.store.findings import FLAWS, keep_finding, kept_finding
from distct.io.store.shards import DAMAGE, open_array
from distct.io.zarr_files import ZarrFiles

_POWERS_OF_LENGTH = {
    "x": 1,
    "y": 1,
    "z": 1,
    "volume": 3,
    "diameter": 1,
    "sphericity": 0,
    "depth": 1,
}
_LATER_POWERS = {"length": 1, "width": 1, "gap": 1, "significance": 0}


def flaw_list(columns: Mapping[str, ArrayLike], attrs: Mapping[str, Any]) -> xr.Dataset:
    """The dataset along `flaw`, whose flaws are numbered from 1. No columns make an empty one."""
    units = {0: "1", 1: attrs["length_unit"], 3: f"{attrs['length_unit']}^3"}
    kinds = np.array(columns.get("kind", ()), object)

    def column(name: str, lacking: object) -> NDArray[Any]:
        """A list that an earlier release kept has fewer columns."""
        return np.array(columns.get(name, [lacking] * len(kinds)), type(lacking))

    def measures(powers: Mapping[str, int]) -> dict[str, Any]:
        return {n: ("flaw", column(n, np.nan), {"units": units[k]}) for n, k in powers.items()}

    variables = measures(_POWERS_OF_LENGTH) | {"kind": ("flaw", kinds)} | measures(_LATER_POWERS)
    variables |= {
        "is_open": ("flaw", column("is_open", False)),
        "part": ("flaw", column("part", 1)),
    }
    return xr.Dataset(variables, {"flaw": np.arange(len(kinds)) + 1}, dict(attrs))


def voxel_index(centres: NDArray[Any], positions: NDArray[Any]) -> NDArray[np.float64]:
    """The fractional index of each position along an axis, whose `centres` may rise or fall."""
    order = np.argsort(centres)
    return np.interp(positions, centres[order], order)


def with_voxel_indices(flaws: xr.Dataset, centres: Mapping[Any, Any]) -> xr.Dataset:
    """Add the voxel nearest to each flaw's centre. `centres` has the voxels' x, y and z."""
    axes = {axis: np.atleast_1d(centres[axis]) for axis in "xyz"}
    indices = {
        f"{axis}_index": np.rint(voxel_index(along, flaws[axis].values)).astype(int)
        for axis, along in axes.items()
    }
    for name, axis in {"export_row": "y", "export_slice": "z"}.items():  # There, every axis rises.
        indices[name] = axes[axis].argsort().argsort()[indices[f"{axis}_index"]]
    return flaws.assign({name: ("flaw", values) for name, values in indices.items()})


def flaws_as_plain(flaws: xr.Dataset) -> dict[str, Any]:
    columns = {
        name: [value if value == value else None for value in column.values.tolist()]
        for name, column in flaws.items()
    }
    return {"attrs": flaws.attrs, "columns": columns}


def flaws_from_plain(store: str, plain: Mapping[str, Any]) -> xr.Dataset:
    centres = {axis: open_array(ZarrFiles(store), axis)[:] for axis in "xyz"}
    return with_voxel_indices(flaw_list(plain["columns"], plain["attrs"]), centres)


def keep_flaws(store: str, flaws: xr.Dataset) -> bool:
    """Keep the list in place of any other, unless the store is read-only."""
    return keep_finding(store, FLAWS, flaws_as_plain(flaws))


def kept_flaws(store: str) -> xr.Dataset | None:
    """The list that was kept, unless it is damaged or the volume has changed since."""
    with contextlib.suppress(*DAMAGE, KeyError, AttributeError):
        if plain := kept_finding(store, FLAWS):
            return flaws_from_plain(store, plain)
    return None

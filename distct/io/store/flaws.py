"""The list of flaws, and its copy inside the volume's store, which the pages show."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from distct.identity import digest
from distct.io.paths import is_web
from distct.io.store import access
from distct.io.store.lock import writable
from distct.io.store.shards import read_records
from distct.io.zarr_files import ZarrFiles

FILE = "records/flaws.json"
_POWERS_OF_LENGTH = {
    "x": 1,
    "y": 1,
    "z": 1,
    "volume": 3,
    "diameter": 1,
    "sphericity": 0,
    "depth": 1,
}


def flaw_list(columns: Mapping[str, ArrayLike], attrs: Mapping[str, Any]) -> xr.Dataset:
    """The dataset along `flaw`, whose flaws are numbered from 1. No columns make an empty one."""
    units = {0: "1", 1: attrs["length_unit"], 3: f"{attrs['length_unit']}^3"}
    variables: dict[str, Any] = {
        name: ("flaw", np.array(columns.get(name, ()), float), {"units": units[power]})
        for name, power in _POWERS_OF_LENGTH.items()
    }
    variables["kind"] = ("flaw", kinds := np.array(columns.get("kind", ()), object))
    return xr.Dataset(variables, {"flaw": np.arange(len(kinds)) + 1}, dict(attrs))


def keep_flaws(path: str, flaws: xr.Dataset) -> bool:
    """Keep the list of the volume at `path` in place of any other, unless that is read-only."""
    columns = {
        name: [value if value == value else None for value in column.values.tolist()]
        for name, column in flaws.items()
    }
    content = {"volume": _digest(path), "attrs": flaws.attrs, "columns": columns}
    if is_web(path):
        return False
    try:
        writable(path).write(FILE, json.dumps(content).encode())
    except OSError:
        return False
    return True


def kept_flaws(path: str) -> xr.Dataset | None:
    """The list that was kept, unless it is damaged or the volume has changed since."""
    if not access.is_laid_out(path):
        return None
    try:
        content = json.loads(ZarrFiles(path).read(FILE) or "")
        is_current = content["volume"] == _digest(path)
        return flaw_list(content["columns"], content["attrs"]) if is_current else None
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def _digest(path: str) -> str:
    return digest(read_records(path).tolist())

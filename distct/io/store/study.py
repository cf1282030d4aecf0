"""The study dataset. It grows along `config`, and each configuration is one slab."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from distct.geometry import Grid
from distct.io.store.layout import RECORDS, Field, Layout, header_attributes, write_coordinate
from distct.io.store.lock import writable
from distct.io.store.shards import open_array, write_shard
from distct.io.zarr_files import ZarrFiles

CHECKPOINTS = 64
IMAGE_METRICS = ("rmse", "psnr", "ssim", "correlation", "distance")
METRICS = (*IMAGE_METRICS, "residual", "unseen_error", "seconds", "iterations_run", "alpha_used")
HISTORIES = tuple(f"{name}_history" for name in ("iteration", "residual", *IMAGE_METRICS))

_PLANTED = ("x", "y", "z", "diameter", "mu")

Coordinates = Mapping[str, Any]


def study_layout(
    configurations: Sequence[Coordinates],
    inputs: Mapping[str, Any],
    slices: int,
    grid: Grid,
    source: str,
    voids: Mapping[str, Any] | None = None,
) -> Layout:
    """`voids` is the study file's table of that name, with its diameters in order."""
    count, each = len(configurations), {"config": 1}
    volume = {"z": slices, "y": grid.size, "x": grid.size}
    fields = {
        "mu": Field({"config": count, **volume}, "float32", each, {"z": 1}),
        "reference": Field({"subject": len(inputs), **volume}, "float32", {"subject": 1}, {"z": 1}),
        "error": Field({"config": count}, "str", each),
        **{name: Field({"config": count}, "float64", each) for name in METRICS},
        **{
            name: Field({"config": count, "checkpoint": CHECKPOINTS}, "float64", each)
            for name in HISTORIES
        },
    }
    names = dict.fromkeys(name for one in configurations for name in one)
    columns = {name: _column([one.get(name) for one in configurations]) for name in names}
    coords = {
        "config": xr.Variable("config", np.arange(count)),
        "subject": xr.Variable("subject", np.array(list(inputs), object)),
        "y": xr.Variable("y", grid.y),
        "x": xr.Variable("x", grid.x),
        **{name: xr.Variable("config", v) for name, v in columns.items() if v is not None},
    }
    if voids:
        diameters = voids["diameters"]
        planted = {"subject": len(inputs), "void": voids["count"] * len(diameters)}
        coords["diameter"] = xr.Variable("diameter", np.array(diameters), {"units": "mm"})
        coords["quantity"] = xr.Variable("quantity", np.array(_PLANTED, object))
        fields |= {
            "planted": Field(planted | {"quantity": len(_PLANTED)}, "float64", {"subject": 1}),
            "found_share": Field({"config": count, "diameter": len(diameters)}, "float64", each),
            "other_flaws": Field({"config": count}, "float64", each),
        }
    attrs = header_attributes(
        "study",
        input=source,
        grid={"size": grid.size, "pixel_size": grid.pixel_size},
        slices=slices,
        inputs=[{"name": name, **settings} for name, settings in inputs.items()],
        configurations=[json.dumps(one, sort_keys=True) for one in configurations],
        **({"voids": voids} if voids else {}),
    )
    return Layout(attrs, coords, fields, slabs=count)


def _column(values: Sequence[Any]) -> NDArray[Any] | None:
    """Numbers where there are any, with NaN for the rest; else text, with "" where none applies."""
    numbers = [value for value in values if isinstance(value, int | float)]
    if len(numbers) == len(values):
        return np.array(values)
    if numbers:
        return np.array([v if isinstance(v, int | float) else np.nan for v in values], float)
    return np.array([value or "" for value in values], object) if any(values) else None


def grow(path: str, layout: Layout) -> None:
    """Make room in a store for a layout that starts with its own. Cut short, it can be repeated."""
    files = writable(path)
    root = zarr.open_group(files, mode="r+")
    root.attrs.put(layout.root_attributes())
    shapes = {name: field.shape for name, field in layout.fields.items()}
    for name, shape in (shapes | {RECORDS: (layout.slabs, 2)}).items():
        array = open_array(files, name)
        if array.shape != shape:
            array.resize(shape)
    for name, coord in layout.coords.items():
        write_coordinate(root, name, coord)


def blank_results() -> dict[str, NDArray[Any]]:
    """One configuration's entries in every variable but `mu`."""
    return {
        **{name: np.full(1, np.nan) for name in METRICS},
        **{name: np.full((1, CHECKPOINTS), np.nan) for name in HISTORIES},
    }


def without_history(path: str, among: Sequence[int]) -> list[int]:
    """The configurations that iterated, but whose metrics were not followed as they did."""
    rmse, residual = (open_array(ZarrFiles(path), f"{n}_history") for n in ("rmse", "residual"))
    return [k for k in among if np.isnan(rmse[k, 0]) and not np.isnan(residual[k, 0])]


def write_error(files: ZarrFiles, index: int, cause: str) -> None:
    open_array(files, "error")[index] = cause


def read_for_subject(path: str, name: str, subject: int) -> NDArray[Any]:
    """One input's `reference`, or its `planted` voids."""
    return np.asarray(open_array(ZarrFiles(path), name)[subject])


def write_for_subject(files: ZarrFiles, name: str, subject: int, values: NDArray[Any]) -> None:
    write_shard(files, open_array(files, name), subject, values[None])

"""The scan dataset: line integrals, with a geometry that follows xarray's selections.

The coordinates `row` and `column` count the detector's own pixels, and the attribute `geometry`
describes that whole detector. So any selection or binning tells what geometry it has left.
"""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.arithmetic import ceil_div
from distct.diagnostics import Diagnostic, to_attrs
from distct.errors import InputError
from distct.geometry import Grid, Sampling, Trajectory, VoxelGrid
from distct.geometry.registry import TRAJECTORIES, trajectory_from_dict
from distct.io.store.layout import Field, Layout, header_attributes

DIMS = ("view", "row", "column")
MASK = "mask"  # A scan has this (row, column) variable only if some pixels' rays are to be dropped.
_CHUNK_BYTES = 2**27
# Where the scanner travels, a slab needs only some views. Stripes still show among so many.
VIEWS_PER_CHUNK = 128


def rows_per_chunk(views: int, columns: int) -> int:
    """A power of two, so that chunks and slabs line up."""
    return next(
        rows for rows in (16, 8, 4, 2, 1) if rows == 1 or 4 * views * rows * columns <= _CHUNK_BYTES
    )


def make_scan(sinogram: Any, geometry: Trajectory, *, row_pitch: float | None = None) -> xr.Dataset:
    """A scan from line integrals, taken as they are.

    Args:
        sinogram: (view, row, column), or (view, column) for one slice: a NumPy, Dask or Zarr array.
        geometry: The beam, with an angle for each view.
        row_pitch: The height of a detector row in mm. By default the pixels are square.
    """
    Trajectory.required(geometry)
    values = _as_stack(sinogram)
    views, rows, columns = values.shape
    if views != geometry.views:
        hint = " Are views and columns swapped?" if columns == geometry.views else ""
        raise InputError(
            f"The sinogram has {views} views, but there are {geometry.views} angles. "
            f"Give one angle a view.{hint}"
        )
    if columns != geometry.columns:
        raise InputError(
            f"The sinogram has {columns} columns, but the geometry has {geometry.columns}. "
            "Its axes must be (view, row, column)."
        )
    checks.count("The number of rows", rows, checks.MAX_DETECTOR_SIDE * 16)
    geometry = geometry.fitted_to(rows, row_pitch)
    angles = geometry.angles_deg

    description = geometry[:].to_dict()  # A selection states each view's own height.
    coords: dict[str, Any] = {"row": np.arange(rows), "column": np.arange(columns)}
    coords["angle_deg"] = ("view", angles, {"units": "degree"})
    for name in geometry.per_view:
        if np.ndim(vectors := description.pop(name, None)) == 1 and name != "angles_deg":
            coords[name] = ("view", vectors)
        elif np.ndim(vectors) == 2:
            by_axis = zip("xyz", np.transpose(vectors), strict=False)
            coords |= {f"{name}_{axis}": ("view", component) for axis, component in by_axis}
    spacing, center_row = geometry.z_axis(rows, row_pitch)
    attrs = header_attributes(
        "scan", geometry=description, slice_spacing=spacing, center_row=center_row
    )
    attrs["length_unit"] = geometry.length_unit
    if "angles_deg" in geometry.per_view and views >= 8 and 2.5 < np.ptp(angles) <= 2 * np.pi:
        message = f"The angles span only {np.ptp(angles):.3g} degrees. Are they radians?"
        (doubt := Diagnostic("radians", "untrusted", message, "Give them in degrees.")).report()
        attrs |= to_attrs([doubt])
    return xr.Dataset({"sinogram": (DIMS, values, {"long_name": "line integral"})}, coords, attrs)


def _as_stack(sinogram: Any) -> Any:
    values = sinogram
    if isinstance(values, xr.DataArray):
        named = set(values.dims) <= set(DIMS)
        values = (values.transpose(*DIMS, missing_dims="ignore") if named else values).data
    if not hasattr(values, "chunks"):
        values = checks.real_array("The sinogram", values)
    elif not isinstance(values, da.Array):
        stored = (getattr(values, "shards", None) or values.chunks) if values.ndim == 3 else None
        values = da.from_array(values, chunks=stored or -1, name=False)
    checks.real_array("The sinogram", np.empty(0, values.dtype))
    if values.ndim not in (2, 3):
        raise InputError(
            f"The sinogram has shape {values.shape}. It must be (view, row, column) or (view, "
            "column)."
        )
    stack = values if values.ndim == 3 else values[:, None]
    return stack.astype(np.float32, copy=False)


def normalised(scan: xr.Dataset) -> xr.Dataset:
    """Undo what a selection may have done to the order and the number of the dimensions."""
    if not isinstance(scan, xr.Dataset) or "sinogram" not in scan or "geometry" not in scan.attrs:
        raise InputError(
            "This is not a scan. Make one with distct.make_scan(sinogram, geometry) or "
            "distct.open_scan(path)."
        )
    if "row" not in scan.dims:
        scan = scan.expand_dims("row")
    if missing := [dim for dim in DIMS if not scan.sizes.get(dim)]:
        raise InputError(
            f"The selection leaves the scan with no {missing[0]}s. Select a wider range."
        )
    if scan["column"][0] > scan["column"][-1]:
        scan = scan.isel(column=slice(None, None, -1))
    kind = TRAJECTORIES[scan.attrs["geometry"]["beam"]]
    if kind.crosses_slices and scan["row"][0] > scan["row"][-1]:
        scan = scan.isel(row=slice(None, None, -1))
    return scan.transpose(*DIMS, ...)


def geometry_of(scan: xr.Dataset) -> Trajectory:
    """The beam of the views, rows and columns that a `normalised` scan has left."""
    description = dict(scan.attrs["geometry"])
    for name in TRAJECTORIES[description["beam"]].per_view:
        components = [scan[f"{name}_{axis}"] for axis in "xyz" if f"{name}_{axis}" in scan.coords]
        if components:
            description[name] = np.column_stack(components)
        elif (coordinate := "angle_deg" if name == "angles_deg" else name) in scan.coords:
            description[name] = scan[coordinate].values
    geometry = trajectory_from_dict(description)
    if geometry.row_count and (rows := _sampling(scan, "row")) != (0, 1, geometry.row_count):
        geometry = geometry.with_rows(rows)
    columns = _sampling(scan, "column")
    return geometry if columns == (0, 1, geometry.columns) else geometry.with_columns(columns)


def voxel_grid(scan: xr.Dataset, plane: Grid) -> VoxelGrid:
    """The voxels of a `normalised` scan's volume, whose slices have the pixels `plane`."""
    rows, spacing, geometry = scan["row"].values, scan.attrs["slice_spacing"], geometry_of(scan)
    unit, (bottom, step, count) = scan.attrs["length_unit"], geometry.slice_axis(plane)
    if not geometry.slices_follow_rows(plane):
        return VoxelGrid(plane, range(count), bottom + step * np.arange(count), step, unit)
    if plane.slices not in (None, len(rows)):
        raise InputError(
            f"A {geometry.beam} beam has a slice for each of its {len(rows)} rows, so slices can't "
            f"be {plane.slices}. Only a cone takes a grid with slices of its own: select rows."
        )
    first, stop = rows.searchsorted(scan.attrs["slices"]) if "slices" in scan.attrs else (0, 0)
    slices = range(first, stop) or range(len(rows))
    z = (rows[slices.start : slices.stop] - scan.attrs["center_row"]) * spacing
    if geometry.crosses_slices and (geometry.orbit is None or "heights" in scan.coords):
        return VoxelGrid(plane, slices, bottom + step * np.array(slices), step, unit)
    return VoxelGrid(plane, slices, z, abs(_step(rows)) * spacing, unit)


def default_grid(scan: xr.Dataset) -> Grid:
    """That of a simulated scan's phantom, else a pixel for each column."""
    if "grid" in scan.attrs and "bin" not in scan.attrs:
        return Grid(**scan.attrs["grid"])
    return geometry_of(scan).default_grid()


def _step(coordinate: NDArray[Any]) -> float:
    return float(np.median(np.diff(coordinate))) or 1.0 if len(coordinate) > 1 else 1.0


def _sampling(scan: xr.Dataset, dim: str) -> Sampling:
    if not np.allclose(np.diff(values := scan[dim].values), step := _step(values)):
        raise InputError(f"The selected {dim}s are not evenly spaced. Select them with a slice.")
    return Sampling(float(values[0]), step, len(values))


def binned(scan: xr.Dataset, factor: int, *, rows: bool = True) -> xr.Dataset:
    """Average `factor` columns, and as many `rows` if there are enough. Leftovers are dropped."""
    if factor > scan.sizes["column"]:
        raise InputError(f"Can't bin {scan.sizes['column']} columns by {factor}. Bin by less.")
    if factor == 1:
        return scan
    windows = {"column": factor, "row": factor if rows and scan.sizes["row"] >= factor else 1}
    if scan["sinogram"].chunks:
        scan = scan.chunk(row=windows["row"] * max(max(scan["sinogram"].chunks[1]) // factor, 1))
    joined = {"sinogram": scan["sinogram"].coarsen(windows, boundary="trim").reduce(np.mean)}
    if "repairs" in scan:
        joined["repairs"] = (
            scan["repairs"].coarsen(row=windows["row"], boundary="trim").reduce(np.sum)
        )
    if MASK in scan:
        joined[MASK] = scan[MASK].coarsen(windows, boundary="trim").reduce(np.mean) >= 1 / 2
    return xr.Dataset(joined, attrs=scan.attrs).assign_attrs(bin=factor * scan.attrs.get("bin", 1))


def scan_layout(scan: xr.Dataset, height: int) -> Layout:
    """The store for a `normalised` scan, in which a slab reads only its own rows."""
    by_view = {"view": VIEWS_PER_CHUNK} if geometry_of(scan).travels else {}
    fields = {
        str(name): Field(
            {str(dim): size for dim, size in variable.sizes.items()},
            str(variable.dtype),
            shard={"row": height},
            chunk={"row": 1, **by_view} if name == "sinogram" else {},
            attrs=variable.attrs,
        )
        for name, variable in scan.data_vars.items()
        if "row" in variable.dims
    }
    coords = {str(name): coord.variable for name, coord in scan.coords.items()}
    attrs = {**scan.attrs, **header_attributes("scan", slab_height=height)}
    return Layout(attrs, coords, fields, slabs=ceil_div(scan.sizes["row"], height))

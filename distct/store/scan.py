"""The scan dataset: line integrals, with a geometry that follows xarray's selections.

The coordinates `row` and `column` count the detector's own pixels, and the attribute `geometry`
describes that whole detector. So any selection or binning tells what geometry it has left.
"""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError, warn
from distct.geometry import Beam, CircularBeam, ConeBeam, Grid, VectorBeam, beam_from_dict
from distct.store.layout import Field, Layout, header

DIMS = ("view", "row", "column")
_CHUNK_BYTES = 2**27


def rows_a_chunk(views: int, columns: int) -> int:
    """A power of two, so that chunks and slabs line up."""
    return next(
        rows for rows in (16, 8, 4, 2, 1) if rows == 1 or 4 * views * rows * columns <= _CHUNK_BYTES
    )


def make_scan(sinogram: Any, geometry: Beam, *, row_pitch: float | None = None) -> xr.Dataset:
    """A scan from line integrals, taken as they are.

    `sinogram` is (view, row, column), or (view, column) for one slice: a NumPy, Dask or Zarr
    array. `row_pitch` is the height of a detector row in mm; by default pixels are square.
    """
    if not isinstance(geometry, Beam):
        raise InputError(f"geometry must be a beam such as FanBeam, not {geometry!r}.")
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
    if isinstance(geometry, ConeBeam):
        if rows != geometry.rows:
            raise InputError(f"The sinogram has {rows} rows, but the geometry has {geometry.rows}.")
        geometry = geometry if row_pitch is None else replace(geometry, row_pitch=row_pitch)
        row_pitch = geometry.row_pitch

    angles = geometry.angles_deg
    if views >= 8 and 2.5 < np.ptp(angles) <= 2 * np.pi and isinstance(geometry, CircularBeam):
        warn(f"The angles span only {np.ptp(angles):.3g} degrees. Are they radians?")

    description = geometry.to_dict()
    coords: dict[str, Any] = {"row": np.arange(rows), "column": np.arange(columns)}
    description.pop("angles_deg", None)
    coords["angle_deg"] = ("view", geometry.angles_deg, {"units": "degree"})
    if isinstance(geometry, VectorBeam):
        for name in VectorBeam.VECTORS:
            x, y = np.transpose(description.pop(name))
            coords |= {f"{name}_x": ("view", x), f"{name}_y": ("view", y)}
    pitch = geometry.pitch if isinstance(geometry, CircularBeam) else None
    magnification = 1.0 if pitch is None else pitch / geometry.ray_spacing
    slice_spacing = geometry.ray_spacing
    if row_pitch is not None:
        slice_spacing = checks.positive("row_pitch", row_pitch) / magnification
    attrs = header(
        "scan",
        geometry=description,
        slice_spacing=slice_spacing,
        center_row=geometry.plane_row if isinstance(geometry, ConeBeam) else (rows - 1) / 2,
        length_unit="pixel" if description["beam"] == "parallel" and pitch == 1 else "mm",
    )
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


@dataclass(frozen=True)
class Acquisition:
    """What a scan dataset's coordinates and attributes amount to, as it is now selected."""

    geometry: Beam
    z: NDArray[np.float64]
    slice_spacing: float
    length_unit: str
    slices: range  # by their rows' places. In a cone, the rows beyond them may be only a margin.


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
    if scan.attrs["geometry"]["beam"] == ConeBeam.beam and scan["row"][0] > scan["row"][-1]:
        scan = scan.isel(row=slice(None, None, -1))
    return scan.transpose(*DIMS, ...)


def acquisition_of(scan: xr.Dataset) -> Acquisition:
    """`scan` must be `normalised`."""
    description = dict(scan.attrs["geometry"])
    if description["beam"] == "vector":
        for name in VectorBeam.VECTORS:
            description[name] = np.column_stack([scan[f"{name}_x"], scan[f"{name}_y"]])
    else:
        description["angles_deg"] = scan["angle_deg"].values
    columns, rows = scan["column"].values, scan["row"].values
    geometry = beam_from_dict(description)
    if isinstance(geometry, ConeBeam):
        geometry = geometry.with_rows(float(rows[0]), _even_step(rows, "rows"), len(rows))
    spacing = scan.attrs["slice_spacing"]
    first, stop = rows.searchsorted(scan.attrs["slices"]) if "slices" in scan.attrs else (0, 0)
    slices = range(first, stop) or range(len(rows))
    return Acquisition(
        geometry=_cropped(
            geometry, float(columns[0]), _even_step(columns, "columns"), len(columns)
        ),
        z=(rows[slices.start : slices.stop] - scan.attrs["center_row"]) * spacing,
        slice_spacing=abs(_step(rows)) * spacing,
        length_unit=scan.attrs["length_unit"],
        slices=slices,
    )


def default_grid(scan: xr.Dataset) -> Grid:
    """That of a simulated scan's phantom, else a pixel for each column."""
    if "grid" in scan.attrs and "bin" not in scan.attrs:
        return Grid(**scan.attrs["grid"])
    return acquisition_of(scan).geometry.default_grid()


def _step(coordinate: NDArray[Any]) -> float:
    return float(np.median(np.diff(coordinate))) or 1.0 if len(coordinate) > 1 else 1.0


def _even_step(coordinate: NDArray[Any], name: str) -> float:
    if not np.allclose(np.diff(coordinate), step := _step(coordinate)):
        raise InputError(f"The selected {name} are not evenly spaced. Select them with a slice.")
    return step


def _cropped(geometry: Any, first: float, step: float, columns: int) -> Beam:
    """The geometry of `columns` columns, `step` apart from column `first` on."""
    if (first, step, columns) == (0, 1, geometry.columns):
        changes = {}
    elif isinstance(geometry, CircularBeam):
        changes = {"pitch": geometry.pitch * step, "center": (geometry.axis_column - first) / step}
    else:
        shift = first + step * (columns - 1) / 2 - (geometry.columns - 1) / 2
        changes = {
            "detector_centers": geometry.detector_centers + shift * geometry.column_steps,
            "column_steps": geometry.column_steps * step,
        }
    cropped: Beam = replace(geometry, columns=columns, **changes)
    return cropped


def binned(scan: xr.Dataset, factor: int) -> xr.Dataset:
    """Average `factor` columns, and as many rows if there are enough. Leftovers are dropped."""
    if factor > scan.sizes["column"]:
        raise InputError(f"Can't bin {scan.sizes['column']} columns by {factor}. Bin by less.")
    if factor == 1:
        return scan
    windows = {"column": factor, "row": factor if scan.sizes["row"] >= factor else 1}
    if scan["sinogram"].chunks:
        scan = scan.chunk(row=windows["row"] * max(max(scan.chunksizes["row"]) // factor, 1))
    joined = {"sinogram": scan["sinogram"].coarsen(windows, boundary="trim").reduce(np.mean)}
    if "repairs" in scan:
        joined["repairs"] = (
            scan["repairs"].coarsen(row=windows["row"], boundary="trim").reduce(np.sum)
        )
    return xr.Dataset(joined, attrs=scan.attrs).assign_attrs(bin=factor * scan.attrs.get("bin", 1))


def scan_layout(scan: xr.Dataset, height: int) -> Layout:
    """The store for a `normalised` scan, in which a slab reads only its own rows."""
    fields = {
        str(name): Field(
            {str(dim): size for dim, size in variable.sizes.items()},
            str(variable.dtype),
            shard={"row": height},
            chunk={"row": 1} if name == "sinogram" else {},
            attrs=variable.attrs,
        )
        for name, variable in scan.data_vars.items()
        if "row" in variable.dims
    }
    coords = {str(name): coord.variable for name, coord in scan.coords.items()}
    attrs = {**scan.attrs, **header("scan", slab_height=height)}
    return Layout(attrs, coords, fields, slabs=-(-scan.sizes["row"] // height))

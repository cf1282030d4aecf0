"""What a selection of views and rows, or a small grid, leaves out of the part."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from distct.calibration.geometry.coverage import is_short_of, short_arc
from distct.diagnostics import Diagnostic
from distct.geometry import Floats, Trajectory, VoxelGrid
from distct.geometry.coverage import arc_of, is_half_field
from distct.io.store.scan import default_grid, geometry_of, normalised, voxel_grid

_FEWER_SLICES = Diagnostic("slices", "cropped", "Only some of the part's slices were made.")


def left_out_by_selection(scan: xr.Dataset, whole: xr.Dataset) -> Iterator[Diagnostic]:
    """`whole` is the scan that `scan` was selected from, or `scan` itself if that is unknown."""
    if "slices" in scan.attrs or _lacks_rows(scan, whole):
        yield _FEWER_SLICES
    if scan.sizes["view"] < whole.sizes["view"]:
        yield from _shortened_arc(geometry_of(scan), geometry_of(normalised(whole)))


def _lacks_rows(scan: xr.Dataset, whole: xr.Dataset) -> bool:
    """Binning alone drops less than one bin at the end."""
    kept, width = np.sort(scan["row"].values), scan.attrs.get("bin", 1)
    rows = whole.sizes["row"] * whole.attrs.get("bin", 1)
    return bool(("input" in scan.attrs and kept[0] >= width) or (len(kept) + 1) * width <= rows)


def _shortened_arc(kept: Trajectory, whole: Trajectory) -> Iterator[Diagnostic]:
    """A circle needs half a turn and its fan. Any other path may need all of its length."""
    if (orbit := whole.orbit) is None:
        length, needed = _span_deg(kept.angles_deg), _span_deg(whole.angles_deg)
    else:
        length = np.rad2deg(arc_of(kept.angles_deg).length) * (kept.views > 1)
        fan = 2 * abs(orbit.fan_angles()).max()
        complete = 2 * np.pi if is_half_field(orbit) else np.pi + fan
        needed = np.rad2deg(min(complete, arc_of(whole.angles_deg).length))
    if is_short_of(length, needed, kept.views):
        yield short_arc(length, needed, "Select views from all of the scan's arc.")


def _span_deg(angles_deg: Floats) -> float:
    return float(np.ptp(angles_deg) + np.diff(np.sort(angles_deg)).max(initial=0))


def left_out_by_grid(
    scan: xr.Dataset, kept: VoxelGrid, computed_size: int, field_radius: float | None
) -> Iterator[Diagnostic]:
    """The last two are those of the `Tuning`."""
    own = voxel_grid(scan, default_grid(scan))
    if (len(kept.z) + 1) * kept.slice_spacing <= len(own.z) * own.slice_spacing:
        yield _FEWER_SLICES
    if min(kept.shape[1:]) < kept.plane.size:
        yield Diagnostic("region", "cropped", "Only a region of the scan was made.")
    elif kept.plane.width + max(kept.plane.pixel_size, own.plane.pixel_size) <= own.plane.width:
        yield Diagnostic("grid", "cropped", "The grid is narrower than the scan.")
    elif computed_size > kept.plane.size:
        yield Diagnostic("grid", "cropped", "The part reaches past the grid.")
    if field_radius is not None:
        message = (
            "The part is wider than the field. Flaws are sought only within "
            f"{field_radius:.3g} {kept.length_unit} of the axis, where every view sees it."
        )
        yield Diagnostic("field", "cropped", message)

"""Put a user's own centre, pitch or pixel size in place of a scan's."""

from dataclasses import replace

import numpy as np
import xarray as xr

from distct import checks
from distct.calibration.physics.inserts import MainMaterial
from distct.diagnostics import Diagnostic
from distct.errors import InputError
from distct.geometry import Grid
from distct.io.formats.raw import RawScan
from distct.io.store.scan import geometry_of, normalised


def chosen_grid(scan: xr.Dataset, own: Grid, size: int | None, pixel_size: float | None) -> Grid:
    """`own` resized. Where a scan has no pixel size, one below a column's was meant in mm."""
    pixel = own.pixel_size if pixel_size is None else checks.positive("pixel_size", pixel_size)
    if scan.attrs["length_unit"] != "mm" and pixel < min(own.pixel_size, 1):
        doubt = Diagnostic(
            "pixel_size_in_columns",
            "untrusted",
            f"The scan states no pixel size, so a pixel size of {pixel:g} counts detector columns, "
            "not mm.",
            "Give a column's width with --pitch MM (pitch, in a study's input).",
        )
        if size is None and own.width / pixel > checks.MAX_GRID_SIZE:
            raise InputError(str(doubt))
        doubt.report()
    return own.resized(size, pixel_size)


def file_with_overrides(
    raw: RawScan, center: float | None, pitch: float | None, *, search: bool
) -> RawScan:
    """`search` asks for the centre to be found, whatever the files state."""
    geometry, row_pitch = raw.geometry, raw.row_pitch
    if center is not None:
        geometry = replace(geometry.require_turntable(), center=center)
    if pitch is not None:
        geometry = geometry.with_pitch(pitch)
        row_pitch = row_pitch and row_pitch * geometry.ray_spacing / raw.geometry.ray_spacing
    return replace(
        raw,
        geometry=geometry,
        row_pitch=row_pitch,
        center_known=(raw.center_known or center is not None) and not search,
        pitch_known=raw.pitch_known or pitch is not None,
    )


def store_with_pitch(scan: xr.Dataset, pitch: float) -> xr.Dataset:
    """A store describes the detector that it was imported from, whatever its binning."""
    geometry, attrs = dict(scan.attrs["geometry"]), dict(scan.attrs)
    if "pitch" in geometry:
        scale, geometry["pitch"] = pitch / geometry["pitch"], pitch
    else:
        steps = {name: scan[name].values for name in map(str, scan.coords) if "_steps_" in name}
        across = [step for name, step in steps.items() if name.startswith("column")]
        scale = pitch / float(np.median(np.linalg.norm(across, axis=0)))
        scan = scan.assign_coords({name: ("view", scale * step) for name, step in steps.items()})
    if geometry.get("row_pitch"):
        geometry["row_pitch"] *= scale
    if "grid" in attrs:
        attrs["grid"] = {**attrs["grid"], "pixel_size": scale * attrs["grid"]["pixel_size"]}
    if main_mu := attrs.get("findings", {}).get(MainMaterial.key):
        attrs["findings"] = attrs["findings"] | {MainMaterial.key: main_mu / scale}
    spacing = scale * attrs["slice_spacing"]
    return scan.assign_attrs(attrs, geometry=geometry, slice_spacing=spacing, length_unit="mm")


def recentred(scan: xr.Dataset, center: float) -> xr.Dataset:
    geometry_of(normalised(scan)).require_turntable()
    return scan.assign_attrs(geometry={**scan.attrs["geometry"], "center": center})

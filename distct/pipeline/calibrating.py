"""Calibrate a scan that was made from an array, as one from files is when it is opened."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from distct.io.dataset_frames import raw_scan_of
from distct.io.store.scan import geometry_of, normalised
from distct.pipeline.dataset_source import DatasetSource
from distct.pipeline.opening import FileSource
from distct.pipeline.source import SOURCE
from distct.preprocess.steps import Steps

_KEPT = ("input", "length_unit", "grid", "simulation")


def calibrate(scan: xr.Dataset, *, preprocess: Mapping[str, Any] | None = None) -> xr.Dataset:
    """The scan, corrected as `open_scan` corrects a file of line integrals.

    Its attribute `notes` says what was found. A scan in memory gives one in memory.

    Args:
        scan: From `make_scan`. If its geometry has a `center`, that is kept and only checked.
        preprocess: Changes to the steps, such as {"find_shifts": False}.
    """
    scan = normalised(scan)
    geometry, rows = geometry_of(scan), scan["row"].values
    raw = raw_scan_of(scan, geometry)
    raw = replace(raw, center_known=scan.attrs["geometry"].get("center") is not None)
    if not geometry.crosses_slices:
        step = abs(rows[-1] - rows[0]) / (len(rows) - 1) if len(rows) > 1 else 1
        raw = replace(raw, row_pitch=scan.attrs["slice_spacing"] * step * geometry.magnification)
    steps = Steps.chosen(raw.values, preprocess or {})
    fingerprint = DatasetSource(scan).data_digest()
    found = FileSource(raw.frames.path, 1, raw, steps, fingerprint).calibrated_scan()
    del found.attrs["input"], found.encoding[SOURCE]
    found.attrs |= {name: scan.attrs[name] for name in _KEPT if name in scan.attrs}
    if not geometry.crosses_slices:  # The slices stay where they were.
        found = found.assign_coords(row=rows)
        found.attrs |= {name: scan.attrs[name] for name in ("slice_spacing", "center_row")}
    if "truth" in scan:
        found["truth"] = scan["truth"].variable
    is_lazy = not isinstance(scan["sinogram"].data, np.ndarray)
    return found if is_lazy else found.compute(scheduler="threads")

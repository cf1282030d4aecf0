"""Calibrate a scan that was made from an array, as one from files is when it is opened."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distct.io.store.scan import normalised
from distct.pipeline.dataset_source import DatasetSource
from distct.pipeline.opening import FITTED_PHYSICS, LineIntegralSource
from distct.pipeline.source import SOURCE

# A simulated scan has no faults in its files or its geometry.
_PHYSICS_ALONE = dict.fromkeys(
    [
        "number_type",
        "bad_patches",
        "bad_frames",
        "exposure",
        "find_direction",
        "find_angles",
        "find_roll",
        "find_shifts",
        "find_tilt",
        "align",
        "check",
    ],
    False,
)


def calibrate(scan: xr.Dataset, *, preprocess: Mapping[str, Any] | None = None) -> xr.Dataset:
    """The scan, corrected as `open_scan` corrects a file of line integrals.

    Its attribute `notes` says what was found. A scan in memory gives one in memory.

    Args:
        scan: From `make_scan`. If its geometry has a `center`, that is kept and only checked.
        preprocess: Changes to the steps, such as {"find_shifts": False}.
    """
    scan = normalised(scan)
    source = LineIntegralSource(scan, DatasetSource(scan).data_digest(), preprocess or {})
    found = source.calibrated_scan()
    del found.encoding[SOURCE]
    if "truth" in scan:
        found["truth"] = scan["truth"].variable
    is_lazy = not isinstance(scan["sinogram"].data, np.ndarray)
    return found if is_lazy else found.compute(scheduler="threads")


def corrected_for_physics(scan: xr.Dataset) -> xr.Dataset:
    """A simulated scan with its physics fitted and corrected, and its geometry as it is."""
    found = calibrate(scan, preprocess=FITTED_PHYSICS | _PHYSICS_ALONE)
    corrected = scan.assign(sinogram=found["sinogram"].variable)
    return corrected.assign_attrs(findings=found.attrs["findings"])

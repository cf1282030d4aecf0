"""Other tools, called so that they take and give what distct does."""

import os
import tempfile

import numpy as np
import xarray as xr

import distct
from distct.store.scan import acquisition_of

_SVMBIR_MATRICES = tempfile.TemporaryDirectory()


def svmbir_volume(scan: xr.Dataset, grid: distct.Grid, sharpness: float = 0) -> np.ndarray:
    """svmbir caches its matrix, so only the first call for a geometry builds one."""
    import svmbir

    geometry, fan = acquisition_of(scan).geometry, {}
    if geometry.convergence:
        fan = {
            "geometry": "fan-flat",
            "dist_source_detector": geometry.source_to_detector,
            "magnification": geometry.source_to_detector / geometry.source_to_axis,
        }
    volume = svmbir.recon(
        scan["sinogram"].values,
        -np.deg2rad(geometry.angles_deg),  # It turns the other way.
        num_rows=grid.size,
        num_cols=grid.size,
        delta_channel=geometry.pitch,
        delta_pixel=grid.pixel_size,
        center_offset=geometry.axis_column - (geometry.columns - 1) / 2,
        sharpness=sharpness,
        num_threads=len(os.sched_getaffinity(0)),
        svmbir_lib_path=_SVMBIR_MATRICES.name,
        verbose=0,
        **fan,
    )
    return np.rot90(volume, -1 if fan else 1, axes=(1, 2))

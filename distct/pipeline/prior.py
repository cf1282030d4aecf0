"""Line a method's prior image up with the scan's rows, so that each slab reads its own rows."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import Floats, Grid, VoxelGrid
from distct.io.paths import absolute_location
from distct.io.store import access
from distct.methods.prior import Prior


def prior_path(prior: Prior | None) -> list[str]:
    """The store that the prior is read from, if any."""
    return [absolute_location(prior.image)] if prior and isinstance(prior.image, str) else []


def prior_by_row(prior: Prior, voxels: VoxelGrid) -> xr.Variable:
    image = prior.image
    if isinstance(image, str):
        image = access.open_store(absolute_location(image), "volume")["mu"]
    if isinstance(image, xr.DataArray):
        image = _matched(image, voxels.z, voxels.plane)
    values = image if isinstance(image, np.ndarray) else da.asarray(image)
    shape = voxels.shape
    if values.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise InputError(
            f"The prior has shape {values.shape}, but the volume will have {shape}. Give a prior "
            "on the same grid: one slice for all, or one for each."
        )
    return xr.Variable(("row", "y", "x"), np.broadcast_to(values, shape))


def _matched(prior: xr.DataArray, z: Floats, grid: Grid) -> Any:
    if "x" in prior.coords and len(prior["x"]) == grid.size and not np.allclose(prior["x"], grid.x):
        raise InputError("The prior has another pixel size than the volume. Use the same grid.")
    if "z" in prior.indexes and prior.sizes["z"] > 1:
        nearest = prior.sel(z=z, method="nearest")
        is_level = abs(nearest["z"].values - z).max() <= np.median(abs(np.diff(prior["z"]))) / 2
        if prior.sizes["z"] > len(z) and not is_level:
            message = "The prior does not reach all of the volume's z. Its nearest slices stand in."
            report("short_prior", "untrusted", message)
        # With as many slices as the volume but at another z, it is taken slice for slice.
        prior = nearest if is_level or prior.sizes["z"] > len(z) else prior
    return prior.data

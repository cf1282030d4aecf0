"""Line a method's prior image up with the scan's rows, so that each slab reads its own part."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distct.errors import InputError
from distct.geometry import Grid
from distct.methods import PICCS, Method
from distct.paths import locate
from distct.store import access
from distct.store.scan import Acquisition


def split_off_prior(
    method: Method, acquisition: Acquisition, grid: Grid
) -> tuple[Method, xr.Variable | None, str | None]:
    """The method without its prior, the prior by row, and the store that it is read from."""
    if not isinstance(method, PICCS) or method.prior is None:
        return method, None, None
    source, path = method.prior.source, None
    if isinstance(source, str):
        path = locate(source)
        source = access.open_store(path, "volume")["mu"]
    if isinstance(source, xr.DataArray):
        source = _matched(source, acquisition, grid)
    values = source if isinstance(source, np.ndarray) else da.asarray(source)
    shape = (len(acquisition.z), grid.size, grid.size)
    if values.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise InputError(
            f"The prior has shape {values.shape}, but the volume will have {shape}. Give a prior "
            "on the same grid: one slice for all, or one for each."
        )
    by_row = xr.Variable(("row", "y", "x"), np.broadcast_to(values, shape))
    return replace(method, prior=None), by_row, path


def _matched(prior: xr.DataArray, acquisition: Acquisition, grid: Grid) -> Any:
    if "x" in prior.coords and len(prior["x"]) == grid.size and not np.allclose(prior["x"], grid.x):
        raise InputError("The prior has another pixel size than the volume. Use the same grid.")
    if "z" in prior.indexes and prior.sizes["z"] > len(acquisition.z):
        prior = prior.sel(z=acquisition.z, method="nearest")
    return prior.data

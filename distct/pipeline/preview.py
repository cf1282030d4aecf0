"""A first look at a long run: the same scan and settings, with far fewer voxels and views."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import LONG_WAIT_SECONDS, OVERHEAD_SHARE
from distct.errors import DistctError, RunStoppedError
from distct.geometry import Floats, Grid, VoxelGrid
from distct.io.store.preview import read_preview, write_preview
from distct.io.store.scan import binned, geometry_of, voxel_grid
from distct.io.store.shards import Shards
from distct.methods import Auto, Method
from distct.methods.cross_validation import alpha_from_noise
from distct.operators.setup import Setup
from distct.pipeline.source import ScanSource
from distct.pipeline.tuning import COARSE_VIEWS, read_whole
from distct.runtime.events import Previewed
from distct.runtime.plan import SECONDS_PER_BYTE_MOVED, Plan
from distct.runtime.runner import Runner
from distct.view.png import grey_png_url

_SHARE_OF_RUN = 1 / 50
_VIEWS_IF_ANALYTIC, _STEPS = 240, 20
_SECONDS_PER_VOXEL, _VOXELS = 1e-6, (48**3, 160**3)


Reconstruct = Callable[[xr.Dataset, Method, Grid], xr.Dataset]


def offer_preview(
    source: ScanSource,
    voxels: VoxelGrid,
    plan: Plan,
    shards: Shards,
    runner: Runner,
    reconstruct: Reconstruct,
) -> None:
    """Write a preview into the store and tell the listeners, if the plan is long enough."""
    scan = source.scan
    # A scan's files must be preprocessed whole, even for a look.
    reading = scan["sinogram"].nbytes * SECONDS_PER_BYTE_MOVED * bool(source.readers)
    reading /= sum(worker.threads for worker in plan.workers)
    if plan.seconds < max(LONG_WAIT_SECONDS, reading / OVERHEAD_SHARE):
        return
    if (preview := read_preview(shards.files)) is None:
        try:
            preview = _preview(scan, voxels, plan.method, plan.seconds, runner, reconstruct)
        except RunStoppedError:
            raise
        except DistctError:  # If the scan is at fault, its slabs will say why.
            return
        write_preview(shards.files, preview)
    runner.emit(Previewed(shards.path, _pictures(preview)))


def _preview(
    scan: xr.Dataset,
    voxels: VoxelGrid,
    method: Method,
    seconds: float,
    runner: Runner,
    reconstruct: Reconstruct,
) -> NDArray[np.float32]:
    """Coarse voxels that fill the box of `voxels`, for a run of so many seconds."""
    geometry, grid = geometry_of(scan), voxels.plane
    slices, size = len(voxel_grid(scan, grid).z), grid.size
    most = np.clip(_SHARE_OF_RUN * seconds / _SECONDS_PER_VOXEL, *_VOXELS)
    step = next(k for k in range(2, size + 3) if ceil_div(slices, k) * (size // k) ** 2 <= most)
    side = ceil_div(size, step)
    coarse = Grid(side, grid.width / side, grid.slices and ceil_div(grid.slices, step))

    joined = int(np.clip(round(coarse.pixel_size / geometry.ray_spacing), 1, geometry.columns))
    views = COARSE_VIEWS if method.iterates else _VIEWS_IF_ANALYTIC
    row_step = min(joined if grid.slices else step, scan.sizes["row"])
    some = scan[["sinogram"]].isel(
        view=slice(None, None, max(int(geometry.views_per_voxel / views), 1)),
        row=slice(row_step // 2, None, row_step),
    )
    some.attrs = {name: value for name, value in scan.attrs.items() if name != "slices"}
    small = read_whole(binned(some, joined, rows=False), runner)
    if not (geometry := geometry_of(small)).crosses_slices:
        coarse = replace(coarse, slices=None)
    if method.iterates:
        noise = alpha_from_noise(Auto.name, Setup(geometry, coarse), small["sinogram"].values, None)
        method = Auto(alpha=noise.alpha or 0.0, iterations=_STEPS)
    places = {axis: _spread_over(getattr(voxels, axis), step) for axis in "zyx"}
    return reconstruct(small, method, coarse)["mu"].sel(places, method="nearest").values


def _spread_over(centres: Floats, step: int) -> Floats:
    """The centres of voxels that fill the same length, and are up to so many times as long."""
    count, fine = ceil_div(len(centres), step), len(centres)
    return np.interp((np.arange(count) + 0.5) * fine / count - 0.5, range(fine), centres)


def _pictures(preview: NDArray[np.float32]) -> list[str]:
    """Its middle planes. In the side planes z runs up."""
    z, y, x = (size // 2 for size in preview.shape)
    planes = [preview[z], *([preview[::-1, y], preview[::-1, ::-1, x]] if z else [])]
    white = float(np.quantile(preview, 0.999))
    return [grey_png_url(plane, 0, white) for plane in planes]

"""From a scan to a volume."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import xarray as xr

import distct
from distct import methods
from distct.errors import InputError
from distct.geometry import Grid
from distct.io.paths import PathLike
from distct.io.row_reader import readers_in, reading_bytes
from distct.io.store.layout import Layout
from distct.io.store.scan import default_grid, geometry_of, voxel_grid
from distct.io.store.shards import Shards
from distct.io.store.volume import volume_layout
from distct.methods import Method
from distct.methods.registry import require_serves
from distct.operators.tables import Setup
from distct.pipeline.inputs import ScanInput
from distct.pipeline.job import Job
from distct.pipeline.prior import prior_by_row, prior_path
from distct.pipeline.resuming import selection_of
from distct.pipeline.run import run
from distct.pipeline.solving import SlabWork, require_finite
from distct.pipeline.tuning import Tuning, tune
from distct.runtime.choosing import runner_for
from distct.runtime.plan import make_plan
from distct.runtime.rows import Rows
from distct.runtime.runner import Runner, Task, Worker

DEFAULT_METHOD = "auto"
_CARRIED_OVER = ("bin", "preprocess", "notes", "findings", "simulation", "slices")
_FINEST_FOR_LINES = 0.7  # Lines would miss pixels that are narrower than this share of their gap.


def reconstruct(
    scan: xr.Dataset,
    method: str | Method = DEFAULT_METHOD,
    *,
    grid: Grid | None = None,
    model: str | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    client: Any = None,
) -> xr.Dataset:
    """Reconstruct every row of `scan`. In the result, `mu` is (z, y, x).

    Args:
        scan: From `open_scan` or `make_scan`, with any selection of views, rows and columns.
        method: A name from `distct.methods.names()`, or a method with its parameters.
        grid: By default, a pixel for each column of the detector, or a simulated scan's own.
        model: The weights, as in `Projector`. By default "line", or "strip" where the pixels
            are so much finer than the rays that lines would miss some.
        output: A Zarr store for the workers to write, or to go on with, keeping the centre and
            the alpha that it was begun with. Without it the volume is held in memory.
        overwrite: Start afresh if `output` is a distct store.
        client: A Dask client. By default the current one, else threads in this process.
    """
    job = VolumeJob(scan, method, grid=grid, model=model, output=output, overwrite=overwrite)
    return run(job, runner_for(client))


class VolumeJob(Job):
    """The arguments are those of `reconstruct`."""

    kind: ClassVar[str] = "volume"

    def __init__(
        self,
        scan: xr.Dataset | ScanInput,
        method: str | Method,
        *,
        grid: Grid | None = None,
        model: str | None = None,
        output: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        self.method = methods.get(method) if isinstance(method, str) else method
        if not isinstance(self.method, Method):
            raise InputError(f"method must be a name or come from methods.get, not {method!r}.")
        self._bare_method, self._prior = self.method.split_off_prior()
        self._grid, self._model = grid, model
        super().__init__(scan, output, overwrite, prior_path(self._prior))

    def _adopt(self, scan: xr.Dataset) -> None:
        self.scan = scan[[name for name in ("sinogram", "repairs") if name in scan]]
        geometry = geometry_of(self.scan)
        grid = default_grid(self.scan) if self._grid is None else self._grid
        self.setup = Setup(geometry, grid, self._model or "line")
        if self._model is None and grid.pixel_size < _FINEST_FOR_LINES * geometry.ray_spacing:
            self.setup = Setup(geometry, grid, "strip")
        require_serves(self.method, self.setup)
        self.voxels = voxel_grid(self.scan, grid)
        self.slices = self.voxels.slices
        if self._prior is not None:
            self.scan = self.scan.assign(prior=prior_by_row(self._prior, self.voxels))
        if isinstance(self.scan["sinogram"].data, np.ndarray):
            require_finite(self.scan["sinogram"].data)
        self._digests = self.input.digests(self.scan) if self.output.path else {}
        held = self.output.held
        self.tuning = Tuning.from_attrs(held, self.method) if held else Tuning(grid.size)

    def plan(self, workers: Sequence[Worker]) -> Layout:
        setup, method = self.tuning.applied_to(self.setup, self._bare_method)
        height = self.output.held["slab_height"] if self.output.held else None
        self.slab_plan = make_plan(
            setup,
            method,
            self.slices,
            workers,
            reading_bytes=reading_bytes(self.scan),
            height=height,
        )
        self.height, self.title = self.slab_plan.height, f"Slices by {method.name}"
        defects = self.scan["defect"].values.tolist() if "repairs" in self.scan else []
        recorded = method.recorded_iterations(setup)
        layout = volume_layout(self.voxels, recorded, defects, self.height, self._provenance())
        self.output.require_room(layout)
        return layout

    def tune(self, runner: Runner) -> None:
        if not self.output.held:
            # An array on a grid of the user's own choice is taken to show the whole object.
            may_be_truncated = self._grid is None or "input" in self.scan.attrs
            self.plan(runner.workers())
            self.tuning = tune(self.scan, self.slab_plan, runner, may_be_truncated=may_be_truncated)

    def task(self, index: int, shards: Shards | None) -> Task:
        plan, block = self.slab_plan, self.slab_plan.block(index)
        work = SlabWork(plan.setup, plan.method, self.setup.grid.size, plan.height, shards)
        call = functools.partial(
            work.run, index, plan.slices_of(index), block, self.rows[block.rows]
        )
        name = f"{plan.method.name.replace('-', '_')}_slab"
        return Task(name, index, call, plan.recipes, plan.slab_bytes)

    def _rows_to_compare(self) -> Callable[[int], Rows] | None:
        """Files are slow to read by rows, so their digest vouches for them where it can."""
        if readers_in(self.scan) and not self.input.recalled_digest:
            return None
        return lambda index: self.rows[self.slab_plan.block(index).rows]

    def _provenance(self) -> dict[str, Any]:
        attrs, method = self.scan.attrs, self.method.to_dict()
        if self.tuning.choice is not None and self.tuning.choice.alpha is not None:
            method["alpha"] = self.tuning.choice.alpha
        return {
            "distct_version": distct.__version__,
            "input": attrs.get("input", "an array"),
            **self._digests,
            **{name: attrs[name] for name in _CARRIED_OVER if name in attrs},
            "method": method,
            "selection": selection_of(self.scan),
            "geometry": self.setup.geometry.to_dict(),
            "grid": asdict(self.setup.grid),
            "slice_spacing": self.voxels.slice_spacing,
            "model": self.setup.model,
            **self.tuning.to_attrs(),
        }

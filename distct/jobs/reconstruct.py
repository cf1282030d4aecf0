"""From a scan to a volume."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from distct import methods
from distct.cluster.plan import make_plan
from distct.cluster.rows import split_rows
from distct.cluster.runner import Runner, Task, runner_for
from distct.errors import InputError
from distct.geometry import Grid
from distct.jobs import staging
from distct.jobs.deciding import Decisions, decide
from distct.jobs.prior import split_off_prior
from distct.jobs.progress import SILENT, Progress, run_slabs
from distct.jobs.slab_work import SlabWork, require_finite
from distct.jobs.source import sources_in
from distct.methods import Method
from distct.operators.tables import Setup
from distct.store import access
from distct.store.access import PathLike
from distct.store.scan import acquisition_of, default_grid, normalised
from distct.store.slabs import Parts
from distct.store.volume import volume_layout

DEFAULT_METHOD = "auto"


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
        output: A Zarr store for the workers to write. Without it the volume is held in memory.
        overwrite: Replace `output` if it is a distct store.
        client: A Dask client. By default the current one, else threads in this process.
    """
    job = VolumeJob(scan, method, grid=grid, model=model, output=output, overwrite=overwrite)
    return job.run(runner_for(client))


class VolumeJob:
    """Making one checks all that can be checked without a cluster, and touches nothing."""

    def __init__(
        self,
        scan: xr.Dataset,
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
        self.scan = normalised(scan)
        self.scan = self.scan[[name for name in ("sinogram", "repairs") if name in self.scan]]
        self.acquisition = acquisition_of(self.scan)
        geometry = self.acquisition.geometry
        self.setup = Setup(
            geometry, default_grid(self.scan) if grid is None else grid, model or "line"
        )
        if model is None and self.setup.grid.pixel_size < 0.7 * geometry.ray_spacing:
            self.setup = Setup(geometry, self.setup.grid, "strip")
        self.method.check(self.setup)
        # Arrays on a grid of the user's choice are taken to be the whole story.
        self._may_be_cut_off = grid is None or "input" in scan.attrs
        self.slab_method, prior, prior_path = split_off_prior(
            self.method, self.acquisition, self.setup.grid
        )
        if prior is not None:
            self.scan = self.scan.assign(prior=prior)
        self.output = None if output is None else access.locate(output)
        if self.output is not None:
            inputs = [scan.attrs.get("input"), scan.encoding.get("source"), prior_path]
            inputs += [
                file for source in sources_in(scan).values() for file in source.raw.frames.files[:1]
            ]
            access.check_target(self.output, overwrite=overwrite, inputs=inputs)
        if isinstance(self.scan["sinogram"].data, np.ndarray):
            require_finite(self.scan["sinogram"].data)

    def run(self, runner: Runner, progress: Progress = SILENT) -> xr.Dataset:
        with staging.transposed(self.scan, self.output, runner, progress) as scan:
            return self._run(scan, self.decide(scan, runner, progress), runner, progress)

    def decide(self, scan: xr.Dataset, runner: Runner, progress: Progress) -> Decisions:
        cut_off = self._may_be_cut_off
        return decide(scan, self.setup, self.slab_method, runner, progress, may_be_cut_off=cut_off)

    def _run(
        self, scan: xr.Dataset, decisions: Decisions, runner: Runner, progress: Progress
    ) -> xr.Dataset:
        grid = self.setup.grid
        setup, method = decisions.applied_to(self.setup, self.slab_method)
        plan = make_plan(setup, method, scan.sizes["row"], runner.workers())
        defects = scan["defect"].values.tolist() if "repairs" in scan else []
        layout = volume_layout(
            self.acquisition,
            grid,
            method.checkpoints(setup),
            defects,
            plan.height,
            self._provenance(decisions),
        )
        volume = layout.in_memory() if self.output is None else xr.Dataset()
        if self.output is not None:
            access.clear(self.output)
            layout.create(self.output)

        work = SlabWork(setup, method, grid.size, plan.height, self.output)
        name, recipes = f"{method.name.replace('-', '_')}_slab", method.recipes(setup)
        tasks = (
            Task(name, index, functools.partial(work.run, rows, index), recipes)
            for index, rows in enumerate(split_rows(scan, plan.height))
        )

        def collect(slices: slice, parts: Parts) -> None:
            for variable, values in parts.items():
                volume[variable].data[slices] = values

        run_slabs(
            runner, tasks, plan.slices, plan.height, progress, f"Slices by {method.name}", collect
        )
        return volume if self.output is None else access.open_store(self.output)

    def _provenance(self, decisions: Decisions) -> dict[str, Any]:
        grid, attrs, method = self.setup.grid, self.scan.attrs, self.method.to_dict()
        if decisions.choice is not None and decisions.choice.alpha is not None:
            method["alpha"] = decisions.choice.alpha
        return {
            "input": attrs.get("input", "an array"),
            **{
                name: attrs[name]
                for name in ("preprocess", "bin", "notes", "simulation")
                if name in attrs
            },
            "geometry": self.setup.geometry.to_dict(),
            "grid": {"size": grid.size, "pixel_size": grid.pixel_size},
            "model": self.setup.model,
            "method": method,
            **decisions.to_attrs(),
        }

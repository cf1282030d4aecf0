"""From a scan to a volume."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from distct import methods
from distct.cluster.plan import Plan, make_plan
from distct.cluster.rows import Rows, split_rows
from distct.cluster.runner import Runner, Task, ThreadRunner, runner_for
from distct.errors import InputError
from distct.geometry import CircularBeam, Grid
from distct.jobs import staging
from distct.jobs.prior import split_off_prior
from distct.jobs.progress import SILENT, Progress, run_slabs
from distct.jobs.slab_work import SlabWork, require_finite
from distct.jobs.source import Source, sources_in
from distct.methods import Method
from distct.operators.tables import Setup
from distct.preprocess.extent import grid_holding_object
from distct.store import access
from distct.store.access import PathLike
from distct.store.scan import acquisition_of, normalised
from distct.store.slabs import Parts
from distct.store.volume import volume_layout

DEFAULT_METHOD = "sbir"
SAMPLE_ROWS = 8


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
        grid: By default, a pixel for each column of the detector.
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
        self.acquisition = acquisition_of(self.scan)
        geometry = self.acquisition.geometry
        self.setup = Setup(
            geometry, geometry.default_grid() if grid is None else grid, model or "line"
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

    def plan(self, runner: Runner) -> Plan:
        return make_plan(self.setup, self.slab_method, self.scan.sizes["row"], runner.workers())

    def run(self, runner: Runner, progress: Progress = SILENT) -> xr.Dataset:
        self.plan(runner)
        with self._transposed(runner, progress) as swaps:
            return self._run(runner, progress, swaps)

    @contextlib.contextmanager
    def _transposed(self, runner: Runner, progress: Progress) -> Iterator[dict[Any, Source]]:
        """Copies of the scan's files from which rows come cheaply, where that pays."""
        rows = range(int(self.scan["row"].min()), int(self.scan["row"].max()) + 1)
        sources = {k: s for k, s in sources_in(self.scan).items() if staging.pays(s, rows)}
        with contextlib.ExitStack() as stack:
            if self.output is not None:
                scratch = access.scratch_beside(self.output)
            elif sources and isinstance(runner, ThreadRunner):
                scratch = stack.enter_context(tempfile.TemporaryDirectory())
            else:  # No folder is known that all the workers see.
                sources = {}
            yield {
                key: stack.enter_context(staging.staged(source, rows, scratch, runner, progress))
                for key, source in list(sources.items())[:1]
            }

    def _run(self, runner: Runner, progress: Progress, swaps: dict[Any, Source]) -> xr.Dataset:
        grid, method = self.setup.grid, self.slab_method
        setup = self._holding_object(runner, progress, swaps)
        plan = make_plan(setup, method, self.scan.sizes["row"], runner.workers())
        defects = self.scan["defect"].values.tolist() if "repairs" in self.scan else []
        layout = volume_layout(
            self.acquisition,
            grid,
            method.checkpoints(setup),
            defects,
            plan.height,
            self._provenance(setup),
        )
        volume = layout.in_memory() if self.output is None else xr.Dataset()
        if self.output is not None:
            access.clear(self.output)
            layout.create(self.output)

        work, recipes = (
            SlabWork(setup, method, grid.size, plan.height, self.output),
            method.recipes(setup),
        )
        name = f"{method.name.replace('-', '_')}_slab"
        tasks = (
            Task(name, index, functools.partial(work.run, rows, index), recipes)
            for index, rows in enumerate(split_rows(self.scan, plan.height, swaps))
        )

        def collect(slices: slice, parts: Parts) -> None:
            for variable, values in parts.items():
                volume[variable].data[slices] = values

        run_slabs(
            runner, tasks, plan.slices, plan.height, progress, f"Slices by {method.name}", collect
        )
        return volume if self.output is None else access.open_store(self.output)

    def _holding_object(
        self, runner: Runner, progress: Progress, swaps: dict[Any, Source]
    ) -> Setup:
        """The setup to compute on. A method that fits the data needs room for the object."""
        setup = self.setup
        if (
            not self.slab_method.recipes(setup)
            or "prior" in self.scan
            or not isinstance(setup.geometry, CircularBeam)
        ):
            return setup
        sample = next(split_rows(spread_rows(self.scan), SAMPLE_ROWS, swaps))
        look = functools.partial(
            _grid_holding_object, sample, setup.geometry, setup.grid, self._may_be_cut_off
        )
        grid = runner.call(Task("measure_object", 0, look))
        if grid != setup.grid:
            progress.say(
                f"The object reaches past the grid. Computing on {grid.size} pixels a side and "
                f"keeping the middle {setup.grid.size}."
            )
        return replace(setup, grid=grid)

    def _provenance(self, computed_on: Setup) -> dict[str, Any]:
        grid, attrs = self.setup.grid, self.scan.attrs
        return {
            "input": attrs.get("input", "an array"),
            **{name: attrs[name] for name in ("preprocess", "bin", "notes") if name in attrs},
            "geometry": self.setup.geometry.to_dict(),
            "grid": {"size": grid.size, "pixel_size": grid.pixel_size},
            "computed_size": computed_on.grid.size,
            "model": self.setup.model,
            "method": self.method.to_dict(),
        }


def spread_rows(scan: xr.Dataset) -> xr.Dataset:
    """A few rows from all over the scan."""
    count = min(SAMPLE_ROWS, scan.sizes["row"])
    return scan[["sinogram"]].isel(
        row=((np.arange(count) + 0.5) * scan.sizes["row"] / count).astype(int)
    )


def _grid_holding_object(
    sample: Rows, geometry: CircularBeam, grid: Grid, may_be_cut_off: bool, _: object
) -> Grid:
    sinograms = np.nan_to_num(sample.load()["sinogram"])
    return grid_holding_object(sinograms, geometry, grid, may_be_cut_off=may_be_cut_off)

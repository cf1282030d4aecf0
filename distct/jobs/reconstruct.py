"""From a scan to a volume."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

import distct
from distct import methods
from distct.checks import in_units
from distct.cluster.memory import machine_memory
from distct.cluster.plan import Plan, make_plan
from distct.cluster.rows import Rows, RowSplitter
from distct.cluster.runner import Runner, Task, Worker, runner_for
from distct.errors import InputError
from distct.geometry import Grid
from distct.jobs import resuming, staging
from distct.jobs.deciding import Decisions, decide
from distct.jobs.prior import split_off_prior
from distct.jobs.progress import SILENT, Progress, followed, require_all
from distct.jobs.resuming import claimed
from distct.jobs.slab_work import SlabWork, require_finite
from distct.jobs.source import inputs_of, reading_bytes, sources_in
from distct.methods import Method
from distct.methods.registry import require_serves
from distct.operators.tables import Setup
from distct.paths import PathLike, locate
from distct.store import access
from distct.store.layout import Layout
from distct.store.scan import acquisition_of, default_grid, normalised
from distct.store.slabs import Parts, Slabs
from distct.store.volume import volume_layout

DEFAULT_METHOD = "auto"
_CARRIED_OVER = ("bin", "preprocess", "notes", "findings", "simulation", "slices")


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
        output: A Zarr store for the workers to write, or to go on with. Without it the volume
            is held in memory.
        overwrite: Start afresh if `output` is a distct store.
        client: A Dask client. By default the current one, else threads in this process.
    """
    job = VolumeJob(scan, method, grid=grid, model=model, output=output, overwrite=overwrite)
    runner = runner_for(client)
    with claimed(job.output, job.remote_inputs, runner):
        return job.run(runner)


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
        require_serves(self.method, self.setup)
        # Arrays on a grid of the user's choice are taken to be the whole story.
        self._may_be_cut_off = grid is None or "input" in scan.attrs
        self.slab_method, prior, prior_path = split_off_prior(
            self.method, self.acquisition, self.setup.grid
        )
        if prior is not None:
            self.scan = self.scan.assign(prior=prior)
        in_memory = isinstance(self.scan["sinogram"].data, np.ndarray)
        if in_memory:
            require_finite(self.scan["sinogram"].data)
        inputs = [*inputs_of(scan), *filter(None, [prior_path])]
        self.remote_inputs = [] if in_memory else inputs
        self.output = None if output is None else locate(output)
        self.held = self.output and access.check_target(
            self.output, "volume", overwrite=overwrite, inputs=inputs
        )
        self.decisions = Decisions.from_attrs(self.held, self.method) if self.held else None
        if self.output and self.held and self.decisions:
            resuming.require_same(self.output, self.held, self._provenance(self.decisions))

    def plan(self, workers: Sequence[Worker]) -> tuple[Plan, Layout]:
        """With what has been decided so far. A job that can't fit is refused."""
        decisions = self.decisions or Decisions(self.setup.grid.size)
        setup, method = decisions.applied_to(self.setup, self.slab_method)
        plan = make_plan(
            setup,
            method,
            self.acquisition.slices,
            workers,
            reading_bytes=reading_bytes(self.scan),
            height=self.held["slab_height"] if self.held else None,
        )
        layout = volume_layout(
            self.acquisition,
            self.setup.grid,
            method.checkpoints(setup),
            self.scan["defect"].values.tolist() if "repairs" in self.scan else [],
            plan.height,
            self._provenance(decisions) if self.output else {},
        )
        if self.output is not None:
            access.require_space(self.output, layout.nbytes)
        elif layout.nbytes > machine_memory():
            raise InputError(
                f"The volume takes {in_units(layout.nbytes)}, more than this machine's memory. "
                "Give an output store."
            )
        return plan, layout

    def decide(self, scan: xr.Dataset, runner: Runner, progress: Progress) -> Decisions:
        plan = self.plan(runner.workers())[0]
        return decide(scan, plan, runner, progress, may_be_cut_off=self._may_be_cut_off)

    def run(self, runner: Runner, progress: Progress = SILENT) -> xr.Dataset:
        """The output must be `claimed`."""
        slabs, left = self._earlier_work(self.plan(runner.workers())[0], runner, progress)
        with staging.transposed(
            self.scan, self.output, runner, progress, wanted=left != []
        ) as scan:
            self.decisions = self.decisions or self.decide(scan, runner, progress)
            plan, layout = self.plan(runner.workers())
            if self.output is None:
                volume = layout.in_memory().assign_attrs(self._provenance(self.decisions))
                for index, parts in self._computed(scan, plan, None, None, runner, progress):
                    for name, values in parts.items():
                        volume[name].data[index * plan.height :][: len(values)] = values
                return volume
            slabs = slabs or resuming.begin(self.output, layout)
            list(self._computed(scan, plan, slabs, left, runner, progress))
        return access.open_store(self.output)

    def _earlier_work(
        self, plan: Plan, runner: Runner, progress: Progress
    ) -> tuple[Slabs | None, list[int] | None]:
        """The store that an earlier run began, and the slabs that it left."""
        if not (self.output and self.held and access.is_laid_out(self.output)):
            return None, None
        slabs, rows = Slabs.of(self.output), RowSplitter(self.scan)

        def source_of(index: int) -> Rows:
            return rows[plan.block(index).rows]

        # Files are known by their fingerprint, and are slow to read by rows.
        found = resuming.states(
            slabs, runner, progress, None if sources_in(self.scan) else source_of
        )
        return slabs, resuming.unfinished(slabs, found, progress)

    def _computed(
        self,
        scan: xr.Dataset,
        plan: Plan,
        slabs: Slabs | None,
        left: Sequence[int] | None,
        runner: Runner,
        progress: Progress,
    ) -> Iterator[tuple[int, Parts]]:
        """Each slab as it ends. One that fails does not stop the others."""
        left = range(plan.slabs) if left is None else left
        work = SlabWork(plan.setup, plan.method, self.setup.grid.size, plan.height, slabs)
        name, recipes = plan.method.name, plan.method.recipes(plan.setup)
        task_name, rows, failures = f"{name.replace('-', '_')}_slab", RowSplitter(scan), {}

        def task(index: int) -> Task:
            kept, block = plan.slices_of(index), plan.block(index)
            run = functools.partial(work.run, index, kept, block, rows[block.rows])
            return Task(task_name, index, run, recipes, plan.slab_bytes)

        tasks, done = map(task, left), plan.slabs - len(left)
        steps = {index: len(plan.slices_of(index)) for index in left}
        for one in followed(runner, tasks, steps, progress, f"Slices by {name}", self.output, done):
            if one.error is not None:
                failures[one.index] = one.error
            else:
                yield one.index, one.value
        require_all(failures, plan.height, len(plan.slices))

    @functools.cached_property
    def _input_digest(self) -> dict[str, str]:
        return {"input_digest": resuming.data_digest(self.scan)} if self.output else {}

    def _provenance(self, decisions: Decisions) -> dict[str, Any]:
        grid, attrs, method = self.setup.grid, self.scan.attrs, self.method.to_dict()
        if decisions.choice is not None and decisions.choice.alpha is not None:
            method["alpha"] = decisions.choice.alpha
        return {
            "distct_version": distct.__version__,
            "input": attrs.get("input", "an array"),
            **self._input_digest,
            **{name: attrs[name] for name in _CARRIED_OVER if name in attrs},
            "method": method,
            "selection": resuming.selection_of(self.scan),
            "geometry": self.setup.geometry.to_dict(),
            "grid": {"size": grid.size, "pixel_size": grid.pixel_size},
            "slice_spacing": self.acquisition.slice_spacing,
            "model": self.setup.model,
            **decisions.to_attrs(),
        }

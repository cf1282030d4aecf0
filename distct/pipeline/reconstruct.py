"""From a scan to a volume."""

import contextlib
import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from distct.caching import cached_property
from distct.compat.methods import has_overlapping_slabs, heeds_mask, method_as_begun
from distct.constants import LONG_WAIT_SECONDS
from distct.diagnostics import Diagnostic, to_attrs
from distct.errors import InputError, warn
from distct.geometry import Grid
from distct.geometry.region import RegionLike, region_of
from distct.io.paths import PathLike
from distct.io.store.layout import Layout
from distct.io.store.scan import MASK, default_grid, geometry_of, voxel_grid
from distct.io.store.shards import Shards
from distct.io.store.volume import volume_layout
from distct.methods import Method
from distct.methods.registry import method_from, require_serves
from distct.operators.setup import Setup
from distct.pipeline.coarse_look import CoarseLook
from distct.pipeline.deblurring import deblurred
from distct.pipeline.executing import execute
from distct.pipeline.job import Job
from distct.pipeline.omissions import left_out_by_grid
from distct.pipeline.preview import offer_preview
from distct.pipeline.prior import prior_by_row, prior_path
from distct.pipeline.resuming import InputChecksum, selection_of
from distct.pipeline.run import run
from distct.pipeline.solving import BoxSolver, input_checksum, require_finite
from distct.pipeline.source import ScanSource
from distct.pipeline.tuning import Tuning, tune
from distct.runtime.choosing import runner_for
from distct.runtime.plan import Plan, Workload
from distct.runtime.planner import make_plan
from distct.runtime.rows import RowSplitter
from distct.runtime.runner import Outcome, Runner, Task, Worker
from distct.version import __version__

DEFAULT_METHOD = "auto"
_CARRIED_OVER = ("bin", "preprocess", "findings", "simulation", "slices")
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
    region: RegionLike | None = None,
) -> xr.Dataset:
    """Reconstruct every row of `scan`. In the result, `mu` is (z, y, x).

    Args:
        scan: From `open_scan` or `make_scan`, with any selection of views, rows and columns.
        method: A name from `distct.methods.names()`, or a method with its parameters.
        grid: By default, a pixel for each column of the detector, or a simulated scan's own.
            A circle gets a slice for each row, and other cones the slices that their views see.
        model: The weights, as in `Projector`. By default "line", or "strip" where the pixels
            are so much finer than the rays that lines would miss some.
        output: A Zarr store for the workers to write, or to go on with, keeping the centre and
            the alpha that it was begun with. Without it the volume is held in memory.
        overwrite: Start afresh if `output` is a distct store.
        client: A Dask client. By default the current one, else threads in this process.
        region: Keep only this box: the (least, greatest) x, y and z, where None is an open end.
    """
    job = VolumeJob(
        scan, method, grid=grid, model=model, output=output, overwrite=overwrite, region=region
    )
    with runner_for(client).holding() as runner:
        return run(job, runner)


class VolumeJob(Job):
    """The arguments are those of `reconstruct`."""

    kind: ClassVar[str] = "volume"

    def __init__(
        self,
        scan: xr.Dataset | ScanSource,
        method: str | Method,
        *,
        grid: Grid | None = None,
        model: str | None = None,
        output: PathLike | None = None,
        overwrite: bool = False,
        region: RegionLike | None = None,
    ) -> None:
        self.method = method_from(method)
        self._bare_method, self._prior = self.method.split_off_prior()
        self._grid, self._model = grid, model
        self._workload: Workload | None = None
        self._region = None if region is None else region_of(region)
        super().__init__(scan, output, overwrite, prior_path(self._prior))

    def _adopt(self, scan: xr.Dataset) -> None:
        self.scan = scan[[name for name in ("sinogram", "repairs", MASK) if name in scan]]
        if MASK in self.scan and not self.scan[MASK].values.any():
            self.scan = self.scan.drop_vars(MASK)
        geometry = geometry_of(self.scan)
        grid = default_grid(self.scan) if self._grid is None else self._grid
        is_fine = (
            isinstance(grid, Grid) and grid.pixel_size < _FINEST_FOR_LINES * geometry.ray_spacing
        )
        self.setup = Setup(geometry, grid, self._model or ("strip" if is_fine else "line"))
        if not geometry.slices_follow_rows(grid):  # A row's repairs then belong to no one slice.
            self.scan = self.scan.drop_vars(["repairs", "defect"], errors="ignore")
        require_serves(self.method, self.setup)
        self.voxels = voxel_grid(self.scan, grid)
        if self.method.joins_stacks:
            self.setup = replace(self.setup, joined_at=self.voxels.slice_spacing)
        if self._prior is not None:
            self.scan = self.scan.assign(prior=prior_by_row(self._prior, self.voxels))
        if self._region is not None:
            self.voxels = self.voxels.cropped_to(self._region)
        self.slices = self.voxels.slices
        if isinstance(self.scan["sinogram"].data, np.ndarray):
            require_finite(self.scan["sinogram"].data)
        self._digests = self.source.digests() if self.output.path else {}
        held = self.output.held
        self.tuning = Tuning.from_attrs(held, self.method) if held else Tuning(grid.size)

    @property
    def _is_partitioned(self) -> bool:
        return self.setup.joins_slices and not has_overlapping_slabs(self.output.held)

    def tuned(self) -> tuple[Setup, Method]:
        """The setup and the method to compute with."""
        setup, method = self.tuning.applied_to(self.setup, self._bare_method)
        return setup, method_as_begun(method, self.output.held)

    def work_plan(self, workers: Sequence[Worker]) -> Plan:
        return self._plan_of(*self.tuned(), workers)

    def _plan_of(self, setup: Setup, method: Method, workers: Sequence[Worker]) -> Plan:
        held = self.output.held
        return make_plan(
            setup,
            method,
            self.slices,
            workers,
            height=held["slab_height"] if held else None,
            # Deblurring a chunk of rows takes the chunks on either side too.
            reading_bytes=self.source.reading_bytes * (3 if setup.deblurred else 1),
            streams=self._is_partitioned,
            is_masked=MASK in self.scan and heeds_mask(method, held),
            workload=self._workload,
        )

    def plan(self, workers: Sequence[Worker]) -> Layout:
        self._plan = self.work_plan(workers)
        self.height, self.title = self._plan.height, f"Slices by {self._plan.method.name}"
        self.output.require_room(layout := self._layout(self._plan))
        return layout

    def describe(self, workers: Sequence[Worker]) -> str:
        """What the job will take. Room can be made later, so a lack of it is only warned of."""
        layout, (setup, method) = self._layout(self.work_plan(workers)), self.tuned()
        with contextlib.suppress(InputError):  # If the scan is at fault, its slabs will say why.
            look = CoarseLook.of(self.source)
            if not self.output.held and self._prior is None:
                setup, method = look.likely_tuned(setup, method)
            if _repays_look(self._plan_of(setup, method, workers)):
                self._workload = look.workload(setup)
        plan = self._plan_of(setup, method, workers)
        for diagnostic in self.diagnostics:
            diagnostic.report()
        try:
            self.output.require_room(layout)
        except InputError as shortage:
            warn(str(shortage))
        return plan.describe(layout.nbytes)

    def _layout(self, plan: Plan) -> Layout:
        defects = self.scan["defect"].values.tolist() if "repairs" in self.scan else []
        recorded = plan.method.recorded_iterations(plan.setup)
        return volume_layout(self.voxels, recorded, defects, plan.height, self._provenance())

    def tune(self, runner: Runner, *, is_measured: bool = False) -> None:
        """An array on a grid of the user's own choice shows the whole object, unless measured."""
        if not self.output.held:
            truncated = is_measured or self._grid is None or "input" in self.scan.attrs
            (setup, method), has_prior = self.tuned(), self._prior is not None
            self.tuning = tune(
                self.source, setup, method, runner, may_be_truncated=truncated, has_prior=has_prior
            )
        if _repays_look(plan := self.work_plan(runner.workers())):
            with contextlib.suppress(InputError):
                find = functools.partial(CoarseLook.of(self.source).workload, plan.setup)
                self._workload = runner.call(Task("coarse_look", 0, find))

    def seconds_for(self, slabs: list[int]) -> float | None:
        plan = self._plan
        return plan.seconds_to_write if plan.ranks else plan.seconds * len(slabs) / plan.slabs

    @cached_property
    def rows(self) -> RowSplitter:
        return RowSplitter(deblurred(self.scan, self.tuning.deblurred))

    def preview(self, shards: Shards, runner: Runner) -> None:
        def solve_small(scan: xr.Dataset, method: Method, grid: Grid) -> xr.Dataset:
            return run(VolumeJob(scan, method, grid=grid), runner.without_listeners())

        offer_preview(self.source, self.voxels, self._plan, shards, runner, solve_small)

    def solve(self, left: list[int], shards: Shards | None, runner: Runner) -> Iterable[Outcome]:
        for diagnostic in self.tuning.diagnostics:
            diagnostic.report()
        solver = BoxSolver(self._plan, self.voxels, shards)
        return execute(solver, self.rows, left, runner, self.work_plan)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        cropped = left_out_by_grid(
            self.scan, self.voxels, self.tuning.computed_size, self.tuning.field_radius
        )
        return [*super().diagnostics, *cropped, *self.tuning.diagnostics]

    def _input_checksum(self) -> InputChecksum | None:
        """Files are slow to read by rows, so their digest vouches for them where it can."""
        if self.source.readers and not self.source.recalled_digest and self._prior is None:
            return None
        return functools.partial(input_checksum, self._plan, self.rows)

    def _provenance(self) -> dict[str, Any]:
        attrs, method = self.scan.attrs, self.method.to_dict()
        if self.tuning.choice is not None and self.tuning.choice.alpha is not None:
            method["alpha"] = self.tuning.choice.alpha
        return {
            "distct_version": __version__,
            "input": attrs.get("input", "an array"),
            **self._digests,
            **{name: attrs[name] for name in _CARRIED_OVER if name in attrs},
            **to_attrs(self.diagnostics),
            "method": method,
            "selection": selection_of(self.scan),
            "geometry": self.setup.geometry.to_dict(),
            "grid": self.setup.grid.to_dict(),
            **({"region": self._region} if self._region else {}),
            "slice_spacing": self.voxels.slice_spacing,
            "model": self.setup.model,
            **self.tuning.to_attrs(),
            "method_revision": 3,
            **({"partitioned": True} if self._is_partitioned else {}),
        }


def _repays_look(plan: Plan) -> bool:
    is_cone = bool(plan.ranks) and plan.setup.geometry.crosses_slices
    return is_cone and plan.seconds > LONG_WAIT_SECONDS

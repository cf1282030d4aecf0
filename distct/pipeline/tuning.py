"""What is decided once for a whole volume, from a few of its rows: the grid, alpha, its limits."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.arithmetic import ceil_div, slab_range
from distct.calibration.coarse import CoarseScan, coarsening
from distct.calibration.geometry.central_sinograms import FAINT_ROW
from distct.calibration.geometry.extent import field_radius, grid_holding_object
from distct.calibration.geometry.laminography_extent import setup_holding_object
from distct.calibration.physics.inserts import MainMaterial
from distct.diagnostics import Diagnostic
from distct.errors import InputError
from distct.identity import CHOICE, TUNING
from distct.io.store.scan import binned, geometry_of
from distct.methods.base import Choice, Method, Trials
from distct.methods.cross_validation import alpha_from_noise
from distct.operators.cache import Cache, CacheSpecs
from distct.operators.packed import width_for
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.operators.wiener import noise_gain
from distct.pipeline.deblurring import blurs_to_undo, deblurred, is_quiet
from distct.pipeline.detectability import detectability
from distct.pipeline.solving import require_finite
from distct.pipeline.source import ScanSource
from distct.runtime.events import Note
from distct.runtime.planner import make_plan
from distct.runtime.rows import Rows, RowSplitter
from distct.runtime.runner import Runner, Task
from distct.runtime.stages import cause_of
from distct.sampling import stratified_sample

_SAMPLE_ROWS, _TRIAL_WIDTH = 4, 16  # Four rows under eight alphas make two tasks of 16 lanes.
_BLOCK_ROWS, _MOST_BLOCKS = 16, 32  # At most these rows are read to see where the object is.
COARSE_VIEWS = 36  # So many views see each voxel of a coarse volume, at most.
_CENTRAL_SHARE = 8  # Of a cone's rows, the one in so many nearest the midplane pass as fans.


@dataclass(frozen=True)
class Tuning:
    """What depends on the grid and the selection as well as on the scan, unlike a calibration.

    Attributes:
        computed_size: The side of the grid that holds the object.
        choice: What the method chose, if it had a choice.
        spare_slices: As in `Setup`, for a laminography.
        deblurred: The blur that is undone in the readings.
        main_mu: As in `Setup`.
        resolution, smallest_flaw: As in `Detectability`. Earlier releases stated neither.
        field_radius: If the object runs off the detector, how far from the axis it is seen whole.
    """

    computed_size: int
    choice: Choice | None = None
    spare_slices: int | None = None
    deblurred: float = 0.0
    main_mu: float | None = None
    resolution: float | None = None
    smallest_flaw: float | None = None
    field_radius: float | None = None

    def applied_to(self, setup: Setup, method: Method) -> tuple[Setup, Method]:
        method = method if self.choice is None else method.with_choice(self.choice)
        grid = replace(setup.grid, size=self.computed_size)
        setup = replace(setup, deblurred=self.deblurred, main_mu=self.main_mu)
        return replace(setup, grid=grid, spare_slices=self.spare_slices or 0), method

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [] if self.choice is None else self.choice.diagnostics

    def to_attrs(self) -> dict[str, Any]:
        return TUNING.stored(self) | ({"choice": CHOICE.stored(self.choice)} if self.choice else {})

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any], method: Method) -> Self:
        chosen = method.undecided and "choice" in attrs
        choice = Choice(**CHOICE.arguments(attrs["choice"])) if chosen else None
        stored = {one.name: attrs[one.name] for one in fields(cls) if one.name in attrs}
        return replace(cls(**stored), choice=choice)


def tune(
    source: ScanSource,
    setup: Setup,
    method: Method,
    runner: Runner,
    *,
    may_be_truncated: bool,
    has_prior: bool,
) -> Tuning:
    """A prior image fixes the grid, and leaves nothing to choose."""
    # Any rows show whether the object fits. Alpha needs rows that are typical of it.
    blocks = _SAMPLE_ROWS if method.alpha_setting is None else _MOST_BLOCKS
    rows = _typical_rows(source, setup, runner, blocks)
    sample = _sample(source.scan, rows, runner)
    tuning = Tuning(setup.grid.size)
    if method.iterates and not has_prior:
        tuning = _decided(source, setup, method, runner, rows, sample, may_be_truncated)
    limits = detectability(*tuning.applied_to(setup, method), source.scan, sample)
    orbit = None if setup.geometry.is_laminography else setup.geometry.midplane.orbit
    if may_be_truncated and orbit and (radius := field_radius(sample.swapaxes(0, 1), orbit)):
        tuning = replace(tuning, field_radius=float(f"{radius:.4g}"))
    return replace(tuning, **limits._asdict())


def _decided(
    source: ScanSource,
    setup: Setup,
    method: Method,
    runner: Runner,
    rows: NDArray[np.intp],
    sample: NDArray[np.float32],
    may_be_truncated: bool,
) -> Tuning:
    """What an iterative method needs decided. `sample` holds those `rows`."""
    geometry, roomy, choice = setup.geometry, setup, None
    main_mu = source.scan.attrs.get("findings", {}).get(MainMaterial.key)
    has_fans = geometry.orbit is not None or not geometry.crosses_slices
    coarse = functools.cache(lambda: _coarse(source.scan[["sinogram"]], setup, runner))
    if geometry.is_laminography:
        roomy = setup_holding_object(coarse(), setup)
    elif orbit := geometry.midplane.orbit:
        grid = grid_holding_object(
            sample.swapaxes(0, 1),
            orbit,
            setup.grid,
            may_be_truncated=may_be_truncated,
            widest_outline=method.widest_outline(replace(setup, main_mu=main_mu)),
        )
        roomy = replace(setup, grid=grid)

    blurs = blurs_to_undo(source.scan, setup)
    # A method that can undo a blur allows for inserts too, even if there is no blur.
    heeds_physics = (blurs or main_mu) and method.undoes_blur(setup, sample)
    roomy = replace(roomy, main_mu=main_mu if heeds_physics else None)
    for blur in blurs if heeds_physics else ():
        if is_quiet(sharp := _sample(deblurred(source.scan, blur), rows, runner)):
            roomy = replace(roomy, deblurred=blur)
            # Alpha scales with the readings, and is stated for the blurred ones.
            sample = sharp / np.float32(noise_gain(blur))
            break

    if method.undecided:
        if has_fans:
            tried, trials = _trials(roomy, method, runner)
            choice = method.choose(tried, sample, trials)
        else:
            check = functools.partial(_held_out_error, coarse(), roomy)
            choice = alpha_from_noise(
                method.name, roomy, sample, runner.call(Task("check", 0, check))
            )
        runner.emit(Note(choice.reason))
        if not method.with_choice(choice).iterates:
            roomy = setup
    if roomy.grid != setup.grid:
        computed, kept = roomy.grid.size, setup.grid.size
        sizes = f"Computing on {computed} pixels a side and keeping the middle {kept}."
        runner.emit(Note(f"The object reaches past the grid. {sizes}"))
    return Tuning(
        roomy.grid.size, choice, roomy.spare_slices or None, roomy.deblurred, roomy.main_mu
    )


def _coarse(scan: xr.Dataset, setup: Setup, runner: Runner) -> CoarseScan:
    geometry, grid = setup.geometry, setup.grid
    rays_per_pixel = grid.pixel_size / geometry.ray_spacing
    sizes = (round(n * rays_per_pixel) for n in (grid.size, geometry.slice_axis(grid).number))
    view_step, step = math.ceil(geometry.views_per_voxel / COARSE_VIEWS), coarsening(*sizes)
    small = binned(scan.isel(view=slice(None, None, view_step)), min(step, geometry.columns))
    return CoarseScan(geometry_of(small), read_whole(small, runner)["sinogram"].values)


def read_whole(scan: xr.Dataset, runner: Runner) -> xr.Dataset:
    """A small scan's sinogram in memory. Rows that the workers can't read are 0."""
    total = scan.sizes["row"]
    blocks = [slab_range(k, _BLOCK_ROWS, total) for k in range(ceil_div(total, _BLOCK_ROWS))]
    sinogram = np.zeros(scan["sinogram"].shape, np.float32)
    for rows, values in _looked_at(RowSplitter(scan), blocks, runner, _by_row).items():
        sinogram[:, rows] = values.swapaxes(0, 1)
    return scan.copy(data={"sinogram": sinogram})


def _held_out_error(coarse: CoarseScan, setup: Setup, _: object) -> float | None:
    slices = setup.grid.slices and setup.grid.slices + 2 * setup.spare_slices
    grid = replace(setup.grid, slices=slices).resized(None, coarse.geometry.ray_spacing)
    return replace(coarse, grid=grid).held_out_error()


def _trials(setup: Setup, method: Method, runner: Runner) -> tuple[Setup, Trials]:
    plan = make_plan(setup.midplane, method, range(_TRIAL_WIDTH), runner.workers())

    def run(works: Sequence[Callable[[ThreadPool, Cache], Any]], specs: CacheSpecs) -> list[Any]:
        threads = replace(plan, slices=range(len(works) * plan.height)).threads_per_box
        calls = enumerate(functools.partial(work, ThreadPool(threads)) for work in works)
        return runner.call_all(Task("try_alphas", *call, specs, plan.box_bytes()) for call in calls)

    return plan.setup, Trials(run, width_for(len(plan.slices_of(0))))


def _typical_rows(
    source: ScanSource, setup: Setup, runner: Runner, most_blocks: int
) -> NDArray[np.intp]:
    """A few rows that are spread over those that hold the object."""
    rows, total = np.zeros(1, int), source.scan.sizes["row"]
    if total > 1:
        indices = stratified_sample(np.arange(ceil_div(total, _BLOCK_ROWS)), most_blocks)
        blocks = [slab_range(index, _BLOCK_ROWS, total) for index in indices]
        found = _looked_at(RowSplitter(source.rough_scan()), blocks, runner, _signal)
        rows, signal = np.concatenate(list(found)), np.concatenate(list(found.values()))
        rows = rows[signal >= FAINT_ROW * signal.max()]
        rows = setup.geometry.most_central(rows, max(len(rows) // _CENTRAL_SHARE, _SAMPLE_ROWS))
        rows = stratified_sample(rows, _SAMPLE_ROWS)
    return rows


def _sample(scan: xr.Dataset, rows: NDArray[np.intp], runner: Runner) -> NDArray[np.float32]:
    """Those rows, as (row, view, column)."""
    splitter, singles = RowSplitter(scan[["sinogram"]]), [range(row, row + 1) for row in rows]
    return np.concatenate(list(_looked_at(splitter, singles, runner, _by_row).values()))


def _looked_at(
    rows: RowSplitter, ranges: list[range], runner: Runner, look: Callable[[Rows, object], Any]
) -> dict[range, Any]:
    """Rows that can't be read are left out. Their own slabs will say why."""
    tasks = (Task("sample_rows", k, functools.partial(look, rows[r])) for k, r in enumerate(ranges))
    outcomes = sorted(runner.run(tasks), key=lambda outcome: outcome.index)
    found = {ranges[one.index]: one.value for one in outcomes if one.error is None}
    if not found:
        raise InputError(f"The scan's rows can't be read. {cause_of(outcomes[0].error)}")
    return found


def _by_row(rows: Rows, _: object) -> NDArray[np.float32]:
    require_finite(sinogram := rows.load()["sinogram"])
    return sinogram.swapaxes(0, 1)


def _signal(rows: Rows, _: object) -> NDArray[np.float64]:
    by_row = rows.load()["sinogram"].swapaxes(0, 1)
    norms = [np.linalg.norm(row.astype(np.float64)) for row in by_row]
    return np.nan_to_num(norms, posinf=0)

"""What a worker does for a study: reconstruct some configurations, measure them, and store them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import kernels
from distct.geometry import Block, Floats, Trajectory
from distct.inspection.planting import Voids
from distct.io.store import study
from distct.io.store.scan import make_scan
from distct.io.store.shards import Shards
from distct.methods.problem import Problem, Solution, Step
from distct.operators.cache import Cache, CacheSpecs
from distct.operators.factory import make_operator
from distct.operators.matrix import MatrixSpec
from distct.operators.packed import unpack_slices
from distct.pipeline.calibrating import corrected_for_physics
from distct.pipeline.deblurring import deblurred
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.snapshots import snapshot_of
from distct.pipeline.solving import middle_of, problem_from
from distct.runtime.events import Snapshot
from distct.runtime.plan import Plan
from distct.runtime.runner import InlineRunner
from distct.simulate.detector import readings_of
from distct.simulate.physics import Stack
from distct.study import metrics
from distct.study.inputs import MeasurementsSpec
from distct.study.sweep import Configuration

Results = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class AlphaGroup:
    """Configurations that differ in `alpha` alone, and so share slabs; or just one."""

    configurations: dict[int, Configuration]  # by their index in the store
    measurements: MeasurementsSpec
    input_index: int
    history: bool
    shards: Shards
    plan: Plan

    def cache_specs(self) -> CacheSpecs:
        return (self.measurements, *self.plan.cache_specs)

    def run(self, cache: Cache) -> Snapshot:
        sinogram, held_out = cache(self.measurements)
        first, voids = next(iter(self.configurations.values())), None
        given, noise, study_input = self.plan.setup, first.noise, self.measurements.study_input
        reference = study.read_for_subject(self.shards.path, "reference", self.input_index)
        others = study_input.geometries(first.scanner)[1]
        if "found_share" in self.shards.arrays:
            voids = Voids(study.read_for_subject(self.shards.path, "planted", self.input_index))
            volume = study_input.as_volume(reference)
            sinogram = voids.taken_from(sinogram, given.geometry, volume, study_input.blur)
            if others is not None:
                held_out = voids.taken_from(held_out, others, volume, study_input.blur)
        if noise is not None:
            sinogram = readings_of(sinogram, first.physics, noise)
        scan = make_scan(sinogram, given.geometry).assign_attrs(study_input.calibrated)
        if not first.physics.is_ideal:
            scan = corrected_for_physics(scan)
            sinogram = scan["sinogram"].values
        if not given.geometry.crosses_slices:
            z = study_input.voxels.z
            scan = scan.assign_coords(row=z).assign_attrs(center_row=0, slice_spacing=1)
        job = VolumeJob(scan, first.method, grid=given.grid, model=given.model)

        clock = kernels.clock.CLOCK
        cache, start = clock.paused()(cache), clock.now()
        job.tune(InlineRunner(cache), is_measured=noise is None)
        setup, method = job.tuned()
        tried = [one.method for one in self.configurations.values()]
        settings = [one.alpha_setting for one in (tried if len(tried) > 1 else [method])]
        alphas = np.array(settings, np.float64)  # None becomes NaN.
        truth = reference[len(reference) // 2] if self.history else None
        plan = replace(self.plan, setup=setup, method=method)
        solver = _AlphaSweepSolver(plan, len(reference), given.grid.size, cache, truth)
        readings = deblurred(job.scan, setup.deblurred).compute(scheduler="synchronous")
        volumes, results = solver.solve(readings, alphas)
        seconds = (clock.now() - start) / len(alphas)

        errors = {"residual": solver.errors(setup.geometry, volumes, sinogram)}
        if others is not None:
            errors["unseen_error"] = solver.errors(others, volumes, held_out)
        for k, index in enumerate(self.configurations):
            image = volumes[k][solver.kept]
            numbers = {"seconds": seconds, "alpha_used": alphas[k]}
            numbers |= {name: values[k] for name, values in errors.items()}
            numbers |= metrics.compare(image, reference)
            for name, value in numbers.items():
                results[k][name][0] = value
            if voids is not None:
                shares, unplanted = voids.found_in(study_input.as_volume(image))
                results[k] |= {"found_share": shares[None], "other_flaws": np.array([unplanted])}
            study.write_error(self.shards.files, index, "")
            self.shards.write(index, {"mu": image[None], **results[k]})
        return snapshot_of(image[len(image) // 2], results[-1]["residual_history"][0])


class _AlphaSweepSolver:
    """Solves the scan's `rows` under several alphas, and keeps the margins to predict views with.

    Attributes:
        middle_truth: What the middle slice is compared with as it forms, if it is to be.
        kept: The box of a solved volume that is the configuration's image.
    """

    def __init__(
        self, plan: Plan, slices: int, size: int, cache: Cache, middle_truth: Stack | None
    ) -> None:
        self.plan, self.setup, self.method, self.cache = plan, plan.setup, plan.method, cache
        self.rows = range(self.setup.geometry.rows_for(slices))
        crossed = self.setup.geometry.slices_crossed(self.setup.grid, self.rows)
        spare, self.middle = self.setup.spare_slices, slices // 2
        self.slices = range(min(crossed.start, -spare), max(crossed.stop, slices + spare))
        self.middle_truth, middle = middle_truth, middle_of(self.setup.grid.size, size)
        self.kept = slice(-self.slices.start, slices - self.slices.start), middle, middle

    def solve(self, scan: xr.Dataset, alphas: Floats) -> tuple[Stack, list[Results]]:
        """The scan is repeated along its rows, once for each alpha, and solved slab by slab."""
        results, solved = [study.blank_results() for _ in alphas], []
        repeated = range(len(alphas) * len(self.rows))
        is_cone = self.setup.geometry.crosses_slices  # It is solved whole, under one alpha.
        height = len(self.rows) if is_cone else self.plan.height
        for first in repeated[::height]:
            which, rows = np.divmod(lanes := repeated[first:][:height], len(self.rows))
            block = Block(self.slices if is_cone else lanes, lanes)
            arrays = {str(name): one.values for name, one in scan.isel(row=rows).items()}
            problem = problem_from(arrays, make_operator(self.setup, block, self.cache))
            problem = replace(problem, alphas=np.resize(alphas[which], problem.width))
            watched = {int(k): results[which[k]] for k in np.flatnonzero(rows == self.middle)}
            watched = {block.slices.index(self.middle): results[0]} if is_cone else watched
            image = self._solve_watching(problem, watched).image
            solved.append(unpack_slices(image, range(len(block.slices))))
        return np.concatenate(solved).reshape(len(alphas), -1, *solved[0].shape[1:]), results

    def errors(self, geometry: Trajectory, volumes: Stack, measured: Stack) -> list[float]:
        """|A x - y| / |y| for each volume."""
        # One projection does not repay storing a matrix, and no plan has room for it.
        setup = replace(self.setup, geometry=geometry)
        if MatrixSpec(setup) not in self.plan.cache_specs:
            setup = replace(setup, stored=False)
        operator = make_operator(setup, Block(self.slices, self.rows), self.cache)
        predicted = operator.project(volumes.reshape(-1, *volumes.shape[2:]))
        return [metrics.distance(one, measured) for one in np.split(predicted, len(volumes), 1)]

    def _solve_watching(self, problem: Problem, watched: dict[int, Results]) -> Solution:
        """Fill in the histories of the slices at those indices."""
        truth = self.middle_truth
        recorded = self.method.recorded_iterations(self.setup)
        slots = {int(index): slot for slot, index in enumerate(_history_indices(len(recorded)))}

        @kernels.clock.CLOCK.paused()
        def watch(index: int, step: Step) -> None:
            if truth is None or index not in slots:
                return
            for k, results in watched.items():
                found = unpack_slices(step.image, range(k, k + 1))[0][self.kept[1:]]
                for name, value in metrics.compare(found, truth).items():
                    results[f"{name}_history"][0, slots[index]] = value

        solution = self.method.solve(replace(problem, watch=watch))
        for k, results in watched.items():
            lane = k % problem.width
            results["iterations_run"][0] = solution.iterations[lane]
            results["iteration_history"][0, : len(slots)] = recorded[list(slots)]
            results["residual_history"][0, : len(slots)] = solution.residuals[list(slots), lane]
            stopped = np.isnan(results["residual_history"])
            for name in study.HISTORIES:
                results[name][stopped] = np.nan
        return solution


def _history_indices(count: int) -> NDArray[np.int64]:
    """Which of `count` checkpoints to keep: all the early ones, and ever fewer of the later."""
    if count <= study.CHECKPOINTS:
        return np.arange(count)
    steps = np.linspace(0, 1, study.CHECKPOINTS) ** 3 * (count - study.CHECKPOINTS)
    return np.arange(study.CHECKPOINTS) + steps.round().astype(np.int64)

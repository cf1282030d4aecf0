"""What a worker does for a study: reconstruct some configurations, measure them, and store them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.cluster.plan import Plan
from distct.cluster.runner import InlineRunner
from distct.geometry import Beam, Block, ConeBeam
from distct.jobs.progress import SILENT, Glimpse
from distct.jobs.reconstruct import VolumeJob
from distct.jobs.slab_work import problem_of
from distct.jobs.subjects import MeasurementsRecipe
from distct.methods.base import Method, Problem, Solution
from distct.operators import cone, slab
from distct.operators.matrix import MatrixRecipe
from distct.operators.projector import project
from distct.operators.tables import Fetch, Recipe, Setup
from distct.simulate.scanning import Stack, with_noise
from distct.store import study
from distct.store.scan import make_scan
from distct.store.slabs import Slabs
from distct.study import metrics
from distct.study.sweep import Configuration

Results = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Batch:
    """Configurations that differ in `alpha` alone, and so share slabs; or just one."""

    configurations: dict[int, Configuration]  # by their place in the store
    measurements: MeasurementsRecipe
    subject_index: int
    history: bool
    slabs: Slabs
    plan: Plan

    @property
    def first(self) -> Configuration:
        return next(iter(self.configurations.values()))

    def recipes(self) -> tuple[Recipe[Any], ...]:
        return (self.measurements, *self.first.method.recipes(self.plan.setup))

    def run(self, fetch: Fetch) -> Glimpse:
        sinogram, unseen = fetch(self.measurements)
        given, noise = self.plan.setup, self.first.noise
        if noise is not None:
            sinogram = with_noise(sinogram, range(sinogram.shape[1]), noise)
        scan = make_scan(sinogram, given.geometry)
        if noise is None:
            scan.attrs["input"] = self.first.input
        job = VolumeJob(scan, self.first.method, grid=given.grid, model=given.model)

        clock = kernels.clock.CLOCK
        fetch, start = clock.paused()(fetch), clock.now()
        setup, method = job.decide(job.scan, InlineRunner(fetch), SILENT).applied_to(
            given, job.slab_method
        )
        alphas = [getattr(one.method, "alpha", np.nan) for one in self.configurations.values()]
        alphas = alphas if len(alphas) > 1 else [getattr(method, "alpha", np.nan)]
        margin, rows = (setup.grid.size - given.grid.size) // 2, range(sinogram.shape[1])
        block, middle = Block(rows, rows), slice(margin, margin + given.grid.size)
        if isinstance(setup.geometry, ConeBeam):
            block = Block(setup.geometry.crossed(setup.grid, rows), rows)
        kept = (slice(-block.slices.start, len(rows) - block.slices.start), middle, middle)
        reference = study.read_reference(self.slabs.path, self.subject_index)
        truth = reference[len(rows) // 2] if self.history else None
        solver = _Solver(setup, method, block, fetch, truth, middle, self.plan.width)
        prior = job.scan["prior"].compute(scheduler="synchronous") if "prior" in job.scan else None
        volumes, results = solver.solve(sinogram, alphas, None if prior is None else prior.values)
        seconds = (clock.now() - start) / len(alphas)

        others = self.measurements.subject.geometries(self.first.scanner)[1]
        errors = {"residual": solver.errors(setup.geometry, volumes, sinogram)}
        if others is not None:
            errors["unseen_error"] = solver.errors(others, volumes, unseen)
        for k, index in enumerate(self.configurations):
            image = volumes[k][kept]
            numbers = {"seconds": seconds, "alpha_used": alphas[k]}
            numbers |= {name: values[k] for name, values in errors.items()}
            numbers |= metrics.compare(image, reference)
            for name, value in numbers.items():
                results[k][name][0] = value
            study.write_error(self.slabs.files, index, "")
            self.slabs.write(index, {"mu": image[None], **results[k]})
        return Glimpse.of(image[len(image) // 2], results[-1]["residual_history"][0])


@dataclass
class _Solver:
    setup: Setup
    method: Method
    block: Block
    fetch: Fetch
    middle_truth: NDArray[np.float32] | None  # to follow the middle slice's metrics by
    kept: slice
    width: int

    def solve(
        self, sinogram: Stack, alphas: list[float], prior: Stack | None
    ) -> tuple[NDArray[np.float32], list[Results]]:
        """A lane for each slice under each weight. Histories follow the middle slice."""
        slices, size = len(self.block.slices), self.setup.grid.size
        middle = len(self.block.rows) // 2 - self.block.slices.start
        results = [study.blank_results() for _ in alphas]
        if isinstance(self.setup.geometry, ConeBeam):
            problem = problem_of(self.setup, self.block, sinogram, None, self.fetch)
            image = self._followed(problem, {middle: results[0]}).image
            return cone.unpack_slices(image, range(slices))[None], results

        volumes = np.empty((len(alphas) * slices, size, size), np.float32)
        for first in range(0, len(volumes), self.width):
            stop = min(first + self.width, len(volumes))
            which, rows = np.divmod(np.arange(first, stop), slices)
            own_prior = None if prior is None else prior[rows]
            problem = problem_of(self.setup, self.block, sinogram[:, rows], own_prior, self.fetch)
            problem = replace(problem, alphas=np.resize(np.take(alphas, which), problem.width))
            followed = {int(k): results[which[k]] for k in np.flatnonzero(rows == middle)}
            slab.unpack(self._followed(problem, followed).image, volumes[first:stop])
        return volumes.reshape(len(alphas), slices, size, size), results

    def errors(self, geometry: Beam, volumes: NDArray[np.float32], measured: Stack) -> list[float]:
        """|A x - y| / |y| for each volume."""
        setup, slices = (
            replace(self.setup, geometry=geometry),
            volumes.reshape(-1, *volumes.shape[2:]),
        )
        if isinstance(geometry, ConeBeam):
            predicted = cone.project(setup, self.block, slices)
        else:
            # One projection does not repay storing a matrix, and no plan has room for it.
            at_hand = MatrixRecipe(setup) in self.method.recipes(self.setup)
            recipe = MatrixRecipe(setup if at_hand else replace(setup, stored=False))
            predicted = project(self.fetch(recipe), slices)
        return [
            metrics.distance(one, measured) for one in np.split(predicted, len(volumes), axis=1)
        ]

    def _followed(self, problem: Problem, places: dict[int, Results]) -> Solution:
        truth = self.middle_truth
        checkpoints = self.method.checkpoints(self.setup)
        slots = {int(index): slot for slot, index in enumerate(_thinned(len(checkpoints)))}

        @kernels.clock.CLOCK.paused()
        def watch(index: int, image: slab.Slab) -> None:
            if truth is None or index not in slots:
                return
            groups = image.reshape(-1, *image.shape[-3:])[:, self.kept, self.kept]
            for place, results in places.items():
                found = metrics.compare(
                    groups[place // problem.width, ..., place % problem.width], truth
                )
                for name, value in found.items():
                    results[f"{name}_history"][0, slots[index]] = value

        solution = self.method.solve(replace(problem, watch=watch))
        for place, results in places.items():
            lane = place % problem.width
            results["iterations_run"][0] = solution.iterations[lane]
            results["iteration_history"][0, : len(slots)] = checkpoints[list(slots)]
            results["residual_history"][0, : len(slots)] = solution.residuals[list(slots), lane]
            stopped = np.isnan(results["residual_history"])
            for name in study.HISTORIES:
                results[name][stopped] = np.nan
        return solution


def _thinned(count: int) -> NDArray[np.int64]:
    """Which of `count` checkpoints to keep: all the early ones, and ever fewer of the later."""
    if count <= study.CHECKPOINTS:
        return np.arange(count)
    steps = np.linspace(0, 1, study.CHECKPOINTS) ** 3 * (count - study.CHECKPOINTS)
    return np.arange(study.CHECKPOINTS) + steps.round().astype(np.int64)

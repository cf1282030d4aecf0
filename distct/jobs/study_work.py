"""What a worker does for a study: reconstruct some configurations, measure them, and store them."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.cluster.plan import Plan
from distct.cluster.runner import InlineRunner
from distct.geometry import Beam
from distct.jobs.progress import SILENT, Glimpse
from distct.jobs.reconstruct import VolumeJob
from distct.jobs.subjects import MeasurementsRecipe
from distct.methods.base import Method, Problem, Solution
from distct.operators import slab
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
        for recipe in self.recipes():
            fetch(recipe)

        start = time.perf_counter()
        setup, method = job.decide(job.scan, InlineRunner(fetch), SILENT).applied_to(
            given, job.slab_method
        )
        alphas = [getattr(one.method, "alpha", np.nan) for one in self.configurations.values()]
        alphas = alphas if len(alphas) > 1 else [getattr(method, "alpha", np.nan)]
        margin = (setup.grid.size - given.grid.size) // 2
        kept = slice(margin, margin + given.grid.size)
        reference = study.read_reference(self.slabs.path, self.subject_index)
        middle = reference[len(reference) // 2]
        solver = _Solver(setup, method, fetch, middle, kept, self.history, self.plan.width)
        prior = job.scan["prior"].compute(scheduler="synchronous") if "prior" in job.scan else None
        volumes, results = solver.solve(sinogram, alphas, None if prior is None else prior.values)
        seconds = (time.perf_counter() - start - solver.watching) / len(alphas)

        others = self.measurements.subject.geometries(self.first.scanner)[1]
        errors = {"residual": _errors(setup, setup.geometry, volumes, sinogram, fetch)}
        if others is not None:
            errors["unseen_error"] = _errors(setup, others, volumes, unseen, fetch)
        for k, index in enumerate(self.configurations):
            image = volumes[k][:, kept, kept]
            numbers = {"seconds": seconds, "alpha_used": alphas[k]}
            numbers |= {name: values[k] for name, values in errors.items()}
            numbers |= metrics.compare(image, reference)
            for name, value in numbers.items():
                results[k][name][0] = value
            study.write_error(self.slabs.path, index, "")
            self.slabs.write(index, {"mu": image[None], **results[k]})
        return Glimpse.of(image[len(image) // 2], results[-1]["residual_history"][0])


def _errors(
    setup: Setup, geometry: Beam, volumes: NDArray[np.float32], measured: Stack, fetch: Fetch
) -> list[float]:
    """|A x - y| / |y| for each volume."""
    matrix = fetch(MatrixRecipe(replace(setup, geometry=geometry)))
    predicted = project(matrix, volumes.reshape(-1, *volumes.shape[2:]))
    return [metrics.distance(one, measured) for one in np.split(predicted, len(volumes), axis=1)]


@dataclass
class _Solver:
    setup: Setup
    method: Method
    fetch: Fetch
    middle_truth: NDArray[np.float32]
    kept: slice
    history: bool
    width: int
    watching: float = 0.0  # seconds spent on the histories

    def solve(
        self, sinogram: Stack, alphas: list[float], prior: Stack | None
    ) -> tuple[NDArray[np.float32], list[Results]]:
        """A lane for each slice under each weight. Histories follow the middle slice."""
        slices, size = sinogram.shape[1], self.setup.grid.size
        volumes = np.empty((len(alphas) * slices, size, size), np.float32)
        results = [study.blank_results() for _ in alphas]
        for first in range(0, len(volumes), self.width):
            stop = min(first + self.width, len(volumes))
            which, rows = np.divmod(np.arange(first, stop), slices)
            lanes = slab.pack(sinogram.swapaxes(0, 1)[rows])
            problem = Problem(
                self.setup,
                lanes,
                self.fetch,
                prior=None if prior is None else slab.pack(np.nan_to_num(prior[rows])),
                alphas=np.resize(np.take(alphas, which), lanes.shape[-1]),
            )
            followed = {int(k): results[which[k]] for k in np.flatnonzero(rows == slices // 2)}
            slab.unpack(self._followed(problem, followed).image, volumes[first:stop])
        return volumes.reshape(len(alphas), slices, size, size), results

    def _followed(self, problem: Problem, lanes: dict[int, Results]) -> Solution:
        checkpoints = self.method.checkpoints(self.setup)
        slots = {int(index): slot for slot, index in enumerate(_thinned(len(checkpoints)))}

        def watch(index: int, image: slab.Slab) -> None:
            start = time.perf_counter()
            for lane, results in lanes.items() if index in slots else ():
                found = metrics.compare(image[self.kept, self.kept, lane], self.middle_truth)
                for name, value in found.items():
                    results[f"{name}_history"][0, slots[index]] = value
            self.watching += time.perf_counter() - start

        solution = self.method.solve(replace(problem, watch=watch if self.history else None))
        for lane, results in lanes.items():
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

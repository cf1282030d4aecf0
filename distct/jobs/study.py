"""From a study file to one dataset of all its configurations."""

import functools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from distct.cluster.plan import make_plan
from distct.cluster.runner import Runner, Task, Worker, runner_for
from distct.errors import InputError, warn
from distct.geometry import ConeBeam, Grid
from distct.jobs import resuming
from distct.jobs.progress import SILENT, Progress, cause_of, followed
from distct.jobs.study_work import Batch
from distct.jobs.subjects import Subject, measurements_recipe, subject_of
from distct.operators.slab import WIDTHS
from distct.operators.tables import Fetch
from distct.paths import PathLike, at, locate
from distct.store import access, study
from distct.store.layout import Layout
from distct.store.slabs import DAMAGE, Slabs, State
from distct.study.sweep import Configuration, read_sweep

MAX_VOXELS = 2**27  # in one configuration, which one task holds


def run_study(
    path: PathLike, output: PathLike, *, overwrite: bool = False, client: Any = None
) -> xr.Dataset:
    """Run every configuration of a study file that `output` does not hold yet.

    One that fails gets its cause in the variable `error`, and a warning is given.

    Args:
        path: The study file.
        output: The Zarr store to make or to add to.
        overwrite: Start afresh, if `output` is a distct store.
        client: A Dask client. By default the current one, else threads in this process.
    """
    job = StudyJob(path, output, overwrite=overwrite)
    runner = runner_for(client)
    with resuming.claimed(job.output, job.inputs, runner):
        results = job.run(runner)
    if job.failures:
        warn(job.failure_message())
    return results


class StudyJob:
    """Making one checks the whole file, and touches nothing."""

    def __init__(self, path: PathLike, output: PathLike, *, overwrite: bool = False) -> None:
        self.path, self.output = at(locate(path)), locate(output)
        sweep = read_sweep(self.path)
        self.history, self.failures = sweep.history, dict[int, str]()
        cube = any(scanner.beam == "cone" for scanner in sweep.scanners)
        self.subjects = {
            k: subject_of(table, self.path.parent, cube=cube) for k, table in sweep.inputs.items()
        }
        self.grid, self.slices = _shared_grid(self.subjects)
        self.configurations = sweep.configurations({k: s.views for k, s in self.subjects.items()})
        self._measurements = {
            key: measurements_recipe(self.subjects[key[0]], *key[1:])
            for key in dict.fromkeys((c.input, c.scanner, c.model) for c in self.configurations)
        }
        self.inputs = [path for subject in self.subjects.values() for path in subject.inputs]
        inputs = [str(self.path), *self.inputs]
        self.fresh = not access.check_target(
            self.output, "study", overwrite=overwrite, inputs=inputs
        )
        self._layout()

    def _layout(self) -> Layout:
        """What the store holds keeps its place, and anything new comes after it."""
        held = {} if self.fresh else access.checked_header(self.output)
        inputs = {entry.pop("name"): entry for entry in held.get("inputs", [])}
        for name, subject in self.subjects.items():
            if inputs.setdefault(name, subject.identity) != subject.identity:
                raise InputError(
                    f"The input {name!r} has changed since {self.output} was made from it. Give it "
                    "another name, choose another output, or start afresh with --overwrite."
                )
        if held and (Grid(**held["grid"]), held["slices"]) != (self.grid, self.slices):
            raise InputError(f"{self.output} has another grid. Choose another output.")
        keys = dict.fromkeys(
            [*held.get("configurations", []), *(c.key for c in self.configurations)]
        )
        return study.study_layout(
            [json.loads(key) for key in keys], inputs, self.slices, self.grid, str(self.path)
        )

    def run(self, runner: Runner, progress: Progress = SILENT) -> xr.Dataset:
        layout = self._layout()
        access.require_space(self.output, layout.nbytes)
        if self.fresh or not access.is_laid_out(self.output):
            resuming.begin(self.output, layout)
        else:
            study.grow(self.output, layout)
        subjects = [entry["name"] for entry in layout.attrs["inputs"]]
        runner.call_all(
            Task("reference", k, functools.partial(_make_reference, self.output, k, subject))
            for name, subject in self.subjects.items()
            if not _has_reference(self.output, k := subjects.index(name))
        )
        slabs = Slabs.of(self.output)
        missing = self._missing(layout, slabs, runner, progress)
        batches = list(self._batches(missing, subjects, slabs, runner.workers()))
        tasks = (
            Task("configuration", k, batch.run, batch.recipes(), batch.plan.slab_bytes)
            for k, batch in enumerate(batches)
        )
        steps = {k: len(batch.configurations) for k, batch in enumerate(batches)}
        for outcome in followed(runner, tasks, steps, progress, "Configurations", self.output):
            if outcome.error is not None:
                self._fail(batches[outcome.index].configurations, outcome.error)
        return access.open_store(self.output)

    def _fail(self, indices: Iterable[int], error: BaseException) -> None:
        for index in indices:
            self.failures[index] = cause_of(error)
            study.write_error(self.output, index, self.failures[index])

    def _missing(
        self, layout: Layout, slabs: Slabs, runner: Runner, progress: Progress
    ) -> dict[int, Configuration]:
        places = {key: index for index, key in enumerate(layout.attrs["configurations"])}
        wanted = {places[one.key]: one for one in self.configurations}
        found = resuming.states(slabs, runner, progress, among=wanted)
        if self.history:
            whole = [index for index, state in found.items() if state is State.WHOLE]
            found |= dict.fromkeys(study.unwatched(self.output, whole), State.MISSING)
        return {index: wanted[index] for index in resuming.unfinished(slabs, found, progress)}

    def _batches(
        self,
        missing: dict[int, Configuration],
        subjects: list[str],
        slabs: Slabs,
        workers: Sequence[Worker],
    ) -> Iterator[Batch]:
        groups: dict[object, list[int]] = {}
        for index, one in missing.items():
            geometry = self._measurements[one.input, one.scanner, one.model].setup.geometry
            sweepable = isinstance(getattr(one.method, "alpha", None), float)
            sweepable &= not isinstance(geometry, ConeBeam)  # Its lanes are taken by z.
            but_alpha = replace(one, method=replace(one.method, alpha=0)) if sweepable else index  # type: ignore[call-arg]
            groups.setdefault(but_alpha, []).append(index)
        smallest = Worker(1, min(worker.memory for worker in workers))
        step = max(WIDTHS[-1] // self.slices, 1)
        for indices in groups.values():
            one = missing[indices[0]]
            measurements = self._measurements[one.input, one.scanner, one.model]
            lanes = self.slices * min(len(indices), step)
            try:
                plan = make_plan(measurements.setup, one.method, range(lanes), [smallest])
            except InputError as error:
                self._fail(indices, error)
                continue
            for first in range(0, len(indices), step):
                together = {index: missing[index] for index in indices[first : first + step]}
                subject = subjects.index(one.input)
                yield Batch(together, measurements, subject, self.history, slabs, plan)

    def failure_message(self) -> str:
        first = min(self.failures)
        return (
            f"{len(self.failures)} of {len(self.configurations)} configurations failed; the "
            f"store's variable `error` has each cause. The first, number {first}: "
            f"{self.failures[first]}"
        )


def _shared_grid(subjects: dict[str, Subject]) -> tuple[Grid, int]:
    def described(name: str) -> str:
        one = subjects[name]
        return f"{name} has {one.slices} x {one.grid.size}² of {one.grid.pixel_size:g} mm"

    (first, model), *others = subjects.items()
    for name, other in others:
        alike = (other.slices, other.grid.size) == (model.slices, model.grid.size)
        if not alike or not np.isclose(other.grid.pixel_size, model.grid.pixel_size, rtol=1e-4):
            raise InputError(
                f"The inputs of a study must share a grid, but {described(first)} and "
                f"{described(name)}. Set size, pixel_size, and slices or rows alike."
            )
    if model.slices * model.grid.size**2 > MAX_VOXELS:
        raise InputError(
            f"{described(first)}, and a study takes up to {MAX_VOXELS:,} voxels. Pick a few rows, "
            'as in rows = "500:504", or bin the scan.'
        )
    return model.grid, model.slices


def _has_reference(output: str, index: int) -> bool:
    try:
        return bool(np.isfinite(study.read_reference(output, index)).all())
    except DAMAGE:
        return False


def _make_reference(output: str, index: int, subject: Subject, fetch: Fetch) -> None:
    study.write_reference(output, index, subject.reference(fetch))

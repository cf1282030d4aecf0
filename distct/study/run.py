"""From a study file to one dataset of all its configurations."""

import copy
import functools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from distct.checks import counted
from distct.errors import InputError, warn
from distct.geometry import Grid
from distct.identity import PLANTING
from distct.inspection.planting import BYTES_PER_VOXEL
from distct.io.paths import PathLike, absolute_location, as_path
from distct.io.store import study
from distct.io.store.layout import Layout
from distct.io.store.shards import Shards, SlabState, finished_slabs
from distct.operators.packed import WIDTHS
from distct.pipeline import resuming
from distct.pipeline.output import StoreOutput
from distct.runtime.choosing import runner_for
from distct.runtime.memory import PROCESS_BYTES, room_for_work
from distct.runtime.plan import Plan, summary
from distct.runtime.planner import make_plan
from distct.runtime.runner import Runner, Task, Worker
from distct.runtime.stages import as_stage, cause_of
from distct.study.inputs import (
    StudyInput,
    has_reference,
    input_of,
    make_reference,
    measurements_spec,
)
from distct.study.sweep import Configuration, read_sweep
from distct.study.work import AlphaGroup

MAX_VOXELS = 2**27  # in one configuration, which one task holds

# Measured peaks while an image is compared with the reference: of a voxel, and of a slice's pixel.
_METRICS_BYTES_PER_VOXEL, _METRICS_BYTES_PER_PIXEL = 36, 40
# Measured on one core of a Zen 4: comparing and storing a configuration, and scanning a phantom.
_SECONDS_PER_CONFIGURATION, _SECONDS_PER_VOXEL, _SECONDS_PER_READING = 0.1, 2e-7, 5e-7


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
    with runner_for(client).holding() as runner:
        results = job.run(runner)
    if job.failures:
        warn(job.failure_message())
    return results


class StudyJob:
    """Making one checks the whole file, and touches nothing."""

    def __init__(self, path: PathLike, output: PathLike, *, overwrite: bool = False) -> None:
        self.path = as_path(absolute_location(path))
        sweep = read_sweep(self.path)
        self.history, self.failures = sweep.history, dict[int, str]()
        self.planting = sweep.planting
        cube = any(scanner.scans_cubes for scanner in sweep.scanners)
        self.inputs = {
            k: input_of(table, self.path.parent, cube=cube) for k, table in sweep.inputs.items()
        }
        self.grid, self.slices = _shared_grid(self.inputs)
        self.configurations = sweep.configurations({k: s.views for k, s in self.inputs.items()})
        self._measurements = {
            key: measurements_spec(self.inputs[key[0]], *key[1:])
            for key in dict.fromkeys(one.acquisition for one in self.configurations)
        }
        self._peaks = {
            key: spec.study_input.peak_bytes(spec.setup.geometry)
            for key, spec in self._measurements.items()
        }
        self.paths_read = [path for one in self.inputs.values() for path in one.paths_read]
        self.output = StoreOutput(output, "study", [str(self.path), *self.paths_read], overwrite)
        self._layout()

    def _layout(self) -> Layout:
        """What the store holds keeps its index, and anything new comes after it."""
        held = copy.deepcopy(self.output.held or {})
        inputs = {entry.pop("name"): entry for entry in held.get("inputs", [])}
        for name, study_input in self.inputs.items():
            if inputs.setdefault(name, study_input.identity) != study_input.identity:
                raise InputError(
                    f"The input {name!r} has changed since {self.output.path} was made from it. "
                    "Give it another name, choose another output, or start afresh with --overwrite."
                )
        held_grid = Grid(**held["grid"], slices=self.grid.slices) if held else None
        if held and (held_grid != self.grid or held["slices"] != self.slices):
            raise InputError(f"{self.output.path} has another grid. Choose another output.")
        voids = PLANTING.stored(self.planting) if self.planting else None
        if held and held.get("voids") != voids:
            raise InputError(
                f"{self.output.path} was made with other [voids], and every image depends on them. "
                "Choose another output, or start afresh with --overwrite."
            )
        keys = dict.fromkeys(
            [*held.get("configurations", []), *(c.key for c in self.configurations)]
        )
        settings = [json.loads(key) for key in keys]
        return study.study_layout(settings, inputs, self.slices, self.grid, str(self.path), voids)

    def plan(self, workers: Sequence[Worker]) -> list[tuple[list[int], Plan]]:
        """The groups that the store has no record of. A study that can't fit is refused."""
        layout, done = self._layout(), set[int]()
        if self.output.is_begun:
            done = set(recorded := np.flatnonzero(finished_slabs(self.output.path)).tolist())
            done -= set(study.without_history(self.output.path, recorded) if self.history else ())
        left = {index: one for index, one in self._wanted(layout).items() if index not in done}
        plans = list(self._plans(left, workers))
        self.output.require_room(layout)
        return plans

    def describe(self, workers: Sequence[Worker]) -> str:
        """What the rest of the study will take."""
        plans = self.plan(workers)
        largest = max((plan.cache_bytes + plan.box_bytes() for _, plan in plans), default=1)
        at_once = [
            min(worker.threads, len(plans), int(room_for_work(worker.memory) // largest))
            for worker in workers
        ]
        around = _SECONDS_PER_CONFIGURATION + _SECONDS_PER_VOXEL * self.slices * self.grid.size**2
        each = [plan.seconds + len(indices) * around for indices, plan in plans]
        beams = {plan.setup.geometry for _, plan in plans}
        scanning = _SECONDS_PER_READING * self.slices * sum(b.views * b.columns for b in beams)
        return summary(
            PROCESS_BYTES + max(at_once) * largest,
            self._layout().nbytes,
            max([(sum(each) + scanning) / max(sum(at_once), 1), *each]),
            Left=counted(sum(len(indices) for indices, _ in plans), "configuration"),
        )

    def run(self, runner: Runner) -> xr.Dataset:
        with self.output.claimed(self.paths_read, runner):
            self.plan(runner.workers())
            layout = self._layout()
            if self.output.is_begun:
                study.grow(self.output.path, layout)
            self._fill(layout, self.output.begin(layout), runner)
        return self.output.result()

    def _fill(self, layout: Layout, shards: Shards, runner: Runner) -> None:
        stored_names = [entry["name"] for entry in layout.attrs["inputs"]]
        placing = BYTES_PER_VOXEL * self.slices * self.grid.size**2 if self.planting else 0
        peak = max(*self._peaks.values(), placing)
        make = functools.partial(make_reference, shards.files, self.planting)
        runner.call_all(
            Task("reference", k, functools.partial(make, k, study_input), memory=peak)
            for name, study_input in self.inputs.items()
            if not has_reference(shards.path, k := stored_names.index(name), self.planting)
        )
        missing = self._missing(layout, shards, runner)
        groups = []
        for indices, plan in self._plans(missing, runner.workers()):
            together, one = {index: missing[index] for index in indices}, missing[indices[0]]
            spec, subject = self._measurements[one.acquisition], stored_names.index(one.input)
            groups.append(AlphaGroup(together, spec, subject, self.history, shards, plan))
        tasks = (
            Task("configuration", k, group.run, group.cache_specs(), group.plan.box_bytes())
            for k, group in enumerate(groups)
        )
        steps = {k: len(group.configurations) for k, group in enumerate(groups)}
        for outcome in as_stage(runner, "Configurations", runner.run(tasks), steps, shards.path):
            if outcome.error is not None:
                # A group may have failed after it wrote some of its configurations.
                tried = groups[outcome.index].configurations
                for index in [k for k in tried if shards.record(k) is None] or tried:
                    self.failures[index] = cause_of(outcome.error)
                    study.write_error(shards.files, index, self.failures[index])

    def _wanted(self, layout: Layout) -> dict[int, Configuration]:
        indices = {key: index for index, key in enumerate(layout.attrs["configurations"])}
        return {indices[one.key]: one for one in self.configurations}

    def _missing(self, layout: Layout, shards: Shards, runner: Runner) -> dict[int, Configuration]:
        wanted = self._wanted(layout)
        found = resuming.states(shards, runner, among=wanted)
        if self.history:
            whole = [index for index, state in found.items() if state is SlabState.WHOLE]
            found |= dict.fromkeys(
                study.without_history(self.output.path, whole), SlabState.MISSING
            )
        resuming.report(found, runner)
        return {index: wanted[index] for index in resuming.unfinished(shards, found)}

    def _plans(
        self, missing: dict[int, Configuration], workers: Sequence[Worker]
    ) -> Iterator[tuple[list[int], Plan]]:
        """The configurations of each group, and how the smallest worker would run them."""
        groups: dict[tuple[object, int | None], list[int]] = {}
        for index, one in missing.items():
            geometry = self._measurements[one.acquisition].setup.geometry
            # A cone or a joined stack is solved as one slab, and its lanes are taken by z.
            height = self.slices if geometry.crosses_slices or one.method.joins_stacks else None
            shares_lanes = not height and isinstance(one.method.alpha_setting, float)
            but_alpha = json.dumps(one.coordinates() | {"alpha": None}) if shares_lanes else index
            groups.setdefault((but_alpha, height), []).append(index)
        smallest = Worker(1, min(worker.memory for worker in workers))
        step, pixels = max(WIDTHS[-1] // self.slices, 1), self.grid.size**2
        comparing = pixels * (self.slices * _METRICS_BYTES_PER_VOXEL + _METRICS_BYTES_PER_PIXEL)
        for (_, height), indices in groups.items():
            one, count = missing[indices[0]], min(len(indices), step)
            measurements = self._measurements[key := one.acquisition]
            # The task holds the clean and the noisy data, each image, and the reference.
            # Correcting and deblurring the data take two more copies.
            copies = 2 if one.physics.is_ideal and not measurements.study_input.blur else 4
            held = copies * measurements.expected_bytes() + 4 * (count + 1) * self.slices * pixels
            views = counted(measurements.setup.geometry.views, "view")
            plan = make_plan(
                replace(measurements.setup, joined_at=1.0 if one.method.joins_stacks else None),
                one.method,
                range(self.slices * count),
                [smallest],
                reading_bytes=max(self._peaks[key], comparing),
                held_bytes=held,
                height=height,
                remedy=f"That is for {one.method.name} on {one.input} from {views}: give the study "
                "a smaller size, or fewer views, slices or rows.",
            )
            for first in range(0, len(indices), step):
                yield indices[first : first + step], plan

    def failure_message(self) -> str:
        first = min(self.failures)
        return (
            f"{len(self.failures):,} of {counted(len(self.configurations), 'configuration')} "
            f"failed; the store's variable `error` has each cause. The first, number {first}: "
            f"{self.failures[first]}"
        )


def _shared_grid(inputs: dict[str, StudyInput]) -> tuple[Grid, int]:
    def described(name: str) -> str:
        one = inputs[name]
        pixels = f"{one.grid.size}² pixels of {one.grid.pixel_size:g} mm"
        return f"{name} has {counted(one.slices, 'slice')} of {pixels}"

    (first, lead), *others = inputs.items()
    for name, other in others:
        alike = (other.slices, other.grid.size) == (lead.slices, lead.grid.size)
        if not alike or not np.isclose(other.grid.pixel_size, lead.grid.pixel_size, rtol=1e-4):
            raise InputError(
                f"The inputs of a study must share a grid, but {described(first)} and "
                f"{described(name)}. Set size, pixel_size, and slices or rows alike."
            )
    if lead.slices * lead.grid.size**2 > MAX_VOXELS:
        raise InputError(
            f"{described(first)}, and a study takes up to {MAX_VOXELS:,} voxels. Pick a few rows, "
            'as in rows = "500:504", or bin the scan.'
        )
    return lead.grid, lead.slices

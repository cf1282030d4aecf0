"""Decide how a volume is cut into slabs and what that will take, before any work."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

from dask.utils import format_time

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.checks import counted, in_units
from distct.errors import InputError
from distct.geometry import Block
from distct.methods import Method
from distct.methods.base import FOOTPRINT_OF_WEIGHTS
from distct.operators.base import Cost
from distct.operators.cache import CacheSpec
from distct.operators.factory import operator_class
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup
from distct.runtime.memory import PROCESS_BYTES, USABLE_SHARE, room_for_work
from distct.runtime.runner import Worker

# Measured on one core of a Zen 4: building a table, and reading, packing and writing a slab.
_BUILD_SECONDS_A_BYTE, SECONDS_A_BYTE_MOVED = 2.6e-9, 1.2e-8
SOLUTION_COPIES = 3.2  # as slices, as compressed chunks and as a shard; and its coarser levels
_EFFICIENT_HEIGHT = (
    16  # Thinner slabs waste most of each vector, so only want of memory picks them.
)
SHRINK_THE_JOB = "Use --bin, --size, --pixel-size or --view-count."


@dataclass(frozen=True)
class Plan:
    """The `slices` of a volume, cut into slabs of `height` for those `workers`."""

    setup: Setup
    method: Method
    slices: range
    height: int
    workers: Sequence[Worker]
    reading_bytes: int = 0  # what loading a slab's rows takes, beside the rows themselves
    held_bytes: int = 0  # what its task holds throughout, beside the slab
    streams: bool = False  # Its rows are packed a chunk at a time, and all threads may share it.
    spills: bool = False  # Those rows are kept on disk, and come back a few views at a time.
    is_masked: bool = False  # Some rays have weight 0.

    @property
    def slabs(self) -> int:
        return ceil_div(len(self.slices), self.height)

    def slices_of(self, index: int) -> range:
        return self.slices[index * self.height :][: self.height]

    def block(self, index: int) -> Block:
        """Where rays cross slabs, an iterative method must compute all that they pass through."""
        return self.setup.block(self.slices_of(index), closed=self.method.iterates)

    @cached_property
    def _largest_block(self) -> Block:
        differing = self.slabs if self.setup.geometry.crosses_slices else 1
        ranges = zip(*(astuple(self.block(k)) for k in range(differing)), strict=True)
        return Block(*(max(each, key=len) for each in ranges))

    @cached_property
    def _cost(self) -> Cost:
        return operator_class(self.setup)(self.setup, self._largest_block).cost

    @cached_property
    def cache_specs(self) -> tuple[CacheSpec[Any], ...]:
        return self.method.cache_specs(self.setup)

    @property
    def cache_bytes(self) -> int:
        return sum(spec.expected_bytes() for spec in self.cache_specs)

    @property
    def slab_bytes(self) -> int:
        """The most that one slab takes, while it is read, solved or written."""
        image, sinogram = self._cost.image_bytes, self._cost.sinogram_bytes
        images, sinograms = self.method.footprint
        solving = images * image + (sinograms + 1) * sinogram
        if self.is_masked and self.method.iterates:
            solving += FOOTPRINT_OF_WEIGHTS.images * image
            solving += FOOTPRINT_OF_WEIGHTS.sinograms * sinogram
        peak = max(self.reading_bytes + 3 * sinogram, solving, SOLUTION_COPIES * image)
        if self.streams:
            band = 0 if self.spills else sinogram
            peak = max(band + max(self.reading_bytes, images * image), SOLUTION_COPIES * image)
        return int(peak) + self._cost.buffer_bytes + self.held_bytes

    def at_once(self, worker: Worker) -> int:
        room = room_for_work(worker.memory) - self.cache_bytes
        return max(min(worker.threads, self.slabs, int(room // self.slab_bytes)), 0)

    @property
    def threads_a_slab(self) -> int:
        """Threads that find no slab of their own help with the others."""
        return min(worker.threads // max(self.at_once(worker), 1) for worker in self.workers)

    def memory(self, at_once: int) -> int:
        """The peak of a worker that runs so many slabs at once."""
        return PROCESS_BYTES + self.cache_bytes + at_once * self.slab_bytes

    @property
    def peak_bytes(self) -> int:
        """The most that the work takes on any worker."""
        return self.memory(max(map(self.at_once, self.workers))) - PROCESS_BYTES

    @property
    def seconds(self) -> float:
        each = self.method.passes(self.setup) * self._cost.seconds_a_pass
        each /= self.threads_a_slab if self.streams else 1  # Not every method gains from help.
        each += self._cost.sinogram_bytes * SECONDS_A_BYTE_MOVED * self.spills / 4
        each += (self._cost.image_bytes + self._cost.sinogram_bytes) * SECONDS_A_BYTE_MOVED
        rounds = math.ceil(self.slabs / sum(map(self.at_once, self.workers)))
        return self.cache_bytes * _BUILD_SECONDS_A_BYTE + rounds * each

    def _options(self, height: int | None) -> Iterator["Plan"]:
        operator, specs = operator_class(self.setup), self.cache_specs
        heights = operator.slab_heights(len(self.slices), iterative=self.method.iterates)
        may_store = any(isinstance(one, MatrixSpec) for one in specs)
        for stored in (True, False) if may_store else (True,):
            for one in [height] if height else heights:
                for spills in (False, True) if self.streams else (False,):
                    setup = replace(self.setup, stored=stored)
                    yield replace(self, setup=setup, height=one, spills=spills)

    def _describe_weights(self) -> str:
        if self.setup.geometry.crosses_slices:
            slices, rows, _ = map(len, astuple(self._largest_block))
            reach = f"{counted(rows, 'row')} and computes up to {counted(slices, 'slice')}"
            return f"on the fly; a slab reads up to {reach}" + ", by way of the disk" * self.spills
        if not self.method.iterates:
            return "none needed"
        return f"stored, {in_units(self.cache_bytes)}" if self.setup.stored else "on the fly"

    def describe(self, output_bytes: int) -> str:
        at_once = max(map(self.at_once, self.workers))
        tallest = counted(len(self.slices_of(0)), "slice")
        return summary(
            self.memory(at_once),
            output_bytes,
            self.seconds,
            Job=job_line(self.setup, self.method, self.slices),
            Slabs=f"{self.slabs:,}, with up to {tallest} in each; {at_once} at once on a worker",
            Weights=self._describe_weights(),
        )


def job_line(setup: Setup, method: Method, slices: range) -> str:
    size, views = f"{setup.grid.size}²", counted(setup.geometry.views, "view")
    return f"{counted(len(slices), 'slice')} of {size} from {views}, by {method.name}"


def summary(memory: int, disk: int, seconds: float, **first: str) -> str:
    """What a dry run prints."""
    lines = first | {
        "Memory": f"{in_units(memory)} a worker, at most",
        "Disk": f"{in_units(disk)}, before compression",
        "Time": f"roughly {format_time(max(round(seconds), 1))}",
    }
    return "\n".join(f"{name + ':':9}{text}" for name, text in lines.items())


def require_room(task_bytes: int, workers: Sequence[Worker], remedy: str) -> None:
    """Refuse a job if some worker has no room for one of its tasks."""
    smallest = min((worker.memory for worker in workers), default=None)
    if smallest is not None and task_bytes > room_for_work(smallest):
        least = (PROCESS_BYTES + task_bytes) / USABLE_SHARE
        raise InputError(
            "The job does not fit: it needs workers with a memory limit of "
            f"{in_units(1.01 * least)}, and one has {in_units(smallest)}. Raise --memory-limit, or "
            f"shrink the job. {remedy}"
        )


def make_plan(
    setup: Setup,
    method: Method,
    slices: range,
    workers: Sequence[Worker],
    *,
    reading_bytes: int = 0,
    held_bytes: int = 0,
    height: int | None = None,
    remedy: str | None = None,
    streams: bool = False,
    is_masked: bool = False,
) -> Plan:
    """The quickest plan that fits every worker. A store that exists fixes the `height`."""
    first = Plan(setup, method, slices, 1, workers, reading_bytes, held_bytes, streams)
    options = list(replace(first, is_masked=is_masked)._options(height))
    fixed = " Starting afresh with --overwrite allows thinner slabs." if height else ""
    remedy = remedy or SHRINK_THE_JOB + fixed
    require_room(min(plan.cache_bytes + plan.slab_bytes for plan in options), workers, remedy)
    fitting = [plan for plan in options if all(map(plan.at_once, workers))]
    roomy = [
        plan
        for plan in fitting
        if not streams
        and plan.height >= _EFFICIENT_HEIGHT
        and all(plan.at_once(worker) == min(worker.threads, plan.slabs) for worker in workers)
    ]
    return min(roomy or fitting, key=lambda plan: plan.seconds)

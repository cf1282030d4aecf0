"""Decide how a volume is cut into slabs and what that will take, before any work."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dask.utils import format_time

from distct.checks import counted, in_units
from distct.cluster.memory import PROCESS_BYTES, USABLE_SHARE, room_for_work
from distct.cluster.runner import Worker
from distct.errors import InputError
from distct.geometry import Block, ConeBeam
from distct.methods import Method
from distct.operators import slab
from distct.operators.cone import BATCH_BYTES, LANES, groups_for
from distct.operators.matrix import MatrixRecipe, expected_pairs
from distct.operators.tables import Setup

# Measured on one core of a Zen 4: a forward and a back projection of a slab, by its width.
_SECONDS_AN_ENTRY = {32: 5.3e-9, 16: 3.3e-9, 4: 2.4e-9, 1: 2.2e-9}
_SLOWER_ON_THE_FLY = 1.5
_SECONDS_A_VOXEL_VIEW, _CONE_LANES_OF_OVERHEAD = 8e-10, 100
_TALLEST = {False: 128, True: 512}  # by whether the method iterates: a kill should cost little
_BUILD_SECONDS_A_BYTE = 2.6e-9
_SECONDS_A_BYTE_MOVED = 1.2e-8
_SOLUTION_COPIES = 3.2  # as slices, as compressed chunks and as a shard; and its coarser levels


@dataclass(frozen=True)
class Plan:
    setup: Setup
    method: Method
    slices: range
    height: int
    workers: Sequence[Worker]
    reading_bytes: int = 0  # what loading a slab's rows takes, beside the rows themselves
    held_bytes: int = 0  # what its task holds throughout, beside the slab

    @property
    def slabs(self) -> int:
        return -(-len(self.slices) // self.height)

    def slices_of(self, index: int) -> range:
        return self.slices[index * self.height :][: self.height]

    def block(self, index: int) -> Block:
        return Block(self.slices_of(index), self.slices_of(index))

    @property
    def width(self) -> int:
        return slab.width_for(min(self.height, len(self.slices)))

    @property
    def table_bytes(self) -> int:
        return sum(recipe.expected_bytes() for recipe in self.method.recipes(self.setup))

    @property
    def slab_bytes(self) -> int:
        """The most that one slab takes, while it is read, solved or written."""
        image, sinogram = self._sizes
        images, sinograms = self.method.footprint
        solving = images * image + (sinograms + 1) * sinogram
        peak = max(self.reading_bytes + 3 * sinogram, solving, _SOLUTION_COPIES * image)
        return int(peak) + self.held_bytes

    def at_once(self, worker: Worker) -> int:
        room = room_for_work(worker.memory) - self.table_bytes
        return max(min(worker.threads, self.slabs, int(room // self.slab_bytes)), 0)

    def memory(self, at_once: int) -> int:
        """The peak of a worker that runs so many slabs at once."""
        return PROCESS_BYTES + self.table_bytes + at_once * self.slab_bytes

    @property
    def seconds(self) -> float:
        each = self.method.passes(self.setup) * self._seconds_a_pass
        each += sum(self._sizes) * _SECONDS_A_BYTE_MOVED
        rounds = math.ceil(self.slabs / sum(map(self.at_once, self.workers)))
        return self.table_bytes * _BUILD_SECONDS_A_BYTE + rounds * each

    @property
    def _seconds_a_pass(self) -> float:
        seconds = expected_pairs(self.setup) * _SECONDS_AN_ENTRY[self.width]
        return seconds * (1 if self.setup.stored else _SLOWER_ON_THE_FLY)

    @property
    def _lanes(self) -> tuple[int, int]:
        """Of the largest slab's image, and of its sinogram."""
        return self.width, self.width

    @property
    def _sizes(self) -> tuple[int, int]:
        (slices, rows), geometry = self._lanes, self.setup.geometry
        return 4 * slices * self.setup.grid.size**2, 4 * rows * geometry.views * geometry.columns

    @property
    def _weights(self) -> str:
        if not self.method.iterates:
            return "none needed"
        return f"stored, {in_units(self.table_bytes)}" if self.setup.stored else "on the fly"

    def _options(self, height: int | None) -> Iterator["Plan"]:
        uses_matrix = any(isinstance(r, MatrixRecipe) for r in self.method.recipes(self.setup))
        for stored in (True, False) if uses_matrix else (True,):
            for one in [height] if height else reversed(slab.WIDTHS):
                yield replace(self, setup=replace(self.setup, stored=stored), height=one)

    def describe(self, output_bytes: int) -> str:
        geometry, at_once = self.setup.geometry, max(map(self.at_once, self.workers))
        tallest = counted(len(self.slices_of(0)), "slice")
        return summary(
            self.memory(at_once),
            output_bytes,
            self.seconds,
            Job=f"{counted(len(self.slices), 'slice')} of {self.setup.grid.size}² "
            f"from {counted(geometry.views, 'view')}, by {self.method.name}",
            Slabs=f"{self.slabs:,}, with up to {tallest} in each; {at_once} at once on a worker",
            Weights=self._weights,
        )


@dataclass(frozen=True)
class ConePlan(Plan):
    """Rays cross slabs, so each reads more rows, and may compute more slices, than it keeps."""

    def block(self, index: int) -> Block:
        cone, closed = self.setup.geometry, self.method.iterates
        assert isinstance(cone, ConeBeam)
        return cone.block(self.setup.grid, self.slices_of(index), closed=closed)

    @property
    def slab_bytes(self) -> int:
        return super().slab_bytes + 3 * BATCH_BYTES

    @cached_property
    def _lanes(self) -> tuple[int, int]:
        blocks = [self.block(index) for index in range(self.slabs)]
        slices, rows = zip(
            *((groups_for(b.slices), groups_for(b.rows)) for b in blocks), strict=True
        )
        return LANES * max(slices), LANES * max(rows)

    @property
    def _seconds_a_pass(self) -> float:
        voxels = self.setup.grid.size**2 * (sum(self._lanes) + _CONE_LANES_OF_OVERHEAD)
        return voxels * self.setup.geometry.views * _SECONDS_A_VOXEL_VIEW

    @property
    def _weights(self) -> str:
        slices, rows = self._lanes
        return (
            f"on the fly; a slab reads up to {counted(rows, 'row')} and computes up to "
            f"{counted(slices, 'slice')}"
        )

    def _options(self, height: int | None) -> Iterator[Plan]:
        groups, tallest = groups_for(self.slices), _TALLEST[self.method.iterates]
        even = {min(LANES * -(-groups // parts), tallest) for parts in range(1, groups + 1)}
        for one in [height] if height else sorted(even, reverse=True):
            yield replace(self, height=one)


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
) -> Plan:
    """The quickest plan that fits every worker. A store that exists fixes the `height`."""
    kind = ConePlan if isinstance(setup.geometry, ConeBeam) else Plan
    first = kind(setup, method, slices, 1, workers, reading_bytes, held_bytes)
    options = list(first._options(height))
    fixed = " Starting afresh with --overwrite allows thinner slabs." if height else ""
    remedy = remedy or f"Use --bin, --size, --pixel-size or --view-count.{fixed}"
    require_room(min(plan.table_bytes + plan.slab_bytes for plan in options), workers, remedy)
    fitting = [plan for plan in options if all(map(plan.at_once, workers))]
    # Thin slabs waste most of each vector, so they are only for want of memory.
    roomy = [
        plan
        for plan in fitting
        if kind is Plan
        and plan.height >= slab.WIDTHS[-2]
        and all(plan.at_once(worker) == min(worker.threads, plan.slabs) for worker in workers)
    ]
    return min(roomy or fitting, key=lambda plan: plan.seconds)

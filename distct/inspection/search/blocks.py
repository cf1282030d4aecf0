"""Run work on a volume in blocks of whole slices, as many as fit the workers' memory."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from distct.inspection.search.filters import Image
from distct.inspection.search.runs import Box, VolumeShape
from distct.inspection.voxels import LazySlices, Voxels
from distct.operators.cache import Cache
from distct.runtime.memory import room_for_work
from distct.runtime.runner import Runner, Task
from distct.runtime.stages import as_stage

BLOCK_VOXELS = 2**25
_WIDE_MARGIN = 8  # With a wider margin, blocks are twice as high, so that less is done twice.


@dataclass(frozen=True)
class Block:
    """Some slices of a volume of that `shape`. `slices` are those with a margin on each side."""

    own: range
    slices: LazySlices
    shape: VolumeShape
    air: float

    def load(self, box: Box | None = None) -> Image:
        """The values above that of air: all, or those in the rows and columns of a box."""
        return self.slices.load(*(box or self.box)[1:], self.air)

    @property
    def box(self) -> Box:
        """Where those values lie in the volume."""
        return self.slices.numbers, range(self.shape[1]), range(self.shape[2])

    @property
    def inner(self) -> slice:
        """Where its own slices lie among them."""
        first = self.slices.numbers.start
        return slice(self.own.start - first, self.own.stop - first)


Work = Callable[[Block], Any]


@dataclass(frozen=True)
class Blocks:
    voxels: Voxels
    runner: Runner
    air: float

    def _as_they_come(
        self, name: str, work_for: Callable[[range], Work | None], margin: int, voxel_bytes: int
    ) -> Iterator[tuple[int, Any]]:
        """Each block's first slice, and its result."""
        shape, pixels = self.voxels.shape, self.voxels.shape[1] * self.voxels.shape[2]
        room = min(room_for_work(one.memory) / one.threads for one in self.runner.workers())
        wanted = BLOCK_VOXELS * (1 + (margin > _WIDE_MARGIN)) // pixels
        height = max(min(wanted, int(room / voxel_bytes / pixels) - 2 * margin), 1)
        owns = {first: range(shape[0])[first:][:height] for first in range(0, shape[0], height)}
        works = {k: work_for(own) for k, own in owns.items()}

        def task(first: int, work: Work) -> Task:
            block = Block(owns[first], self.voxels.slices(owns[first], margin), shape, self.air)
            memory = voxel_bytes * len(block.slices.numbers) * pixels
            return Task(f"slices_{name}", first, functools.partial(_do, work, block), (), memory)

        steps = {first: len(owns[first]) for first, work in works.items() if work}
        outcomes = self.runner.run(task(first, work) for first, work in works.items() if work)
        for outcome in as_stage(self.runner, f"Slices {name}", outcomes, steps):
            if outcome.error is not None:
                raise outcome.error
            yield outcome.index, outcome.value

    def results(
        self,
        name: str,
        work_for: Callable[[range], Work | None],
        margin: int,
        voxel_bytes: int,
        check: Callable[[Any], None] | None = None,
    ) -> list[Any]:
        """Those of the blocks, from the lowest up.

        Args:
            name: What is done to the slices, as a past participle.
            work_for: Given a block's own slices, the work on it, or None if there is none.
            margin: How many more slices the work needs on each side.
            voxel_bytes: The memory that it takes for each voxel.
            check: It sees each result as that comes, and may raise to end the work.
        """
        done = {}
        for first, result in self._as_they_come(name, work_for, margin, voxel_bytes):
            done[first] = result
            if check:
                check(result)
        return [done[first] for first in sorted(done)]


def _do(work: Work, block: Block, _: Cache) -> Any:
    return work(block)

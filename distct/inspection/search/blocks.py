"""Run work on a volume in blocks of whole slices, as many as fit the workers' memory."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distct.inspection.search.filters import Image, Mask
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

    def results(
        self,
        name: str,
        work_for: Callable[[range], Work],
        margin: int,
        voxel_bytes: int,
        check: Callable[[Any], None] | None = None,
        is_needed: Mask | None = None,
    ) -> list[Any]:
        """Those of the blocks, from the lowest up.

        Args:
            name: What is done to the slices, as a past participle.
            work_for: Given a block's own slices, the work on it.
            margin: How many more slices the work needs on each side.
            voxel_bytes: The memory that it takes for each voxel.
            check: It sees each result as that comes, and may raise to end the work.
            is_needed: For each slice, whether it needs the work. By default all do.
        """
        shape, done = self.voxels.shape, {}
        owns = self._cut(margin, voxel_bytes, is_needed)

        def task(own: range) -> Task:
            block = Block(own, self.voxels.slices(own, margin), shape, self.air)
            memory = voxel_bytes * len(block.slices.numbers) * shape[1] * shape[2]
            work = functools.partial(_do, work_for(own), block)
            return Task(f"slices_{name}", own.start, work, memory=memory)

        outcomes, steps = self.runner.run(map(task, owns)), {own.start: len(own) for own in owns}
        for outcome in as_stage(self.runner, f"Slices {name}", outcomes, steps):
            if outcome.error is not None:
                raise outcome.error
            done[outcome.index] = outcome.value
            if check:
                check(outcome.value)
        return [done[first] for first in sorted(done)]

    def _cut(self, margin: int, voxel_bytes: int, is_needed: Mask | None) -> list[range]:
        slices, pixels = self.voxels.shape[0], self.voxels.shape[1] * self.voxels.shape[2]
        room = min(room_for_work(one.memory) / one.threads for one in self.runner.workers())
        wanted = BLOCK_VOXELS * (1 + (margin > _WIDE_MARGIN)) // pixels
        height = max(min(wanted, int(room / voxel_bytes / pixels) - 2 * margin), 1)
        left, owns = (
            np.arange(slices) if is_needed is None else np.flatnonzero(is_needed[:slices]),
            [],
        )
        while len(left):
            own, left = np.split(left, [left.searchsorted(left[0] + height)])
            owns.append(range(own[0], own[-1] + 1))
        return owns


def _do(work: Work, block: Block, _: Cache) -> Any:
    return work(block)

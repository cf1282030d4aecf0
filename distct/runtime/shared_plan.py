"""Cut one cone among the workers, and say what that will take."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.checks import counted, in_units
from distct.geometry import Block, Floats
from distct.kernels import GROUP_LANES
from distct.methods import Method
from distct.methods.base import FOOTPRINT_OF_WEIGHTS
from distct.operators.bands import bands_of, overlap
from distct.operators.base import Cost
from distct.operators.factory import operator_class
from distct.operators.packed import groups_for
from distct.operators.setup import Setup
from distct.runtime.memory import PROCESS_BYTES, room_for_work
from distct.runtime.plan import (
    SECONDS_A_BYTE_MOVED,
    SHRINK_THE_JOB,
    SOLUTION_COPIES,
    job_line,
    require_room,
    summary,
)
from distct.runtime.runner import Worker

SLAB_HEIGHT = GROUP_LANES  # Parts are whole groups, so each slab has one writer.

# Measured on a Zen 5: a solver's own passes over its arrays, and paging them out and in again.
_SECONDS_A_BYTE_HELD, _SECONDS_A_BYTE_SPILLED = 1e-10, 4e-10
_SERIAL_SHARE = 0.02  # of an iteration, which a worker's threads don't share
_SECONDS_A_MESSAGE = 0.004  # measured between two workers, over loopback
_GIGABITS = 10  # The network's speed is assumed.
_BAND_COPIES = 3  # as it is projected, as it is sent, and as it is received
# A slice that few rays cross still costs the first of these shares of a full one. The others cut
# the slices more evenly, where the end workers would otherwise have no room for theirs.
_LEAST_SHARES = (0.2, 0.5, 1.0)


@dataclass(frozen=True)
class SharedPlan:
    """An iterative method on slices that share rays, as one problem in parts.

    Attributes:
        slices: Those to keep.
        workers: Those that take part.
        pieces: How many parts each has. More than one means that it spills, and they take turns.
        reading_bytes: What loading a few rows takes.
        is_masked: Whether some rays have weight 0.
        least_share: In sharing the work out, no group of slices counts for less than this.
    """

    setup: Setup
    method: Method
    slices: range
    workers: Sequence[Worker]
    pieces: Sequence[int]
    reading_bytes: int = 0
    is_masked: bool = False
    least_share: float = _LEAST_SHARES[0]
    height: int = SLAB_HEIGHT

    @cached_property
    def whole(self) -> Block:
        """All that is computed. Its slices begin whole groups below the first that is kept."""
        block = self.setup.block(self.slices, closed=True)
        below = GROUP_LANES * groups_for(self.slices.start - block.slices.start)
        return replace(block, slices=range(self.slices.start - below, block.slices.stop))

    @cached_property
    def _work(self) -> Floats:
        """Each group's, by the share of its voxels that the rays reach."""
        geometry, grid, rows = self.setup.geometry, self.setup.grid, self.whole.rows
        groups = [
            self.whole.slices[k:][:GROUP_LANES]
            for k in range(0, len(self.whole.slices), GROUP_LANES)
        ]
        if not geometry.slices_follow_rows(grid):
            return np.ones(len(groups))
        shadows = [geometry.rows_reached(grid, group) for group in groups]
        return np.array([max(len(overlap(s, rows)) / len(s), _LEAST_SHARES[0]) for s in shadows])

    @cached_property
    def worker_groups(self) -> list[range]:
        """Each worker's groups of slices, with work in proportion to its threads."""
        threads = np.cumsum([0, *(worker.threads for worker in self.workers)])
        done = np.cumsum([0, *self._work.clip(self.least_share)])
        cuts = abs(done / done[-1] - threads[:, None] / threads[-1]).argmin(axis=1)
        places = np.arange(len(cuts))  # Every worker gets a group at the least.
        cuts = np.maximum.accumulate((cuts - places).clip(0, len(self._work) - places[-1])) + places
        return [range(*pair) for pair in itertools.pairwise(cuts.tolist())]

    @cached_property
    def owned(self) -> list[Block]:
        """Each part's slices, and the readings that are most nearly level with them."""
        whole = self.whole
        cuts = [
            whole.slices.start + GROUP_LANES * groups[len(groups) * k // pieces]
            for groups, pieces in zip(self.worker_groups, self.pieces, strict=True)
            for k in range(pieces)
        ]
        slices = _cut(whole.slices, cuts[1:])
        if self.setup.geometry.travels:
            shares = zip(slices, self._views_between(cuts[1:]), strict=True)
            return [Block(own, whole.rows, views) for own, views in shares]
        level = np.array(cuts[1:]) - whole.rows.start
        if not self.setup.geometry.slices_follow_rows(self.setup.grid):
            level = (np.array(cuts[1:]) - cuts[0]) * len(whole.rows) / len(whole.slices)
        rows = _cut(whole.rows, whole.rows.start + GROUP_LANES * np.round(level / GROUP_LANES))
        return [Block(*pair) for pair in zip(slices, rows, strict=True)]

    def _views_between(self, cuts: Sequence[int]) -> list[range]:
        """The runs of views that are level with the slices between those cuts, from below."""
        cone, views = self.setup.geometry, self.whole.views
        heights, (bottom, step, _) = cone.axis_heights[views], cone.slice_axis(self.setup.grid)
        below = np.sort(heights).searchsorted(bottom + step * np.array(cuts))
        if heights[0] <= heights[-1]:
            return _cut(views, views.start + below)
        return _cut(views, views.stop - below[::-1])[::-1]

    def parts_of(self, worker: int) -> range:
        return range(sum(self.pieces[:worker]), sum(self.pieces[: worker + 1]))

    @cached_property
    def _bands(self) -> list[Block]:
        return bands_of(self.setup.geometry, self.setup.grid, self.owned)

    @cached_property
    def _costs(self) -> list[Cost]:
        """Of each part, with its band for a sinogram."""
        operator = operator_class(self.setup)
        return [operator(self.setup, band).cost for band in self._bands]

    def image_bytes(self, part: int) -> int:
        return self._costs[part].image_bytes

    def _shared_bytes(self, block: Block, other: Block) -> int:
        """Of the readings that both have."""
        rows, views = (
            overlap(block.rows, other.rows),
            overlap(self.setup.views_of(block), other.views),
        )
        return 4 * GROUP_LANES * groups_for(len(rows)) * len(views) * self.setup.geometry.columns

    def _state_bytes(self, worker: int) -> tuple[list[float], float]:
        """The images of each of a worker's parts, and the sinograms of them all."""
        images, sinograms = self.method.cone_footprint
        sinograms += self.is_masked * FOOTPRINT_OF_WEIGHTS.sinograms
        parts = self.parts_of(worker)
        own = sum(self._shared_bytes(self.owned[part], self.whole) for part in parts)
        return [images * self.image_bytes(p) for p in parts], (sinograms + 1) * own

    def work_bytes(self, worker: int) -> int:
        """The most that a worker holds. Of parts that take turns, one's images are in memory."""
        costs = [self._costs[part] for part in self.parts_of(worker)]
        images, sinograms = self._state_bytes(worker)
        bands = [cost.sinogram_bytes for cost in costs] if len(self.owned) > 1 else [0]
        solving = max(images) + sum(bands) + (_BAND_COPIES - 1) * max(bands)
        solving += max(cost.buffer_bytes for cost in costs) * min(self.workers[worker].threads, 4)
        slab_bytes = 4 * SLAB_HEIGHT * self.setup.grid.size**2
        image = max(cost.image_bytes for cost in costs)
        writing = image + SOLUTION_COPIES * min(slab_bytes * self.workers[worker].threads, image)
        return int(sinograms + max(solving, writing, self.reading_bytes))

    @property
    def peak_bytes(self) -> int:
        """The most that the work takes on any worker."""
        return max(map(self.work_bytes, range(len(self.workers))))

    def cramped_workers(self) -> list[int]:
        rooms = [room_for_work(worker.memory) for worker in self.workers]
        return [k for k, room in enumerate(rooms) if self.work_bytes(k) > room]

    def _messages(self, worker: int) -> list[int]:
        """The bytes in each of an iteration's: a worker's bands, and its readings in others'."""
        own, count = self.parts_of(worker), len(self.owned)
        pairs = [(part, other) for part in own for other in range(count) if other not in own]
        pairs += [pair[::-1] for pair in pairs]
        return [n for a, b in pairs if (n := self._shared_bytes(self._bands[a], self.owned[b]))]

    def sent_bytes(self, worker: int) -> int:
        return sum(self._messages(worker))

    def seconds_an_iteration(self, worker: int, gigabits: float = _GIGABITS) -> float:
        """No computing is taken to overlap with the sending."""
        images, sinograms = self._state_bytes(worker)
        seconds = sum(self._costs[part].seconds_a_pass for part in self.parts_of(worker))
        seconds *= self._work[self.worker_groups[worker]].mean()
        seconds += (sum(images) + sinograms) * _SECONDS_A_BYTE_HELD
        seconds += sum(images) * _SECONDS_A_BYTE_SPILLED * (len(images) > 1)
        seconds *= _SERIAL_SHARE + (1 - _SERIAL_SHARE) / self.workers[worker].threads
        messages = len(self._messages(worker)) + 2 * (len(self.workers) - 1)  # Sums go by part 0.
        return seconds + 8e-9 * self.sent_bytes(worker) / gigabits + messages * _SECONDS_A_MESSAGE

    @property
    def seconds(self) -> float:
        slowest = max(map(self.seconds_an_iteration, range(len(self.workers))))
        moved = 4 * len(self.slices) * self.setup.grid.size**2 + self._shared_bytes(
            self.whole, self.whole
        )
        return self.method.passes(self.setup) * slowest + moved * SECONDS_A_BYTE_MOVED / len(
            self.workers
        )

    def describe(self, output_bytes: int) -> str:
        workers = range(len(self.workers))
        threads = counted(sum(worker.threads for worker in self.workers), "thread")
        lines = {
            "Parts": f"{len(self.owned):,}, on {counted(len(workers), 'worker')} with {threads} in "
            f"all; they compute {counted(len(self.whole.slices), 'slice')} from "
            f"{counted(len(self.whole.rows), 'row')}"
        }
        if len(workers) > 1:
            sent = in_units(max(map(self.sent_bytes, workers)))
            lines["Network"] = f"up to {sent} from a worker in each iteration"
        if spilled := [sum(self._state_bytes(k)[0]) for k in workers if self.pieces[k] > 1]:
            lines["Spill"] = f"up to {in_units(max(spilled))} on a worker's own disk"
        return summary(
            PROCESS_BYTES + self.peak_bytes,
            output_bytes,
            self.seconds,
            Job=job_line(self.setup, self.method, self.slices),
            **lines,
        )


def _cut(indices: range, places: Iterable[float]) -> list[range]:
    inner = (min(max(int(place), indices.start), indices.stop) for place in places)
    return [range(*pair) for pair in itertools.pairwise([indices.start, *inner, indices.stop])]


def make_shared_plan(
    setup: Setup,
    method: Method,
    slices: range,
    workers: Sequence[Worker],
    reading_bytes: int = 0,
    *,
    is_masked: bool = False,
) -> SharedPlan:
    """Use every worker that can have a group of slices, and spill only where that must be."""
    plan = SharedPlan(setup, method, slices, workers[:1], [1], reading_bytes, is_masked)
    workers = workers[: groups_for(len(plan.whole.slices))]
    plan = replace(plan, workers=workers, pieces=[1] * len(workers))
    options = (replace(plan, least_share=share) for share in _LEAST_SHARES)
    plan = next((option for option in options if not option.cramped_workers()), plan)
    while cramped := plan.cramped_workers():
        pieces = list(plan.pieces)
        for k in cramped:
            if pieces[k] == (most := len(plan.worker_groups[k])):
                require_room(plan.work_bytes(k), [workers[k]], SHRINK_THE_JOB)
            pieces[k] = min(pieces[k] + ceil_div(pieces[k], 4), most)
        plan = replace(plan, pieces=pieces)
    return plan

"""When the ranks of a shared problem save their state, and how they take it up again."""

import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from numpy.typing import NDArray

from distct.geometry import EVERY_VIEW
from distct.io.store.checkpoints import CheckpointFiles
from distct.methods.problem import SolverState
from distct.operators.packed import groups_for
from distct.operators.partition import Partition
from distct.runtime.waiting import configured_seconds

_LEAST_INTERVAL = "40s"
_WORK_OVER_SAVING = 25  # The next one waits this many times as long as the last one took.


def least_interval() -> float:
    return configured_seconds("checkpoint-interval", _LEAST_INTERVAL)


class CheckpointSaved:
    """A rank's report that a new checkpoint is whole."""


class Checkpointer:
    """One rank's side of the checkpoints."""

    def __init__(
        self,
        files: CheckpointFiles,
        partition: Partition,
        interval: float,
        report: Callable[[CheckpointSaved], None],
    ) -> None:
        self.files, self.partition, self.report = files, partition, report
        self.least_interval = self.interval = interval
        self.first, self.next_look, self.since = 0, 1, time.monotonic()

    def restore(self, state: SolverState) -> int:
        found = self.files.latest() if self.partition.is_lowest else None
        latest = self.partition.gather(found)[0]
        if latest is not None:
            pieces = list(self._pieces(latest[0], state, with_scalars=True))
            self.partition.pool.map(lambda piece: self.files.read_into(*piece), pieces)
        self._begin_interval(latest[1] if latest else 0)
        return self.first

    def offer(self, iteration: int, state: SolverState) -> None:
        """The ranks' clocks differ, so they compare them, but only every so many iterations."""
        if iteration < self.next_look:
            return
        proposal = time.monotonic() - self.since, uuid.uuid4().hex
        elapsed, name = max(self.partition.gather(proposal))
        if elapsed < self.interval:
            still_to_do = (iteration - self.first) * (self.interval / elapsed - 1)
            self.next_look = iteration + 1 + int(min(still_to_do / 2, iteration - self.first))
            return
        start, is_first = time.monotonic(), self.partition.is_lowest
        try:
            pieces = list(self._pieces(name, state, with_scalars=is_first))
            self.partition.pool.map(lambda piece: self.files.write(*piece), pieces)
            is_written = True
        except OSError:  # With no room for it, the run goes on without.
            is_written = False
        if all(self.partition.gather(is_written)) and is_first:
            self.files.commit(name, iteration)
            self.report(CheckpointSaved())
        elif is_first:
            self.files.discard(name)
        took = max(self.partition.gather(time.monotonic() - start))
        self.interval = max(self.least_interval, _WORK_OVER_SAVING * took)
        self._begin_interval(iteration)

    def _begin_interval(self, iteration: int) -> None:
        self.first, self.next_look, self.since = iteration, iteration + 1, time.monotonic()

    def _pieces(
        self, name: str, state: SolverState, *, with_scalars: bool
    ) -> Iterator[tuple[str, NDArray[Any]]]:
        """Each file's key, with the piece of an array that it holds."""
        own, lowest = self.partition.owned[self.partition.index], self.partition.owned[0]
        first_slice = groups_for(own.slices.start - lowest.slices.start)
        first_row = groups_for(own.rows.start - lowest.rows.start)
        for k, image in enumerate(state.images):
            yield from (
                (f"{name}/image{k}/{g}", piece) for g, piece in enumerate(image, first_slice)
            )
        for k, sinogram in enumerate(state.sinograms):
            by_group = enumerate(sinogram.swapaxes(0, 1), first_row)
            if own.views != EVERY_VIEW:
                by_group = enumerate(sinogram, own.views.start)
            yield from ((f"{name}/sinogram{k}/{g}", piece) for g, piece in by_group)
        for k, scalars in enumerate(state.scalars if with_scalars else ()):
            yield f"{name}/scalars{k}", scalars

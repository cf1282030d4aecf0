"""Solve a cone as one problem that every worker has a part of, and outlast their deaths."""

import functools
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distct.caching import cached_property
from distct.errors import RunStoppedError, WorkerGroupError
from distct.geometry import Block
from distct.identity import BLOCK, digest
from distct.io.store.checkpoints import CheckpointFiles
from distct.io.store.scan import MASK
from distct.methods.problem import Problem, Step
from distct.operators.cache import Cache, CacheSpec
from distct.operators.factory import make_operator
from distct.operators.packed import unpack_slices
from distct.operators.partition import Partition
from distct.pipeline.checkpointing import Checkpointer, least_interval
from distct.pipeline.snapshots import snapshot_of
from distct.pipeline.solving import SlabWork, blank_band, checked_readings, checksum_of, load_band
from distct.runtime.events import Iterated, Note, Snapshot, StageStarted
from distct.runtime.rows import Rows, RowSplitter
from distct.runtime.runner import Outcome, Runner, Task, Worker
from distct.runtime.shared_plan import SharedPlan
from distct.runtime.worker_group import Assignment, Rank

_TRIES = 3  # with no new checkpoint between them
_SECONDS_BETWEEN_PICTURES = 2.0


@dataclass(frozen=True)
class Saved:
    """A part's report that a checkpoint is whole."""

    iteration: int


def solve_shared(
    plan_for: Callable[[list[Worker]], Any],
    work: SlabWork,
    rows: RowSplitter,
    left: Collection[int],
    runner: Runner,
) -> Iterator[Outcome]:
    """Yield the outcome of each slab of `left`. The cut follows the workers as they come and go."""
    left, failures, output = set(left), 0, work.shards.path if work.shards else None
    specs, job = work.method.cache_specs(work.setup), output or uuid.uuid4().hex
    tables = runner.call(Task("tables", 0, functools.partial(_cache_all, specs), specs))
    most = int(work.method.recorded_iterations(work.setup)[-1])
    runner.emit(StageStarted(f"Iterations of {work.method.name}", output, most, 0, 0))
    while left:
        plan = plan_for(workers := runner.workers())
        part_work = PartWork(work, plan, frozenset(left), tables, least_interval())
        try:
            with closing(runner.run_group(job, part_work.shares(rows))) as reports:
                for report in reports:
                    if isinstance(report, Outcome):
                        left.discard(report.index)
                        yield report
                    elif isinstance(report, Saved):
                        failures = 0
                        if len(runner.workers()) > len(workers) == len(plan.workers):
                            break  # Workers have joined, and there may be work for them.
                    else:
                        runner.emit(report)
        except RunStoppedError:
            raise
        except Exception as error:
            if is_passing := isinstance(error, WorkerGroupError):
                runner.emit(Note(f"{error} Sharing the work out again."))
            # A cluster that is being shrunk loses one worker after another, through no fault.
            failures += is_passing and len(runner.workers()) >= len(workers)
            if not is_passing or failures == _TRIES:
                yield from (Outcome(index, error=error) for index in sorted(left))
                return


def _cache_all(specs: tuple[CacheSpec[Any], ...], cache: Cache) -> dict[str, Any]:
    """A cone's tables are tiny, so they travel with its parts."""
    return {spec.key: cache(spec) for spec in specs}


@dataclass(frozen=True)
class PartWork:
    """What every part does: read its rows, run the method, and write its slabs of `left`."""

    work: SlabWork
    plan: SharedPlan
    left: frozenset[int]
    tables: Mapping[str, Any]
    checkpoint_interval: float

    def shares(self, rows: RowSplitter) -> list[Assignment]:
        plan, shares = self.plan, []
        for k, worker in enumerate(plan.workers):
            own = {part: rows.chunks(plan.owned[part]) for part in plan.parts_of(k)}
            parts = {part: functools.partial(self.run, chunks) for part, chunks in own.items()}
            spill_values = min(map(plan.image_bytes, parts)) // 4 if len(parts) > 1 else None
            shares.append(Assignment(worker.address, worker.threads, parts, spill_values))
        return shares

    def run(self, chunks: list[Rows], rank: Rank) -> None:
        plan, work, own = self.plan, self.work, self.plan.owned[rank.index]
        partition = Partition(True, rank.pool, plan.owned, rank.index, rank)
        operator = make_operator(plan.setup, own, self._cache, partition)
        read = load_band(chunks, sinogram := blank_band(plan.setup, own))
        sums = [checksum_of(read, own, block) for block in (*self._witnesses, plan.whole)]
        every, repairs = zip(*partition.gather((sums, read.get("repairs"))), strict=True)
        checksums = (np.sum(every, axis=0) % 2**32).tolist()
        repairs = tuple(one for one in repairs if one is not None)
        records = {"repairs": np.concatenate(repairs)} if repairs else {}

        problem = Problem(operator, sinogram, watch=self._watcher(rank))
        if plan.is_masked:  # A part that owns no readings has read no mask.
            nothing = np.zeros((len(own.rows), plan.setup.geometry.columns), np.bool_)
            problem = problem.without_pixels(read.get(MASK, nothing))
        if work.shards is not None:
            identity = digest(checksums, BLOCK.text(plan.whole))
            files = CheckpointFiles(work.shards.files, identity)
            saver = Checkpointer(
                files, partition, self.checkpoint_interval, lambda k: rank.report(Saved(k))
            )
            problem = replace(problem, checkpoints=saver)
        solution = plan.method.solve(problem)
        del problem, sinogram

        def finish(index: int) -> None:
            kept = plan.slices[index * plan.height :][: plan.height]
            if index in self.left and kept.start in own.slices:
                parts = work.parts_of(solution, own.slices, kept, records, plan.whole.rows)
                rank.report(Outcome(index, work.keep(index, parts, checksums[index])))

        partition.gather(None)  # The solvers of this process have all let go of their memory.
        rank.pool.map(finish, sorted(self.left))

    @cached_property
    def _witnesses(self) -> list[Block]:
        plan = self.plan
        firsts = range(0, len(plan.slices), plan.height)
        return [checked_readings(plan.setup, plan.slices[k:][: plan.height]) for k in firsts]

    def _cache(self, spec: CacheSpec[Any]) -> Any:
        return self.tables[spec.key]

    def _watcher(self, rank: Rank) -> Callable[[int, Step], None] | None:
        """The part that has the middle slice tells how the iterations go."""
        own, middle = (
            self.plan.owned[rank.index].slices,
            self.plan.slices[len(self.plan.slices) // 2],
        )
        pictured = -np.inf

        def watch(iteration: int, step: Step) -> None:
            nonlocal pictured
            snapshot: Snapshot | None = None
            if iteration and time.monotonic() - pictured > _SECONDS_BETWEEN_PICTURES:
                place, pictured = own.index(middle), time.monotonic()
                snapshot = snapshot_of(unpack_slices(step.image, range(place, place + 1))[0])
            rank.report(Iterated(iteration, float(step.residual[0]), snapshot))

        return watch if middle in own else None

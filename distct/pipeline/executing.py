"""Run a plan: its boxes as tasks, or as the ranks of a worker group that outlasts its workers."""

import functools
import itertools
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from distct.errors import RunStoppedError, WorkerGroupError
from distct.operators.cache import Cache, CacheSpec
from distct.operators.partition import Partition
from distct.operators.thread_pool import ThreadPool
from distct.pipeline.checkpointing import CheckpointSaved
from distct.pipeline.solving import BoxSolver, chunks_of
from distct.runtime.events import Iterated, Note, StageStarted
from distct.runtime.forecast import Forecast
from distct.runtime.plan import Plan
from distct.runtime.rows import Rows, RowSplitter
from distct.runtime.runner import ATTEMPTS, Outcome, Runner, Task, Worker
from distct.runtime.worker_group import Assignment, Rank

Planner = Callable[[list[Worker]], Plan]

_SMALLEST_SPILLED = 2**18  # values. A file for fewer would cost more time than it saves memory.


def execute(
    solver: BoxSolver, rows: RowSplitter, left: Collection[int], runner: Runner, replan: Planner
) -> Iterable[Outcome]:
    """The outcome of each slab of `left`. Subdomains are cut anew as workers come and go."""
    if not solver.plan.ranks:
        return runner.run(_tasks(solver, rows, left))
    # The slabs' stage starts with the first slab, after that of the iterations.
    outcomes = _run_group(solver, rows, set(left), runner, replan)
    return itertools.chain(list(itertools.islice(outcomes, 1 if left else 0)), outcomes)


def _tasks(solver: BoxSolver, rows: RowSplitter, left: Iterable[int]) -> Iterator[Task]:
    plan, threads = solver.plan, solver.plan.threads_per_box
    name = f"{plan.method.name.replace('-', '_')}_slab"
    solver = replace(solver, plan=replace(plan, workers=()))  # Every task carries it.
    for slab in left:
        chunks = chunks_of(plan, rows, plan.box_of(slab))
        work = functools.partial(_as_task, solver, slab, chunks, threads)
        yield Task(name, slab, work, plan.cache_specs, plan.box_bytes())


def _as_task(solver: BoxSolver, slab: int, chunks: list[Rows], threads: int, cache: Cache) -> Any:
    if solver.shards is not None and solver.shards.record(slab) is not None:
        return None  # A worker died after writing the slab, and before it could report.
    partition = Partition(solver.plan.setup.joins_slices, ThreadPool(threads))
    outcomes: list[Outcome] = []
    solver.solve(solver.plan.box_of(slab), [slab], chunks, partition, cache, outcomes.append)
    return outcomes[0].value


def _run_group(
    solver: BoxSolver, rows: RowSplitter, left: set[int], runner: Runner, replan: Planner
) -> Iterator[Outcome]:
    plan, failures, output = solver.plan, 0, solver.shards.path if solver.shards else None
    specs, job = plan.cache_specs, output or uuid.uuid4().hex
    entries = runner.call(Task("cache", 0, functools.partial(_entries, specs), specs))
    usual = plan.method.usual_iterations(plan.setup)
    runner.emit(
        StageStarted(f"Iterations of {plan.method.name}", output, usual, 0, 0, plan.seconds)
    )
    while left:
        plan = replan(workers := runner.workers())
        forecast, began = Forecast(plan), time.monotonic()
        work = functools.partial(_as_rank, replace(solver, plan=plan), sorted(left), entries)
        try:
            with closing(runner.run_group(job, list(_assignments(plan, rows, work)))) as reports:
                for report in reports:
                    if isinstance(report, Outcome):
                        left.discard(report.index)
                        yield report
                    elif isinstance(report, CheckpointSaved):
                        failures = 0
                        if len(runner.workers()) > len(workers) == len(plan.workers):
                            break  # Workers have joined, and there may be work for them.
                    elif isinstance(report, Iterated):
                        runner.emit(forecast.completed(report, time.monotonic() - began))
                    else:
                        runner.emit(report)
        except RunStoppedError:
            raise
        except Exception as error:
            if is_passing := isinstance(error, WorkerGroupError):
                runner.emit(Note(f"{error} Sharing the work out again."))
            # A cluster that is being shrunk loses one worker after another, through no fault.
            failures += is_passing and len(runner.workers()) >= len(workers)
            if not is_passing or failures == ATTEMPTS:
                yield from (Outcome(index, error=error) for index in sorted(left))
                return


def _entries(specs: Iterable[CacheSpec[Any]], cache: Cache) -> dict[str, Any]:
    """Those of a worker group are small, so they are sent along with its ranks."""
    return {spec.key: cache(spec) for spec in specs}


def _assignments(plan: Plan, rows: RowSplitter, work: Callable[..., None]) -> Iterator[Assignment]:
    for k, (worker, own) in enumerate(zip(plan.workers, plan.ranks, strict=True)):
        ranks = {r: functools.partial(work, chunks_of(plan, rows, plan.subdomains[r])) for r in own}
        least = min(_SMALLEST_SPILLED, *(cost.image_bytes // 4 for cost in plan.costs_of(k)))
        yield Assignment(worker.address, worker.threads, ranks, least if len(own) > 1 else None)


def _as_rank(
    solver: BoxSolver, left: list[int], entries: Mapping[str, Any], chunks: list[Rows], rank: Rank
) -> None:
    plan, box = solver.plan, solver.plan.subdomains[rank.index]
    partition = Partition(True, rank.pool, plan.subdomains, rank.index, rank)
    slabs = [slab for slab in left if plan.slices_of(slab).start in box.slices]
    solver.solve(box, slabs, chunks, partition, lambda spec: entries[spec.key], rank.report)

"""Run a set of like tasks in sight of the listeners, and say which of them failed."""

import errno
from collections.abc import Iterable, Iterator, Mapping

from distct.arithmetic import ceil_div, slab_range
from distct.checks import counted
from distct.constants import MOST_NAMED
from distct.errors import (
    DistctError,
    RunStoppedError,
    SlabsFailedError,
    WorkerDiedError,
    WorkerGroupError,
)
from distct.runtime.events import Snapshot, StageStarted, TaskEnded
from distct.runtime.runner import Outcome, Runner

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def as_stage(
    runner: Runner,
    title: str,
    outcomes: Iterable[Outcome],
    steps: Mapping[int, int],
    output: str | None = None,
    tasks_before: int = 0,
    seconds: float | None = None,
) -> Iterator[Outcome]:
    """Pass on the outcomes of some tasks, and tell the listeners. A full disk stops them all.

    `steps` is each task's share of the stage, by its index. The rest is as in `StageStarted`.
    """
    if not steps:
        return
    runner.emit(StageStarted(title, output, sum(steps.values()), len(steps), tasks_before, seconds))
    for outcome in outcomes:
        if getattr(outcome.error, "errno", None) in _OUT_OF_SPACE:
            raise RunStoppedError(
                f"The disk of {output} is full ({outcome.error}). Finished slabs are kept: make "
                "room, and run the same command again."
            ) from outcome.error
        snapshot = outcome.value if isinstance(outcome.value, Snapshot) else None
        cause = "" if outcome.error is None else cause_of(outcome.error) or "It failed."
        runner.emit(TaskEnded(steps[outcome.index], cause, snapshot))
        yield outcome


def require_all(failures: Mapping[int, BaseException], height: int, total: int) -> None:
    """Name the slabs that failed, if any did."""
    if failures:
        ranges = {k: slab_range(k, height, total) for k in sorted(failures)[:MOST_NAMED]}
        named = ", ".join(f"{k} (slices {rows.start}:{rows.stop})" for k, rows in ranges.items())
        more = f" and {len(failures) - len(ranges)} more" if len(failures) > len(ranges) else ""
        raise SlabsFailedError(
            f"{len(failures)} of {counted(ceil_div(total, height), 'slab')} failed: {named}{more}. "
            f"The first cause: {cause_of(failures[min(failures)])}"
        ) from failures[min(failures)]


def lost_its_worker(error: BaseException | None) -> bool:
    """Whether it comes of a worker's death, which another job may have brought about."""
    if error is None:
        return False
    return isinstance(error, WorkerDiedError | WorkerGroupError) or lost_its_worker(error.__cause__)


def cause_of(error: BaseException | None) -> str:
    return str(error) if isinstance(error, DistctError) else f"{type(error).__name__}: {error}"

"""What runs tasks: the interface, and the form of it that needs no cluster."""

import contextlib
import copy
import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Self

import dask.system

from distct.errors import RunStoppedError
from distct.operators.cache import Cache, CacheSpec, CacheSpecs, build_afresh
from distct.runtime.events import Event, Listener
from distct.runtime.memory import GATE, machine_memory, room_for_work
from distct.runtime.pinned import IDLE_SHARE, PINNED
from distct.runtime.waiting import POLL_SECONDS
from distct.runtime.worker_group import Assignment, GroupMember, relay_reports


@dataclass(frozen=True)
class Task:
    name: str  # Words joined by underscores, which the dashboard shows whole.
    index: int
    work: Callable[[Cache], Any]
    cache_specs: CacheSpecs = ()
    memory: int = 0  # bytes, beside its cache entries

    def run(self, cache: Cache, memory_limit: int) -> Any:
        cached = sum(spec.expected_bytes() for spec in self.cache_specs)
        with GATE.passing(self.memory, room_for_work(memory_limit) - cached):
            return self.work(cache)


@dataclass(frozen=True)
class Outcome:
    """How a task ended. An error that stops the whole run is raised instead."""

    index: int
    value: Any = None
    error: BaseException | None = None

    def __post_init__(self) -> None:
        if isinstance(self.error, RunStoppedError):  # The other tasks would fare no better.
            raise self.error


@dataclass(frozen=True)
class Worker:
    threads: int
    memory: int  # bytes
    address: str = ""  # on a cluster


# The share of a worker's memory that the cache entries of unlike tasks may take at one time.
CACHE_SHARE = 0.3
ATTEMPTS = 3  # at work that a fault or a worker's death keeps ending


def specs_of(tasks: Iterable[Task]) -> dict[str, CacheSpec[Any]]:
    return {spec.key: spec for task in tasks for spec in task.cache_specs}


def may_join(task: Task, running: Iterable[Task], room: float) -> bool:
    """Whether the task's cache entries are in use already, or fit beside those that are."""
    in_use = specs_of(running)
    needed = in_use | specs_of([task])
    if not in_use or len(needed) == len(in_use):
        return True
    return sum(spec.expected_bytes() for spec in needed.values()) <= room


class Runner(ABC):
    """Runs tasks, and passes a job's events on to its `listeners`. It serves any number of jobs."""

    listeners: Sequence[Listener] = ()
    _stop: threading.Event | None = None

    def for_job(self, listener: Listener, stop: threading.Event) -> Self:
        """A runner on the same workers, for a job that runs in a thread beside others.

        That job's events go to `listener`, and it ends with an error soon after `stop` is set.
        """
        runner = copy.copy(self)
        runner.listeners, runner._stop = [listener], stop
        return runner

    def without_listeners(self) -> Self:
        """A runner on the same workers, for a side job whose events nobody hears."""
        runner = copy.copy(self)
        runner.listeners = ()
        return runner

    @contextlib.contextmanager
    def holding(self) -> Iterator[Self]:
        """Keep the workers in service for a whole run, even while it gives them no task."""
        yield self

    def _require_wanted(self) -> None:
        if self._stop is not None and self._stop.is_set():
            raise RunStoppedError("The run was stopped. Finished slabs are kept.")

    @abstractmethod
    def workers(self) -> list[Worker]:
        """The processes that will do the work."""

    @abstractmethod
    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yield each task's outcome as it ends. Tasks are drawn only as they are needed."""

    def run_group(self, job: str, assignments: Sequence[Assignment]) -> Generator[Any, None, None]:
        """Run ranks that need each other, and yield what they report. This form has one process."""
        (member := GroupMember(job, assignments[0])).start({})
        try:
            ended = False
            while not ended:
                self._require_wanted()
                member.join(POLL_SECONDS / len(member.threads))
                reports, ended = member.news()
                yield from relay_reports(reports)
        finally:
            member.stop()

    def require_access(self, inputs: Iterable[str | None], lock: str | None) -> None:
        """Refuse workers that can't see the inputs, or the lock that is held beside the output."""

    def emit(self, event: Event) -> None:
        for listener in self.listeners:
            listener(event)

    def call(self, task: Task) -> Any:
        """Run one task, and give its value or raise its error."""
        return self.call_all([task])[0]

    def call_all(self, tasks: Iterable[Task]) -> list[Any]:
        """The tasks' values, in the order of their indices. The first error is raised."""
        values = {}
        for outcome in self.run(tasks):
            if outcome.error is not None:
                raise outcome.error
            values[outcome.index] = outcome.value
        return [values[index] for index in sorted(values)]


class ThreadRunner(Runner):
    def __init__(self, threads: int | None = None, memory: int | None = None) -> None:
        self.threads, self.memory = threads or dask.system.cpu_count(), memory or machine_memory()

    def workers(self) -> list[Worker]:
        return [Worker(self.threads, self.memory)]

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        memory, waiting = self.memory, iter(tasks)
        running: dict[Future[Any], Task] = {}
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="distct")
        task = next(waiting, None)
        try:
            while task is not None or running:
                self._require_wanted()
                while (
                    task is not None
                    and len(running) < self.threads
                    and may_join(task, running.values(), CACHE_SHARE * memory)
                ):
                    PINNED.trim(IDLE_SHARE * memory, keep=specs_of([task, *running.values()]))
                    running[pool.submit(task.run, _cache_here, memory)] = task
                    task = next(waiting, None)
                for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                    error, index = future.exception(), running.pop(future).index
                    yield Outcome(index, None if error else future.result(), error)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            PINNED.trim(IDLE_SHARE * memory)


class InlineRunner(Runner):
    """For a job within a task: it runs in that task's thread, with that task's cache entries.

    `threads` may help with the work that can be shared.
    """

    def __init__(self, cache: Cache = build_afresh, threads: int = 1) -> None:
        self.cache, self.threads = cache, threads

    def workers(self) -> list[Worker]:
        return [Worker(self.threads, machine_memory())]

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        return (Outcome(task.index, task.work(self.cache)) for task in tasks)


def _cache_here(spec: CacheSpec[Any]) -> Any:
    return PINNED.get(spec.key, functools.partial(spec.build, _cache_here))

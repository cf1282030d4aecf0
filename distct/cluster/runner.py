"""What runs tasks: the interface, and the form of it that needs no cluster."""

import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any

import dask.system
import psutil

from distct.cluster.pinned import IDLE_SHARE, PINNED
from distct.operators.tables import Fetch, Recipe


@dataclass(frozen=True)
class Task:
    name: str  # Words joined by underscores, which the dashboard shows whole.
    index: int
    work: Callable[[Fetch], Any]
    recipes: tuple[Recipe[Any], ...] = ()


@dataclass(frozen=True)
class Outcome:
    index: int
    value: Any = None
    error: BaseException | None = None


@dataclass(frozen=True)
class Worker:
    threads: int
    memory: int  # bytes


class Runner(ABC):
    @abstractmethod
    def workers(self) -> list[Worker]:
        """The processes that will do the work."""

    @abstractmethod
    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yield each task's outcome as it ends. Tasks are drawn only as they are needed."""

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
    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or dask.system.cpu_count()

    def workers(self) -> list[Worker]:
        return [Worker(self.threads, psutil.virtual_memory().total)]

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        idle_bytes = IDLE_SHARE * self.workers()[0].memory
        waiting = iter(tasks)
        running: dict[Future[Any], int] = {}
        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="distct")
        try:
            while True:
                for task in islice(waiting, self.threads - len(running)):
                    PINNED.trim(idle_bytes, keep=[recipe.key for recipe in task.recipes])
                    running[pool.submit(task.work, _fetch_here)] = task.index
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    error = future.exception()
                    yield Outcome(running.pop(future), None if error else future.result(), error)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            PINNED.trim(idle_bytes)


def _fetch_here(recipe: Recipe[Any]) -> Any:
    return PINNED.get(recipe.key, functools.partial(recipe.build, _fetch_here))


def runner_for(client: Any) -> Runner:
    """`client`, else the current Dask client, else threads in this process."""
    if isinstance(client, Runner):
        return client
    if client is None and "distributed" not in sys.modules:
        return ThreadRunner()
    from distct.cluster.dask_runner import DaskRunner, current_client

    client = current_client() if client is None else client
    return ThreadRunner() if client is None else DaskRunner(client)

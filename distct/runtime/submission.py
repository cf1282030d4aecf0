"""Keep a window of tasks on a Dask cluster, and run again those that a passing fault ended."""

import contextlib
import functools
import queue
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, span

from distct.errors import WorkerDiedError
from distct.operators.cache import CacheSpec
from distct.runtime import broadcast, inspection
from distct.runtime.runner import ATTEMPTS, CACHE_SHARE, Outcome, Task, may_join, specs_of
from distct.runtime.waiting import ROLL_CALL_SECONDS, Wait

_FILTERS = threading.Lock()  # Jobs that run side by side would restore each other's filters.


@contextlib.contextmanager
def allowing_large_tasks() -> Iterator[None]:
    """A scan in the client's memory has to travel with its tasks, so Dask need not warn of it."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


class Submission:
    """One run of tasks.

    Args:
        client: The cluster.
        memory: The memory limit of its smallest worker.
        working_threads: Asks the cluster how many threads can take work.
        idle: The wait that runs while there are none.
    """

    def __init__(
        self, client: Client, memory: int, working_threads: Callable[[], int], idle: Wait
    ) -> None:
        self.client, self.job, self.room = client, uuid.uuid4().hex, CACHE_SHARE * memory
        self.working_threads, self.idle = working_threads, idle
        self.running: dict[Future[Any], Task] = {}
        self.again: deque[Task] = deque()
        self.entries: dict[str, Future[Any]] = {}
        self.ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.faults, self.deaths, self.submissions = Counter[int](), Counter[int](), Counter[int]()
        self.alone: Task | None = None
        self.spans: dict[str, dict[str, Any]] = {}
        self.window, self.counted = 0, 0.0

    def outcomes(self, waiting: Iterator[Task]) -> Iterator[Outcome]:
        upcoming = next(waiting, None)
        while upcoming is not None or self.again or self.running:
            self._watch()
            task = self.again[0] if self.again else upcoming
            if task is not None and self.ended.empty() and self._admits(task):
                if self._entries_are_built(task):
                    self._submit(task)
                    if self.again:
                        self.again.popleft()
                    else:
                        upcoming = next(waiting, None)
                continue
            with contextlib.suppress(queue.Empty):
                if outcome := self._outcome(self.ended.get(timeout=0.5)):
                    yield outcome

    def close(self) -> None:
        """Withdraw the tasks that have not ended. This does not wait for the scheduler."""
        for future in [*self.running, *self.entries.values()]:
            future.release()

    def _watch(self) -> None:
        if self.client.status != "running":
            raise ConnectionError
        if time.monotonic() - self.counted > ROLL_CALL_SECONDS:  # Workers come and go.
            threads = self.working_threads()
            self.idle.restart() if threads else self.idle.go_on()
            self.window, self.counted = max(64, 4 * threads), time.monotonic()

    def _is_suspect(self, task: Task) -> bool:
        """A dying worker takes innocent tasks with it, so a task makes its last attempt alone."""
        return self.deaths[task.index] >= ATTEMPTS - 1

    def _admits(self, task: Task) -> bool:
        if self.alone is not None or self._is_suspect(task):
            return not self.running
        return len(self.running) < self.window and may_join(task, self.running.values(), self.room)

    def _entries_are_built(self, task: Task) -> bool:
        """A future is held while any task needs its entry, so that late workers find it."""
        if any(spec.key not in self.entries for spec in task.cache_specs):
            for key in self.entries.keys() - specs_of([task, *self.running.values()]):
                del self.entries[key]
        return all(self._is_built(list(task.cache_specs), k) for k in range(len(task.cache_specs)))

    def _is_built(self, specs: list[CacheSpec[Any]], index: int) -> bool:
        """If the building failed, so will the tasks, saying why."""
        spec = specs[index]
        if spec.key not in self.entries:
            versions = inspection.own_versions()
            build = functools.partial(broadcast.build_on_worker, specs, index, versions)
            self.entries[spec.key] = self._start(build, "cache", broadcast.task_key(spec))
        if not self.entries[spec.key].done():
            with contextlib.suppress(TimeoutError, CancelledError):
                self.entries[spec.key].exception(timeout=0.5)
        return bool(self.entries[spec.key].done())

    def _submit(self, task: Task) -> None:
        work = functools.partial(broadcast.run_on_worker, task, inspection.own_versions())
        repeat = [self.submissions[task.index]] if self.submissions[task.index] else []
        future = self._start(work, task.name, (f"{task.name}-{self.job}", task.index, *repeat))
        self.running[future] = task
        self.submissions[task.index] += 1
        self.alone = task if self._is_suspect(task) else None
        future.add_done_callback(self.ended.put)

    def _start(self, call: functools.partial[Any], stage: str, key: Any) -> Future[Any]:
        if stage not in self.spans:
            with span("distct", stage):
                self.spans[stage] = dask.get_annotations()
        with allowing_large_tasks(), dask.annotate(**self.spans[stage]):
            future: Future[Any] = self.client.submit(Opaque(call), key=key)
        return future

    def _outcome(self, future: Future[Any]) -> Outcome | None:
        """None if the task is to run again."""
        task = self.running.pop(future)
        try:
            # With no time limit, a result lost with its worker would hold up all the others.
            outcome = Outcome(task.index, future.result(timeout=0.5))
        except Exception as error:
            if not future.done() or (
                future.status == "finished" and isinstance(error, TimeoutError)
            ):
                self.running[future] = task
                future.add_done_callback(self.ended.put)
                return None
            if self.client.status != "running":
                raise
            outcome = Outcome(task.index, error=error)
        future.release()
        was_alone, self.alone = task is self.alone, None
        if self._deserves_another_try(task, outcome.error, was_alone=was_alone):
            self.again.append(task)
            return None
        if isinstance(outcome.error, KilledWorker):
            cause = "A task's worker died even when it ran alone, most likely for want of memory."
            return Outcome(task.index, error=WorkerDiedError(cause))
        return outcome

    def _deserves_another_try(
        self, task: Task, error: BaseException | None, *, was_alone: bool
    ) -> bool:
        if isinstance(error, KilledWorker):
            # The scheduler has already tried it on this many workers.
            self.deaths[task.index] += getattr(error, "allowed_failures", 0) + 1
            return not was_alone or self.deaths[task.index] < ATTEMPTS
        self.faults[task.index] += error is not None
        return isinstance(error, OSError | CancelledError) and self.faults[task.index] < ATTEMPTS


class Opaque:
    """A call that Dask can't look into, and so won't take apart."""

    def __init__(self, call: functools.partial[Any]) -> None:
        self._call = call

    def __call__(self) -> Any:
        return self._call()

"""Run tasks on a `dask.distributed` cluster."""

import contextlib
import functools
import queue
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, span

import distct
from distct.cluster import broadcast, dashboard, inspection
from distct.cluster.memory import machine_memory
from distct.cluster.runner import TABLES_SHARE, Outcome, Runner, Task, Worker, may_join, tables_of
from distct.cluster.status import JobStatus
from distct.errors import InputError, RunStoppedError
from distct.operators.tables import Recipe

_WORKER_WAIT_SECONDS = 600
_SECONDS_BETWEEN_NEWS = 0.5
# A dying worker takes innocent tasks with it, and storage has its bad moments.
_PASSING_FAULTS, _ATTEMPTS = (KilledWorker, OSError, CancelledError), 3


def current_client() -> Client | None:
    try:
        client: Client = Client.current()
    except ValueError:
        return None
    return client if client.status == "running" else None


class DaskRunner(Runner):
    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Connect a new one.")
        self.client, self._last_news = client, 0.0

    def workers(self) -> list[Worker]:
        with _needing(self.client):
            try:
                self.client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
            except TimeoutError:
                raise InputError(
                    f"No worker joined the scheduler in {_WORKER_WAIT_SECONDS} s. Start one with: "
                    f"dask worker {self.client.scheduler_info()['address']}"
                ) from None
            found = self.client.scheduler_info(n_workers=-1)["workers"].values()
        workers = [Worker(w["nthreads"], w["memory_limit"] or machine_memory()) for w in found]
        return workers or self.workers()

    def require_access(self, inputs: Iterable[str | None], lock: str | None) -> None:
        self.workers()
        # A worker that dies meanwhile is no reason to stop.
        with contextlib.suppress(OSError), _needing(self.client):
            inspection.require_same_version(self.client)
            self.client.run_on_scheduler(dashboard.publish, None)
            inspection.require_access(self.client, list(filter(None, inputs)), lock)

    def show(self, status: Callable[[], JobStatus], *, urgent: bool = False) -> None:
        if urgent or time.monotonic() - self._last_news > _SECONDS_BETWEEN_NEWS:
            with _needing(self.client):
                self.client.run_on_scheduler(dashboard.publish, status())
            self._last_news = time.monotonic()

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        run = _Run(self.client, self.workers())
        try:
            with _needing(self.client):
                yield from run.outcomes(iter(tasks))
        finally:
            if run.running and self.client.status == "running":
                with contextlib.suppress(OSError):
                    self.client.cancel(list(run.running))


@contextlib.contextmanager
def _needing(client: Client) -> Iterator[None]:
    """Dask reports a lost scheduler in many ways."""
    try:
        yield
    except Exception as error:
        time.sleep(0.2 * isinstance(error, OSError | CancelledError))  # for the client to notice
        if client.status == "running":
            raise
        raise RunStoppedError(
            "The connection to the Dask scheduler was lost. Finished slabs are kept: start the "
            "scheduler, and run the same command again."
        ) from error


class _Run:
    """Keeps a window of tasks on the cluster."""

    def __init__(self, client: Client, workers: list[Worker]) -> None:
        self.client, self.job = client, uuid.uuid4().hex
        self.room = TABLES_SHARE * min(worker.memory for worker in workers)
        self.running: dict[Future[Any], Task] = {}
        self.tables: dict[str, Future[Any]] = {}
        self.ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.attempts: Counter[int] = Counter()
        self.spans: dict[str, dict[str, Any]] = {}
        self.window, self.counted = 0, 0.0

    def outcomes(self, waiting: Iterator[Task]) -> Iterator[Outcome]:
        task = next(waiting, None)
        while task is not None or self.running:
            if self.client.status != "running":
                raise ConnectionError
            if task is not None and self.ended.empty() and self._admits(task):
                if self._tables_are_built(task):
                    self._submit(task)
                    task = next(waiting, None)
                continue
            with contextlib.suppress(queue.Empty):
                if outcome := self._outcome(self.ended.get(timeout=0.5)):
                    yield outcome

    def _admits(self, task: Task) -> bool:
        if time.monotonic() - self.counted > 5:  # Workers come and go.
            self.window = max(64, 4 * sum(self.client.nthreads().values()))
            self.counted = time.monotonic()
        return len(self.running) < self.window and may_join(task, self.running.values(), self.room)

    def _tables_are_built(self, task: Task) -> bool:
        """A future is held while any task needs its table, so that late workers find it."""
        if any(recipe.key not in self.tables for recipe in task.recipes):
            for key in self.tables.keys() - tables_of([task, *self.running.values()]):
                del self.tables[key]
        return all(self._is_built(list(task.recipes), k) for k in range(len(task.recipes)))

    def _is_built(self, recipes: list[Recipe[Any]], index: int) -> bool:
        """If the building failed, so will the tasks, saying why."""
        recipe = recipes[index]
        if recipe.key not in self.tables:
            build = functools.partial(broadcast.build_on_worker, recipes, index)
            self.tables[recipe.key] = self._start(build, "tables", broadcast.task_key(recipe))
        if not self.tables[recipe.key].done():
            with contextlib.suppress(TimeoutError, CancelledError):
                self.tables[recipe.key].exception(timeout=0.5)
        return bool(self.tables[recipe.key].done())

    def _submit(self, task: Task) -> None:
        work = functools.partial(broadcast.run_on_worker, task, distct.__version__)
        again = [self.attempts[task.index]] if self.attempts[task.index] else []
        future = self._start(work, task.name, (f"{task.name}-{self.job}", task.index, *again))
        self.running[future] = task
        future.add_done_callback(self.ended.put)

    def _start(self, call: functools.partial[Any], stage: str, key: Any) -> Future[Any]:
        if stage not in self.spans:
            with span("distct", stage):
                self.spans[stage] = dask.get_annotations()
        with warnings.catch_warnings(), dask.annotate(**self.spans[stage]):
            # A scan in the client's memory has to travel with its tasks.
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future[Any] = self.client.submit(_Opaque(call), key=key)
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
            self.attempts[task.index] += 1
            if isinstance(error, _PASSING_FAULTS) and self.attempts[task.index] < _ATTEMPTS:
                self._submit(task)
                return None
            outcome = Outcome(task.index, error=error)
        future.release()
        return outcome


class _Opaque:
    """A call that Dask can't look into, and so won't take apart."""

    def __init__(self, call: functools.partial[Any]) -> None:
        self._call = call

    def __call__(self) -> Any:
        return self._call()

"""Run tasks on a `dask.distributed` cluster."""

import functools
import queue
import uuid
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import psutil
from distributed import Client, Future

from distct.cluster import broadcast
from distct.cluster.runner import TABLES_SHARE, Outcome, Runner, Task, Worker, may_join, tables_of
from distct.errors import InputError

_WORKER_WAIT_SECONDS = 600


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
        self.client = client

    def workers(self) -> list[Worker]:
        try:
            self.client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"No worker joined the scheduler in {_WORKER_WAIT_SECONDS} s. Start one with: "
                f"dask worker {self.client.scheduler_info()['address']}"
            ) from None
        found = self.client.scheduler_info(n_workers=-1)["workers"].values()
        unlimited = psutil.virtual_memory().total
        return [Worker(w["nthreads"], w["memory_limit"] or unlimited) for w in found]

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        waiting, job, workers = iter(tasks), uuid.uuid4().hex, self.workers()
        window = max(64, 4 * sum(worker.threads for worker in workers))
        room = TABLES_SHARE * min(worker.memory for worker in workers)
        running: dict[Future[Any], Task] = {}
        tables: dict[str, Future[Any]] = {}
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        task = next(waiting, None)
        try:
            while task is not None or running:
                while (
                    task is not None
                    and len(running) < window
                    and may_join(task, running.values(), room)
                ):
                    self._build_tables(task, running.values(), tables)
                    future = self._submit(task, job)
                    running[future] = task
                    future.add_done_callback(ended.put)
                    task = next(waiting, None)
                future = ended.get()
                yield _outcome(running.pop(future).index, future)
                future.release()
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))

    def _build_tables(
        self, task: Task, running: Iterable[Task], tables: dict[str, Future[Any]]
    ) -> None:
        """A future is held while any task needs its table, so that late workers find it."""
        if any(recipe.key not in tables for recipe in task.recipes):
            for key in tables.keys() - tables_of([task, *running]):
                del tables[key]
        for index, recipe in enumerate(task.recipes):
            if recipe.key not in tables:
                build = functools.partial(broadcast.build_on_worker, list(task.recipes), index)
                tables[recipe.key] = self.client.submit(
                    _Opaque(build), key=broadcast.task_key(recipe)
                )
                tables[recipe.key].exception()  # Wait. If it failed, so will its tasks, saying why.

    def _submit(self, task: Task, job: str) -> Future[Any]:
        work = _Opaque(functools.partial(broadcast.run_on_worker, task))
        with warnings.catch_warnings():
            # A scan in the client's memory has to travel with its tasks.
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future[Any] = self.client.submit(work, key=(f"{task.name}-{job}", task.index))
        return future


class _Opaque:
    """A call that Dask can't look into, and so won't take apart."""

    def __init__(self, call: functools.partial[Any]) -> None:
        self._call = call

    def __call__(self) -> Any:
        return self._call()


def _outcome(index: int, future: Future[Any]) -> Outcome:
    try:
        return Outcome(index, future.result())
    except Exception as error:
        return Outcome(index, error=error)

"""Run tasks on a `dask.distributed` cluster."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client

from distct.cluster import dashboard, inspection
from distct.cluster.memory import machine_memory
from distct.cluster.runner import Outcome, Runner, Task, Worker
from distct.cluster.status import JobStatus
from distct.cluster.submission import Submission
from distct.cluster.waiting import Wait, answer_to
from distct.errors import InputError, RunStoppedError, warn

_SECONDS_BETWEEN_NEWS = 0.5


def current_client() -> Client | None:
    try:
        client: Client = Client.current()
    except ValueError:
        return None
    return client if client.status == "running" else None


class DaskRunner(Runner):
    """`say` shows the user what the run is waiting for."""

    def __init__(self, client: Client, say: Callable[[str], None] = warn) -> None:
        if not isinstance(client, Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Connect a new one.")
        self.client, self.say, self._last_news = client, say, 0.0
        self._address = getattr(client.scheduler, "address", "ADDRESS")

    def workers(self) -> list[Worker]:
        waiting = self._wait_for_a_worker()
        while not (found := self._described_workers()):
            waiting.go_on()
            time.sleep(0.2)
        return [Worker(w["nthreads"], w["memory_limit"] or machine_memory()) for w in found]

    def require_access(self, inputs: Iterable[str | None], lock: str | None) -> None:
        self.workers()
        with contextlib.suppress(OSError):  # A worker that dies meanwhile is no reason to stop.
            self._ask(inspection.require_same_versions, self.client)
            self._ask(self.client.run_on_scheduler, dashboard.publish, None)
            self._ask(inspection.require_access, self.client, list(filter(None, inputs)), lock)

    def show(self, status: Callable[[], JobStatus], *, urgent: bool = False) -> None:
        if urgent or time.monotonic() - self._last_news > _SECONDS_BETWEEN_NEWS:
            self._ask(self.client.run_on_scheduler, dashboard.publish, status())
            self._last_news = time.monotonic()

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        memory = min(worker.memory for worker in self.workers())
        submission = Submission(
            self.client, memory, self._working_threads, self._wait_for_a_worker()
        )
        with _needing(self.client), contextlib.closing(submission):
            yield from submission.outcomes(iter(tasks))

    def _working_threads(self) -> int:
        """A worker that Dask has paused for want of memory counts until its tasks have ended."""
        return sum(
            worker["nthreads"]
            for worker in self._described_workers()
            if worker.get("status", "running") == "running"
            or worker["metrics"].get("task_counts", {}).get("executing")
        )

    def _described_workers(self) -> list[dict[str, Any]]:
        return list(self._ask(self.client.scheduler_info, -1)["workers"].values())

    def _wait_for_a_worker(self) -> Wait:
        remedy = f"Start one with `dask worker {self._address}`, or give the others more memory."
        return Wait("a worker that can take work", remedy, self.say)

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        with _needing(self.client):
            return answer_to(lambda: request(*arguments), self.say)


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

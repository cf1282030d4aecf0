"""Run tasks on a `dask.distributed` cluster."""

import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, Self

from distributed import Client

from distct.errors import InputError, RunStoppedError, warn
from distct.runtime import dashboard, inspection
from distct.runtime.dask_group import run_group
from distct.runtime.events import Listener, Note
from distct.runtime.holding import holding
from distct.runtime.memory import machine_memory
from distct.runtime.runner import Outcome, Runner, Task, Worker
from distct.runtime.submission import Submission
from distct.runtime.waiting import POLL_SECONDS, Wait, answer_to
from distct.runtime.worker_group import Assignment


def current_client() -> Client | None:
    try:
        client: Client = Client.current()
    except ValueError:
        return None
    return client if client.status == "running" else None


class DaskRunner(Runner):
    """The dashboard listens too. With no other listener, a long wait is told in a warning."""

    def __init__(self, client: Client, listeners: Sequence[Listener] = ()) -> None:
        if not isinstance(client, Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        if client.status != "running":
            raise InputError(f"The Dask client is {client.status}. Connect a new one.")
        self.client, self._audience = client, list(listeners)
        self.listeners = [*listeners, dashboard.Feed(self._publish)]
        self._address = getattr(client.scheduler, "address", "ADDRESS")
        self._is_held = False

    def for_job(self, listener: Listener, stop: threading.Event) -> Self:
        runner = super().for_job(listener, stop)
        runner.listeners = [listener, dashboard.Feed(runner._publish)]
        return runner

    @contextlib.contextmanager
    def holding(self) -> Iterator[Self]:
        with contextlib.ExitStack() as stack:
            if not self._is_held:  # A run within a run shares the outer one's hold.
                stack.enter_context(holding(self.client, self._tell_of_wait))
                stack.callback(setattr, self, "_is_held", False)
                self._is_held = True
            yield self

    def workers(self) -> list[Worker]:
        waiting = self._wait_for_a_worker()
        while not (found := self._described_workers()):
            waiting.go_on()
            time.sleep(POLL_SECONDS)
        limits = {address: w["memory_limit"] or machine_memory() for address, w in found.items()}
        return [Worker(found[at]["nthreads"], limits[at], at) for at in sorted(found)]

    def require_same_versions(self) -> None:
        self.workers()
        with contextlib.suppress(OSError):  # A worker that dies meanwhile is no reason to stop.
            self._ask(inspection.require_same_versions, self.client)
            self._publish(None)

    def require_access(self, inputs: Iterable[str | None], lock: str | None) -> None:
        self.require_same_versions()
        with contextlib.suppress(OSError):
            self._ask(inspection.require_access, self.client, list(filter(None, inputs)), lock)

    def run(self, tasks: Iterable[Task]) -> Iterator[Outcome]:
        memory = min(worker.memory for worker in self.workers())
        submission = Submission(
            self.client, memory, self._working_threads, self._wait_for_a_worker()
        )
        with _detecting_lost_scheduler(self.client), contextlib.closing(submission):
            yield from submission.outcomes(iter(tasks))

    def run_group(self, job: str, assignments: Sequence[Assignment]) -> Generator[Any, None, None]:
        waiting = Wait("the workers to answer", "Check them.", self._tell_of_wait)
        with _detecting_lost_scheduler(self.client):
            yield from run_group(self.client, job, assignments, self._described_workers, waiting)

    def _working_threads(self) -> int:
        """A worker that Dask has paused for want of memory counts until its tasks have ended."""
        return sum(
            worker["nthreads"]
            for worker in self._described_workers().values()
            if worker.get("status", "running") == "running"
            or worker["metrics"].get("task_counts", {}).get("executing")
        )

    def _described_workers(self) -> dict[str, dict[str, Any]]:
        return self._ask(self.client.scheduler_info, -1)["workers"]

    def _wait_for_a_worker(self) -> Wait:
        remedy = f"Start one with `dask worker {self._address}`, or give the others more memory."
        return Wait("a worker that can take work", remedy, self._tell_of_wait)

    def _tell_of_wait(self, message: str) -> None:
        """A wait concerns every job, so it is kept out of any one job's events and warnings."""
        for listener in self._audience:
            listener(Note(message))
        if not self._audience:
            contextvars.Context().run(warn, message)

    def _publish(self, status: dashboard.Status | None) -> None:
        self._ask(self.client.run_on_scheduler, dashboard.publish, status, self.client.id)

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        """Every wait on the cluster comes here at least once in two seconds."""
        self._require_wanted()
        with _detecting_lost_scheduler(self.client):
            return answer_to(lambda: request(*arguments), self._tell_of_wait)


@contextlib.contextmanager
def _detecting_lost_scheduler(client: Client) -> Iterator[None]:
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

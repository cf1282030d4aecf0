"""Keep a cluster in service for as long as a run lasts.

Dask judges by tasks alone whether a cluster is needed, and waits 5 minutes for a frozen worker.
"""

import contextlib
import operator
import pkgutil
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from dask.task_spec import Task
from distributed import Client, Future, get_worker, secede
from distributed.worker import WORKER_ANY_RUNNING

from distct.checks import format_duration
from distct.constants import ANSWER_SECONDS
from distct.runtime.waiting import POLL_SECONDS, ROLL_CALL_SECONDS, configured_seconds

_HOLD = "hold_the_worker"


def submit_hold(client: Client, worker: str | None = None) -> Future[None]:
    """Start a task that takes no thread, and lasts until its future is released.

    Meanwhile the scheduler is not idle, and an adaptive cluster starts or keeps a worker for it.
    """
    # It goes by name, since a worker with no distct would die of unpickling the function.
    function = Task(None, pkgutil.resolve_name, f"{__name__}:{_hold.__name__}")
    key = f"{_HOLD}-{uuid.uuid4().hex}"
    future: Future[None] = client.submit(operator.call, function, key=key, workers=worker)
    return future


def is_holding(scheduler: Any, client: str) -> bool:
    """Whether that client has a run going. Its holds go when the run ends, or the client dies."""
    wanted = getattr(scheduler.clients.get(client), "wants_what", ())
    return any(str(task.key).startswith(_HOLD) for task in wanted)


def _hold() -> None:
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()
    while task.state in ("executing", "long-running") and worker.status in WORKER_ANY_RUNNING:
        time.sleep(POLL_SECONDS)


@contextlib.contextmanager
def holding(client: Client, say: Callable[[str], None]) -> Iterator[None]:
    """Hold one worker, and give up those that fall silent. That ends any wait for their answers."""
    monitor, ended = HeartbeatMonitor(say), threading.Event()

    def keep_watch(hold: Future[None]) -> None:
        while not ended.wait(ROLL_CALL_SECONDS):
            with contextlib.suppress(Exception):  # The run itself reports a lost scheduler.
                if hold.done():
                    hold = submit_hold(client)
                if lost := monitor.lost_among(client.scheduler_info(-1)["workers"]):
                    _restart(client, lost)
        hold.release()

    threading.Thread(target=keep_watch, args=(submit_hold(client),), daemon=True).start()
    try:
        yield
    finally:
        ended.set()


class HeartbeatMonitor:
    """Finds the workers whose heartbeats have stopped.

    It counts calls and reads no clock, so a pause of the client or the scheduler blames no worker.
    """

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self.limit = say, configured_seconds("worker-silence", "30s")
        self.missed: dict[tuple[str, float], int] = {}  # by address and latest heartbeat
        self.silent: set[str] = set()

    def lost_among(self, workers: Mapping[str, Mapping[str, Any]]) -> list[str]:
        """Those to give up. The last ones are waited for, unless a nanny can restart them."""
        beats = [(address, worker["last_seen"]) for address, worker in workers.items()]
        self.missed = {beat: self.missed.get(beat, -1) + 1 for beat in beats}
        most = self.limit / ROLL_CALL_SECONDS
        named, self.silent = self.silent, {at for (at, _), n in self.missed.items() if n >= most}
        for address in sorted(self.silent - named):
            self.say(f"The worker {address} has been silent for {format_duration(self.limit)}.")
        # A worker that fell silent just after another must not count as one that answers.
        some_answer = any(missed <= most / 2 for missed in self.missed.values())
        return [address for address in self.silent if some_answer or workers[address]["nanny"]]


def _restart(client: Client, workers: list[str]) -> None:
    """As at Dask's own limit, a worker that no nanny restarts is removed."""
    scheduler: Any = client.scheduler
    client.sync(
        scheduler.restart_workers,
        workers=workers,
        timeout=ANSWER_SECONDS,
        wait_for_workers=False,
        on_error="return",
        stimulus_id=f"distct-silent-worker-{time.time()}",
    )

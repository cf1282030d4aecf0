"""The scans in hand, each in a thread of its own that drives its job on the shared workers."""

import contextlib
import itertools
import queue
import threading
import time

from distct.batch.parts import Part
from distct.batch.work import Inspector
from distct.constants import ANSWER_SECONDS
from distct.runtime.events import Event, Iterated, StageStarted, TaskEnded
from distct.runtime.progress import StageProgress
from distct.runtime.runner import Runner

_MOST_AT_ONCE = 16  # Their threads share one interpreter, so more would only wait for it.


class ScanThreads:
    """One more scan than the workers have threads is in hand, so that the next is always read."""

    def __init__(self, work: Inspector, runner: Runner, *, is_watched: bool) -> None:
        self.work, self.runner, self.is_watched = work, runner, is_watched
        self.threads: dict[str, threading.Thread] = {}  # by the part's name
        self._ended: queue.SimpleQueue[tuple[Part, Exception | None]] = queue.SimpleQueue()
        self._places, self._most = itertools.count(), 0
        self._busy_since, self._seconds_each, self._finished = 0.0, 0.0, 0

    def has_room(self) -> bool:
        return len(self.threads) < self._most or not self.threads

    def seconds_for(self, waiting: int) -> float | None:
        """For so many scans and those in hand, at the pace since the threads were last idle."""
        if not self._finished:
            return None
        left = self._seconds_each * (self._finished + len(self.threads) + waiting)
        return left - (time.monotonic() - self._busy_since)

    def start(self, part: Part) -> None:
        threads = sum(worker.threads for worker in self.runner.workers())  # Workers come and go.
        self._most = min(threads + 1, _MOST_AT_ONCE)
        if not self.threads:
            self._busy_since, self._finished = time.monotonic(), 0
        part.state, part.doing = "running", "Opening"
        thread = threading.Thread(target=self._run, args=(part, next(self._places)), daemon=True)
        thread.start()
        self.threads[part.name] = thread

    def next_ended(self, seconds: float) -> tuple[Part, Exception | None] | None:
        """A part that ends within that time, with its error if it had one."""
        with contextlib.suppress(queue.Empty):
            part, error = self._ended.get(timeout=seconds)
            del self.threads[part.name]
            self._finished += 1
            # Those in hand are taken to be a third done: some wait for their turn.
            made = self._finished + len(self.threads) / 3
            self._seconds_each = (time.monotonic() - self._busy_since) / made
            return part, error
        return None

    def close(self) -> None:
        """Stop those that are left, and give them time to release their locks."""
        self.work.stop.set()
        deadline = time.monotonic() + ANSWER_SECONDS
        for thread in self.threads.values():
            thread.join(max(deadline - time.monotonic(), 0))

    def _run(self, part: Part, place: int) -> None:
        runner = self.runner.for_job(_PartProgress(part), self.work.stop)
        try:
            self.work.carry_out(part, place, runner, is_watched=self.is_watched)
        except Exception as error:
            self._ended.put((part, error))
        else:
            self._ended.put((part, None))


class _PartProgress:
    """Words a job's events as what its part is doing."""

    def __init__(self, part: Part) -> None:
        self.part = part

    def __call__(self, event: Event) -> None:
        if isinstance(event, StageStarted):
            self.progress = StageProgress(event)
        elif isinstance(event, TaskEnded | Iterated):
            self.progress.take(event, 0)
        else:
            return
        title, done, total = self.progress.stage.title, self.progress.done, self.progress.total
        self.part.doing = f"{title}, {done:,} of {total:,}"

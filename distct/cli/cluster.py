"""The cluster that a command runs on, and its progress on stderr."""

import contextlib
import time
from collections.abc import Iterator

import rich.progress
from rich.console import Console

from distct.cli.options import parse_size
from distct.cluster.connect import local_client, remote_client
from distct.cluster.dask_runner import DaskRunner
from distct.cluster.runner import Runner
from distct.errors import warn
from distct.jobs.progress import Progress

_SECONDS_BETWEEN_LOG_LINES = 30


class ProgressBar(Progress):
    """A live bar on a terminal. A log file gets a line now and then."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("left:"),
            rich.progress.TimeRemainingColumn(),
            console=self.console,
            speed_estimate_period=3600,
        )
        self._last_line = time.monotonic()

    def say(self, message: str) -> None:
        self.console.print(message)

    def start(self, title: str, total: int) -> None:
        self.bar.start()
        self.bar.advance(self.bar.add_task(title, total=total), 0)

    def advance(self, steps: int) -> None:
        self.bar.advance(self.bar.task_ids[-1], steps)
        overdue = time.monotonic() - self._last_line > _SECONDS_BETWEEN_LOG_LINES
        if overdue and not self.console.is_terminal:
            self.console.print(self.bar.make_tasks_table(self.bar.tasks[-1:]))
            self._last_line = time.monotonic()


@contextlib.contextmanager
def cluster(
    scheduler: str | None = None, threads: int | None = None, memory_limit: str | None = None
) -> Iterator[tuple[Runner, Progress]]:
    memory = parse_size("--memory-limit", memory_limit)
    if scheduler and (threads or memory):
        warn(
            "--threads and --memory-limit size a local cluster. A scheduler's workers keep their "
            "own."
        )
    progress = ProgressBar()
    with remote_client(scheduler) if scheduler else local_client(threads, memory) as client:
        progress.say(f"Dashboard: {client.dashboard_link}")
        if not client.nthreads():
            progress.say("Waiting for a worker to join")
        try:
            yield DaskRunner(client), progress
        finally:
            if progress.bar.tasks:
                progress.bar.stop()

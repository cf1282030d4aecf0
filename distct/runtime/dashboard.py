"""The page /distct on the Dask dashboard. `Feed` runs in the client, the rest in the scheduler."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
from dask.utils import format_time
from tornado.web import RequestHandler

from distct.constants import MOST_LISTED, PROGRESS_SECONDS
from distct.runtime.events import (
    MOST_RESIDUALS,
    Event,
    Iterated,
    Previewed,
    QueueChanged,
    Snapshot,
    StageStarted,
    TaskEnded,
)

ROUTE = "/distct"
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("distct.runtime", ""), autoescape=True)


@dataclass
class JobStatus:
    """How a stage stands."""

    stage: StageStarted
    ended: int = 0
    failed: int = 0
    steps_done: int = 0
    rate: float = 0.0  # steps a second
    snapshot: Snapshot = field(default_factory=Snapshot)
    preview: Sequence[str] = ()

    @property
    def title(self) -> str:
        return f"{self.stage.output or 'In memory'}: {self.stage.title}"


Status = JobStatus | QueueChanged


class Feed:
    """A listener that sums the events up, and sends the sum on now and then."""

    def __init__(self, send: Callable[[Status], None]) -> None:
        self.send, self._preview = send, Previewed("", ())

    def __call__(self, event: Event) -> None:
        now = time.monotonic()
        if isinstance(event, QueueChanged):
            self.send(event)
        elif isinstance(event, Previewed):
            self._preview = event
        elif isinstance(event, StageStarted):
            pictures = self._preview.pictures if self._preview.output == event.output else ()
            self.status = JobStatus(event, preview=pictures)
            self.steps, self.started, self.sent = 0, now, now
            self.send(self.status)
        elif isinstance(event, TaskEnded | Iterated):
            status = self.status
            if isinstance(event, TaskEnded):
                status.ended, status.failed = status.ended + 1, status.failed + event.failed
                status.steps_done += event.steps
                status.snapshot = event.snapshot or status.snapshot
            else:
                residuals = [*status.snapshot.residuals, event.residual][-MOST_RESIDUALS:]
                status.snapshot = Snapshot(residuals, (event.snapshot or status.snapshot).picture)
                status.stage, status.steps_done = event.revised(status.stage), event.iteration
                if not event.iteration:  # The coarser grids say nothing of the pace.
                    self.steps, self.started = -1, now
            self.steps += event.steps if isinstance(event, TaskEnded) else 1
            status.rate = self.steps / max(now - self.started, 1e-9)
            if 0 < status.ended == status.stage.tasks or now - self.sent > PROGRESS_SECONDS:
                self.send(status)
                self.sent = time.monotonic()


Jobs = dict[str, tuple[Status, float]]  # by title or folder, with the time of the last news


def publish(status: Status | None, dask_scheduler: Any) -> None:
    """Add the page if it is not there yet, and the status to it."""
    jobs: Jobs | None = dask_scheduler.extensions.get("distct")
    if jobs is None:
        jobs = dask_scheduler.extensions["distct"] = {}
        # Dask has no public call that adds a page to a running scheduler. A job needs no page.
        with contextlib.suppress(AttributeError, TypeError):
            dask_scheduler.http_application.add_handlers(".*", [(ROUTE, _Page, {"jobs": jobs})])
    if status is not None:
        key = status.folder if isinstance(status, QueueChanged) else status.title
        jobs[key] = (status, time.monotonic())
        alike = [key for key, (other, _) in jobs.items() if type(other) is type(status)]
        if len(alike) > MOST_LISTED:
            del jobs[min(alike, key=lambda key: jobs[key][1])]


class _Page(RequestHandler):
    def initialize(self, jobs: Jobs) -> None:
        self.jobs = jobs

    def get(self) -> None:
        every = [(status, time.monotonic() - heard) for status, heard in self.jobs.values()][::-1]
        jobs = [(status, silent) for status, silent in every if isinstance(status, JobStatus)]
        queues = [status for status, _ in every if isinstance(status, QueueChanged)]
        page = _TEMPLATES.get_template("dashboard.html")
        self.write(page.render(jobs=jobs, queues=queues, duration=format_time, curve=_curve))


def _curve(residuals: Sequence[float]) -> str:
    """The points of a line in a 100 x 100 box, on a logarithmic scale."""
    logs = [math.log(max(value, 1e-12)) for value in residuals]
    high, span = max(logs), (max(logs) - min(logs)) or 1
    steps = max(len(logs) - 1, 1)
    return " ".join(
        f"{100 * k / steps:.1f},{100 * (high - v) / span:.1f}" for k, v in enumerate(logs)
    )

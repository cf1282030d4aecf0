"""The page /distct on the Dask dashboard. `Feed` runs in the client, the rest in the scheduler."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
from tornado.web import RequestHandler

from distct.checks import format_duration
from distct.constants import MOST_LISTED, MOST_NAMED, PROGRESS_SECONDS
from distct.runtime.events import (
    MOST_RESIDUALS,
    Event,
    Iterated,
    Note,
    Previewed,
    QueueChanged,
    Snapshot,
    StageStarted,
    TaskEnded,
)
from distct.runtime.holding import is_holding
from distct.runtime.progress import Advance, StageProgress

ROUTE = "/distct"
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("distct.runtime", ""), autoescape=True)


@dataclass
class Status:
    """How a stage stands, or a batch if it has a `queue`.

    Attributes:
        seconds: How long the stage had lasted when this was sent.
        remarks: The causes of failed tasks, and what else was said meanwhile.
    """

    progress: StageProgress
    seconds: float = 0.0
    snapshot: Snapshot = field(default_factory=Snapshot)
    preview: Sequence[str] = ()
    queue: QueueChanged | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        stage = self.progress.stage
        if self.queue:
            return f"Batch into {stage.output}"
        return f"{stage.output or 'In memory'}: {stage.title}"

    def remark(self, text: str) -> None:
        self.remarks = list(dict.fromkeys([*self.remarks, text]))[-MOST_NAMED:]

    def take(self, event: Advance) -> None:
        self.progress.take(event, self.seconds)
        if isinstance(event, Iterated):
            residuals = [*self.snapshot.residuals, event.residual][-MOST_RESIDUALS:]
            self.snapshot = Snapshot(residuals, (event.snapshot or self.snapshot).picture)
        elif isinstance(event, QueueChanged):
            self.queue = event
        elif event.cause:
            self.remark(event.cause)
        else:
            self.snapshot = event.snapshot or self.snapshot


class Feed:
    """A listener that sums the events up, and sends the sum on now and then."""

    def __init__(self, send: Callable[[Status], None]) -> None:
        self.send, self._preview = send, Previewed("", ())
        self._status: Status | None = None
        self._began = self._sent = 0.0

    def __call__(self, event: Event) -> None:
        if isinstance(event, Previewed):
            self._preview = event
            return
        if isinstance(event, StageStarted):
            self._begin(event)
        elif isinstance(event, QueueChanged) and not (self._status and self._status.queue):
            self._begin(event.as_stage())
        if (status := self._status) is None:
            return
        status.seconds = time.monotonic() - self._began
        if isinstance(event, Note):
            if status.progress.is_finished or status.queue:
                return
            status.remark(event.message)
        elif not isinstance(event, StageStarted):
            status.take(event)
        is_routine = isinstance(event, Iterated) or (
            isinstance(event, TaskEnded) and not event.cause
        )
        is_early = time.monotonic() - self._sent < PROGRESS_SECONDS
        if not (is_routine and is_early) or status.progress.is_finished:
            self.send(status)
            self._sent = time.monotonic()

    def _begin(self, stage: StageStarted) -> None:
        pictures = self._preview.pictures if self._preview.output == stage.output else ()
        self._status, self._began = Status(StageProgress(stage), preview=pictures), time.monotonic()


@dataclass
class _Posted:
    """A status in the scheduler, with its sender, and the workers that its stage has had."""

    status: Status
    client: str
    workers: set[str]
    heard: float = field(default_factory=time.monotonic)

    def shown(self, scheduler: Any) -> dict[str, Any]:
        progress, silent = self.status.progress, time.monotonic() - self.heard
        is_going = not progress.is_finished and is_holding(scheduler, self.client)
        if is_going:
            state = progress.outlook(self.status.seconds + silent) or "running"
        elif progress.is_finished:
            state = "ended with failures" if progress.failed else "finished"
        else:
            state = "stopped: run the same command again to go on"
        left = sorted(self.workers - set(scheduler.workers)) if is_going else []
        remarks = [*self.status.remarks, *(f"The worker {at} has left." for at in left)]
        return vars(self.status) | {
            "title": self.status.title,
            "silent": silent,
            "state": state,
            "is_going": is_going,
            "remarks": remarks,
        }


def publish(status: Status | None, client: str, dask_scheduler: Any) -> None:
    """Add the page if it is not there yet, and that client's status to it."""
    posted: dict[str, _Posted] | None = dask_scheduler.extensions.get("distct")
    if posted is None:
        posted = dask_scheduler.extensions["distct"] = {}
        # Dask has no public call that adds a page to a running scheduler. A job needs no page.
        with contextlib.suppress(AttributeError, TypeError):
            route = ROUTE, _Page, {"scheduler": dask_scheduler}
            dask_scheduler.http_application.add_handlers(".*", [route])
    if status is not None:
        earlier, workers = posted.get(status.title), set(dask_scheduler.workers)
        if earlier and earlier.client == client and earlier.status.seconds <= status.seconds:
            workers |= earlier.workers
        posted[status.title] = _Posted(status, client, workers)
        alike = [k for k, one in posted.items() if bool(one.status.queue) == bool(status.queue)]
        if len(alike) > MOST_LISTED:
            del posted[min(alike, key=lambda title: posted[title].heard)]


class _Page(RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self) -> None:
        jobs = [one.shown(self.scheduler) for one in self.scheduler.extensions["distct"].values()]
        jobs.sort(key=lambda job: (not job["queue"], not job["is_going"], job["silent"] // 60))
        page = _TEMPLATES.get_template("dashboard.html")
        self.write(page.render(jobs=jobs, duration=format_duration, curve=_curve))


def _curve(residuals: Sequence[float]) -> str:
    """The points of a line in a 100 x 100 box, on a logarithmic scale."""
    logs = [math.log(max(value, 1e-12)) for value in residuals]
    high, span = max(logs), (max(logs) - min(logs)) or 1
    steps = max(len(logs) - 1, 1)
    return " ".join(
        f"{100 * k / steps:.1f},{100 * (high - v) / span:.1f}" for k, v in enumerate(logs)
    )

"""A command's progress on stderr."""

import threading
from typing import Any

import rich.progress
from dask.utils import format_time
from rich.console import Console

from distct.cli import say
from distct.constants import LONG_WAIT_SECONDS
from distct.runtime.events import Event, Iterated, Note, Previewed, QueueChanged, StageStarted

SECONDS_BETWEEN_LINES = 30.0


class TimeLeftColumn(rich.progress.ProgressColumn):
    """A stage's time left, unless it has stood still for twice as long as ever before."""

    def __init__(self) -> None:
        super().__init__()
        self.pace: dict[int, tuple[float, float]] = {}  # the latest step's time, the longest gap

    def note_step(self, stage: rich.progress.Task) -> None:
        now = stage.get_time()
        latest, longest = self.pace.get(stage.id, (now, 0))
        self.pace[stage.id] = now, max(longest, now - latest)

    def render(self, task: rich.progress.Task) -> str:
        if task.id not in self.pace or not (left := task.time_remaining):
            return ""
        latest, longest = self.pace[task.id]
        if (still := task.get_time() - latest) > max(2 * longest, LONG_WAIT_SECONDS):
            return f"no progress for {format_time(round(still))}"
        return f"about {format_time(left)} left"


class ProgressBar:
    """A live bar on a terminal. A log file gets a line for each stage, and one now and then."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.outlook = TimeLeftColumn()
        self.bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            self.outlook,
            rich.progress.TextColumn("{task.fields[note]}"),
            console=self.console,
            speed_estimate_period=3600,
        )
        self._closed = threading.Event()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Note):
            self.console.print(event.message)
        elif isinstance(event, StageStarted):
            self._start(event.title, event.steps)
        elif isinstance(event, Iterated):
            self._iterate(event)
        elif isinstance(event, Previewed):
            self.console.print(f"A coarse preview is ready: distct view {event.output}")
        elif isinstance(event, QueueChanged):
            self._show_queue(event)
        else:
            self._reach(self.bar.tasks[-1].completed + event.steps)
            if not self.console.is_terminal and self.bar.tasks[-1].finished:
                self._print_line()

    def _iterate(self, event: Iterated) -> None:
        stage = self.bar.tasks[-1]
        if not event.iteration:  # The coarser grids say nothing of the pace.
            began = stage.start_time
            self.bar.reset(stage.id)
            stage.start_time = began
            self.bar.advance(stage.id, 0)
        # Rich would forget the pace if it were told of another total.
        stage.total, stage.finished_time = max(stage.total or 0, event.expects), None
        self._reach(event.iteration, note=f"residual {event.residual:.3g}")

    def _show_queue(self, queue: QueueChanged) -> None:
        if not self.bar.tasks:
            self._start("Scans", queue.total)
        note = "; ".join(f"{name}: {doing}" for name, doing in queue.running[:2])
        self._reach(queue.ended, total=queue.total, note=note)
        if queue.ended < queue.total:  # A watch may bring more scans after the last has ended.
            self.bar.tasks[-1].finished_time = None

    def _start(self, title: str, total: int) -> None:
        for earlier in self.bar.tasks[-1:]:  # A solver may stop before its last iteration.
            self.bar.update(earlier.id, total=earlier.completed or None)
        self.bar.advance(self.bar.add_task(title, total=total, note=""), 0)
        if self.console.is_terminal:
            self.bar.start()
            return
        self._print_line()
        if len(self.bar.tasks) == 1:
            threading.Thread(target=self._keep_printing, daemon=True).start()

    def _reach(self, completed: float, **changes: Any) -> None:
        if completed != (stage := self.bar.tasks[-1]).completed:
            self.outlook.note_step(stage)
        self.bar.update(stage.id, completed=completed, **changes)

    def close(self) -> None:
        self._closed.set()
        if self.bar.live.is_started:
            self.bar.stop()

    def _keep_printing(self) -> None:
        """One step can take hours, so the clock brings the lines, and not the steps."""
        while not self._closed.wait(SECONDS_BETWEEN_LINES):
            if not self.bar.tasks[-1].finished:
                self._print_line()

    def _print_line(self) -> None:
        stage = self.bar.tasks[-1]
        spent = stage.finished_time or stage.elapsed or 0
        line = f"{stage.description}: {stage.completed:,.0f} of {stage.total:,.0f}"
        line += f" after {format_time(round(spent))}" if spent >= 1 else ""
        line += f", {stage.fields['note']}" if stage.fields["note"] else ""
        say(f"{line}, {outlook}" if (outlook := self.outlook.render(stage)) else line)

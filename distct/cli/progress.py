"""A command's progress on stderr."""

import threading
from time import monotonic

import rich.progress
from rich.console import Console

from distct.checks import format_duration
from distct.cli import say
from distct.runtime.events import Event, Iterated, Note, Previewed, QueueChanged, StageStarted
from distct.runtime.progress import Advance, StageProgress

SECONDS_BETWEEN_LINES = 30.0


class OutlookColumn(rich.progress.ProgressColumn):
    def render(self, task: rich.progress.Task) -> str:
        progress: StageProgress = task.fields["progress"]
        return progress.outlook(task.elapsed or 0)


class ProgressBar:
    """A live bar on a terminal. A log file gets a line for each stage, and one now and then."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            OutlookColumn(),
            rich.progress.TextColumn("{task.fields[note]}", markup=False),
            console=self.console,
            get_time=monotonic,
        )
        self._closed = threading.Event()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Note):
            self.console.print(event.message)
        elif isinstance(event, StageStarted):
            self._start(event)
        elif isinstance(event, Iterated):
            self._advance(event, f"residual {event.residual:.3g}")
        elif isinstance(event, Previewed):
            self.console.print(f"A coarse preview is ready: distct view {event.output}")
        elif isinstance(event, QueueChanged):
            if not self.bar.tasks:
                self._start(event.as_stage())
            self._advance(event, "; ".join(f"{name}: {doing}" for name, doing in event.running[:2]))
        else:
            self._advance(event, "")
            if not self.console.is_terminal and self.bar.tasks[-1].finished:
                self._print_line()

    def _start(self, stage: StageStarted) -> None:
        self.bar.add_task(stage.title, total=stage.steps, note="", progress=StageProgress(stage))
        if self.console.is_terminal:
            self.bar.start()
            return
        self._print_line()
        if len(self.bar.tasks) == 1:
            threading.Thread(target=self._keep_printing, daemon=True).start()

    def _advance(self, event: Advance, note: str) -> None:
        task = self.bar.tasks[-1]
        (progress := task.fields["progress"]).take(event, task.elapsed or 0)
        task.finished_time = None  # A watch may bring more scans after the last has ended.
        self.bar.update(task.id, completed=progress.done, total=progress.total, note=note)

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
        task = self.bar.tasks[-1]
        spent = task.finished_time or task.elapsed or 0
        line = f"{task.description}: {task.completed:,.0f} of {task.total:,.0f}"
        line += f" after {format_duration(round(spent))}" if spent >= 1 else ""
        say(", ".join(filter(None, [line, task.fields["note"], OutlookColumn().render(task)])))

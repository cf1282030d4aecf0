"""How far a stage has come, and how long it has left. The bar and the pages share this."""

from dataclasses import dataclass, field

from distct.checks import format_duration
from distct.constants import LONG_WAIT_SECONDS
from distct.runtime.events import Iterated, QueueChanged, StageStarted, TaskEnded

Advance = TaskEnded | Iterated | QueueChanged

_TELLING_SHARE = 1 / 3  # Once this share of the tasks is done, their pace overrules the plan's.


@dataclass
class StageProgress:
    """Times are in seconds since the stage began.

    Attributes:
        done, total: Its steps. A solver may need more than it began with.
        ended, failed: Its tasks.
        due: When it is expected to end, if that is known.
        latest: The time of the latest step.
        longest_gap: The longest wait for a step so far.
    """

    stage: StageStarted
    done: int = 0
    total: int = field(init=False)
    ended: int = 0
    failed: int = 0
    due: float | None = field(init=False)
    latest: float = 0.0
    longest_gap: float = 0.0

    def __post_init__(self) -> None:
        self.total, self.due = self.stage.steps, self.stage.seconds

    @property
    def is_finished(self) -> bool:
        return self.done >= self.total

    def take(self, event: Advance, now: float) -> None:
        self.latest, self.longest_gap = now, max(self.longest_gap, now - self.latest)
        if isinstance(event, TaskEnded):
            self._count(event, now)
            return
        if isinstance(event, Iterated):
            self.done, self.total = event.iteration, event.expects or self.total
        else:
            self.done, self.total, self.failed = event.ended, event.total, len(event.broken)
        self.due = None if event.seconds_left is None else now + event.seconds_left

    def _count(self, event: TaskEnded, now: float) -> None:
        self.done += event.steps
        self.ended, self.failed = self.ended + 1, self.failed + bool(event.cause)
        if self.done:
            share, planned = self.done / self.total, self.stage.seconds
            trust = min(share / _TELLING_SHARE, 1) if planned else 1
            self.due = now + (1 - share) * (trust * now / share + (1 - trust) * (planned or 0))

    def outlook(self, now: float) -> str:
        """The time left, unless it has stood still for twice as long as ever before."""
        still = now - self.latest
        if self.is_finished:
            return ""
        if self.longest_gap and still > max(2 * self.longest_gap, LONG_WAIT_SECONDS):
            return f"no progress for {format_duration(still)}"
        if self.due is None or self.due < now + 1:
            return ""
        return f"about {format_duration(round(self.due - now))} left"

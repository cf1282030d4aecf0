"""What a job tells its listeners, such as the progress bar and the dashboard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

MOST_RESIDUALS = 1000  # in the curve of a snapshot


@dataclass(frozen=True)
class Note:
    """Something was found or decided, or is being waited for."""

    message: str


@dataclass(frozen=True)
class StageStarted:
    """A set of like tasks begins.

    Attributes:
        title: Its first word is what the steps are, as in "Slices by auto".
        output: The store that the tasks write, if any.
        steps: How many steps the tasks have in all.
        tasks: How many tasks there are to run.
        tasks_before: How many more an earlier run has finished.
        seconds: How long the plan expects it to take, if there is one.
    """

    title: str
    output: str | None
    steps: int
    tasks: int
    tasks_before: int
    seconds: float | None = None


@dataclass(frozen=True)
class Snapshot:
    """A look at one slice: its residual by iteration, and its picture as a data URL."""

    residuals: Sequence[float] = ()
    picture: str = ""


@dataclass(frozen=True)
class TaskEnded:
    """A task of the latest stage has done its `steps`, or has failed for that `cause`."""

    steps: int
    cause: str
    snapshot: Snapshot | None


@dataclass(frozen=True)
class Iterated:
    """In a stage that is one problem and has no tasks, the solver has come this far.

    It now `expects` to end at that iteration, and the run to take `seconds_left`.
    """

    iteration: int
    residual: float
    snapshot: Snapshot | None
    expects: int = 0
    seconds_left: float | None = None


@dataclass(frozen=True)
class Previewed:
    """A long run has a coarse preview. `pictures` are its middle planes, as data URLs."""

    output: str
    pictures: Sequence[str]


@dataclass(frozen=True)
class QueueChanged:
    """How a batch's scans stand.

    Attributes:
        folder: Where the batch writes.
        running: The name of each scan in hand, and what is being done with it.
        waiting: The names of those still to come, in their order.
        done: How many are finished.
        broken: The name and the cause of each that could not be finished.
        seconds_left: For all that have not ended, once that can be told.
    """

    folder: str
    running: Sequence[tuple[str, str]]
    waiting: Sequence[str]
    done: int
    broken: Sequence[tuple[str, str]]
    seconds_left: float | None = field(default=None, compare=False)

    def as_stage(self) -> StageStarted:
        return StageStarted("Scans", self.folder, self.total, 0, 0)

    @property
    def ended(self) -> int:
        return self.done + len(self.broken)

    @property
    def total(self) -> int:
        return self.ended + len(self.running) + len(self.waiting)


Event = Note | StageStarted | TaskEnded | Iterated | Previewed | QueueChanged
Listener = Callable[[Event], None]

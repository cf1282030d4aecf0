"""How a job tells whoever started it what is going on."""

from collections.abc import Callable, Iterable
from typing import Any

from distct.cluster.runner import Runner, Task
from distct.errors import DistctError, SlabsFailedError


class Progress:
    """Says nothing. The command line puts a progress bar behind the same calls."""

    def say(self, message: str) -> None:
        """Something was decided or found."""

    def start(self, title: str, total: int) -> None:
        """A stage of `total` steps begins."""

    def advance(self, steps: int) -> None:
        """Steps of the current stage are done."""


SILENT = Progress()


def run_slabs(
    runner: Runner,
    tasks: Iterable[Task],
    total: int,
    height: int,
    progress: Progress,
    title: str,
    collect: Callable[[slice, Any], None] | None = None,
) -> None:
    """Run a task for each `height` of `total` rows. One that fails does not stop the others."""

    def rows_of(index: int) -> slice:
        return slice(index * height, min((index + 1) * height, total))

    failures = {}
    progress.start(title, total)
    for outcome in runner.run(tasks):
        rows = rows_of(outcome.index)
        if outcome.error is not None:
            failures[outcome.index] = outcome.error
        elif collect is not None:
            collect(rows, outcome.value)
        progress.advance(rows.stop - rows.start)
    if failures:
        named = ", ".join(
            f"{k} (slices {rows_of(k).start}:{rows_of(k).stop})" for k in sorted(failures)[:5]
        )
        more = f" and {len(failures) - 5} more" if len(failures) > 5 else ""
        raise SlabsFailedError(
            f"{len(failures)} of {-(-total // height)} slabs failed: {named}{more}. "
            f"The first cause: {cause_of(failures[min(failures)])}"
        ) from failures[min(failures)]


def cause_of(error: BaseException | None) -> str:
    return str(error) if isinstance(error, DistctError) else f"{type(error).__name__}: {error}"

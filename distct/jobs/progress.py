"""How a job tells whoever started it what is going on."""

from collections.abc import Callable, Iterable

from distct.cluster.runner import Outcome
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


def raise_failures(failures: Iterable[Outcome], total: int, describe: Callable[[int], str]) -> None:
    failures = sorted(failures, key=lambda outcome: outcome.index)
    if not failures:
        return
    named = "; ".join(describe(outcome.index) for outcome in failures[:5])
    more = f" and {len(failures) - 5} more" if len(failures) > 5 else ""
    raise SlabsFailedError(
        f"{len(failures)} of {total} slabs failed: {named}{more}. "
        f"The first cause: {cause_of(failures[0].error)}"
    ) from failures[0].error


def cause_of(error: BaseException | None) -> str:
    return str(error) if isinstance(error, DistctError) else f"{type(error).__name__}: {error}"

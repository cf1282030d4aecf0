"""How a job tells whoever started it what is going on."""

import errno
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct.checks import counted
from distct.cluster.rows import slab_range
from distct.cluster.runner import Outcome, Runner, Task
from distct.cluster.status import JobStatus
from distct.errors import DistctError, RunStoppedError, SlabsFailedError
from distct.report.shades import grey

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_GLIMPSE_SIDE = 256


class Progress:
    """Says nothing. The command line puts a progress bar behind the same calls."""

    def say(self, message: str) -> None:
        """Something was decided or found."""

    def start(self, title: str, total: int) -> None:
        """A stage of `total` steps begins."""

    def advance(self, steps: int) -> None:
        """Steps of the current stage are done."""


SILENT = Progress()


@dataclass(frozen=True)
class Glimpse:
    """What a slab's task sends back for the dashboard."""

    residuals: list[float]
    picture: str

    @classmethod
    def of(cls, image: NDArray[np.float32], residuals: Iterable[float] = ()) -> "Glimpse":
        small = image[:: -(-len(image) // _GLIMPSE_SIDE), :: -(-len(image) // _GLIMPSE_SIDE)]
        known = [float(value) for value in residuals if np.isfinite(value)]
        return cls(
            known[:: len(known) // 200 + 1], grey(small, 0, float(np.quantile(small, 0.999)))
        )


def followed(
    runner: Runner,
    tasks: Iterable[Task],
    steps: Mapping[int, int],
    progress: Progress,
    title: str,
    output: str | None,
    done_before: int = 0,
) -> Iterator[Outcome]:
    """Run the tasks in sight of the user. `steps` is each one's share of the job, by its index."""
    total, start, ended, failed, advanced = sum(steps.values()), time.monotonic(), 0, 0, 0
    glimpse = Glimpse([], "")

    def status() -> JobStatus:
        rate = advanced / max(time.monotonic() - start, 1e-9)
        return JobStatus(
            title=f"{output or 'In memory'}: {title}",
            unit=title.split()[0],
            slabs_done=done_before + ended - failed,
            slabs_failed=failed,
            slabs=done_before + len(steps),
            rate=rate,
            seconds_left=(total - advanced) / rate if rate else None,
            residuals=glimpse.residuals,
            picture=glimpse.picture,
        )

    if not steps:
        return
    progress.start(title, total)
    runner.show(status, urgent=True)
    for outcome in runner.run(tasks):
        if getattr(outcome.error, "errno", None) in _OUT_OF_SPACE:
            raise RunStoppedError(
                f"The disk of {output} is full ({outcome.error}). Finished slabs are kept: make "
                "room, and run the same command again."
            ) from outcome.error
        ended, advanced = ended + 1, advanced + steps[outcome.index]
        failed += outcome.error is not None
        glimpse = outcome.value if isinstance(outcome.value, Glimpse) else glimpse
        progress.advance(steps[outcome.index])
        runner.show(status, urgent=ended == len(steps))
        yield outcome


def require_all(failures: Mapping[int, BaseException], height: int, total: int) -> None:
    """Name the slabs that failed, if any did."""
    if failures:
        ranges = {index: slab_range(index, height, total) for index in sorted(failures)[:5]}
        named = ", ".join(f"{k} (slices {rows.start}:{rows.stop})" for k, rows in ranges.items())
        more = f" and {len(failures) - 5} more" if len(failures) > 5 else ""
        raise SlabsFailedError(
            f"{len(failures)} of {counted(-(-total // height), 'slab')} failed: {named}{more}. "
            f"The first cause: {cause_of(failures[min(failures)])}"
        ) from failures[min(failures)]


def cause_of(error: BaseException | None) -> str:
    if type(error).__name__ == "KilledWorker":
        return "Its worker died even when it ran alone, most likely for want of memory."
    return str(error) if isinstance(error, DistctError) else f"{type(error).__name__}: {error}"

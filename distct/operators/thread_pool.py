"""The threads of one process that work on the same arrays."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from numpy.typing import NDArray

from distct.operators.packed import even_runs

Item = TypeVar("Item")
Result = TypeVar("Result")

_RUNS_PER_THREAD = 8  # With several each, a thread that is held up does not hold up the rest.
_LEAST_RUN_BYTES = 2**20  # A pass over less takes no longer than handing it to a thread.


@dataclass(frozen=True)
class ThreadPool:
    threads: int = 1

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return list((map if self.threads == 1 else self._executor.map)(work, items))

    def share(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        """Call `work` for runs that together cover `range(count)`."""
        return self.map(work, even_runs(count, _RUNS_PER_THREAD * (self.threads - 1) + 1))

    def in_parts(self, work: Callable[..., object], *arrays: NDArray[Any]) -> None:
        """`work(*arrays)`, for work that may be cut along the first axis that they all have."""
        parts = min(self.threads, arrays[0].nbytes // _LEAST_RUN_BYTES)
        if parts < 2:
            work(*arrays)
        else:
            self.map(lambda run: work(*(a[run] for a in arrays)), even_runs(len(arrays[0]), parts))

    @functools.cached_property
    def _executor(self) -> ThreadPoolExecutor:
        """Its threads end when the pool is forgotten."""
        return ThreadPoolExecutor(self.threads, thread_name_prefix="distct-pool")

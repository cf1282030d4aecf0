"""The threads of one process that work on the same arrays."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from distct.operators.packed import even_runs

Item = TypeVar("Item")
Result = TypeVar("Result")

_RUNS_PER_THREAD = 8  # With several each, a thread that is held up does not hold up the rest.


@dataclass(frozen=True)
class ThreadPool:
    threads: int = 1

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return list((map if self.threads == 1 else self._executor.map)(work, items))

    def share(self, work: Callable[[slice], Result], count: int) -> list[Result]:
        """Call `work` for runs that together cover `range(count)`."""
        return self.map(work, even_runs(count, _RUNS_PER_THREAD * (self.threads - 1) + 1))

    @functools.cached_property
    def _executor(self) -> ThreadPoolExecutor:
        """Its threads end when the pool is forgotten."""
        return ThreadPoolExecutor(self.threads, thread_name_prefix="distct-pool")

"""How a worker's memory is shared out."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

# Python, the libraries and the compiler, with no work in hand.
PROCESS_BYTES = 400 * 10**6
# Dask pauses a worker at 80 % of its limit.
USABLE_SHARE = 0.78


def machine_memory() -> int:
    """What this process may use, within any container's limit."""
    limits = [psutil.virtual_memory().total]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def room_for_work(limit: int) -> float:
    return USABLE_SHARE * limit - PROCESS_BYTES


class Gate:
    """Holds a task back until those that run in its process leave it enough memory."""

    def __init__(self) -> None:
        self._in_use = 0
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def passing(self, needed: int, room: float) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._in_use or self._in_use + needed <= room)
            self._in_use += needed
        try:
            yield
        finally:
            with self._changed:
                self._in_use -= needed
                self._changed.notify_all()


GATE = Gate()

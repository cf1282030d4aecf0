"""How a worker's memory is shared out."""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

# Python, the libraries and the compiler, with no work in hand.
PROCESS_BYTES = 400 * 10**6
# Dask pauses a worker at 80 % of its limit.
USABLE_SHARE = 0.78
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these options
_MOST_KEPT = 2**26  # glibc would raise the first to no more by itself.
_KEPT_SHARE = 0.05  # of a worker's limit, which all its threads together may keep for reuse
_NANNYS_TRIM_THRESHOLD = "65536"


def machine_memory() -> int:
    """What this process may use, within any container's limit."""
    limits = [psutil.virtual_memory().total]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def reuse_freed_memory(limit: int, more_threads: int) -> None:
    """Undo Dask's default, under which glibc fetches each array over 128 kB from the system anew.

    That takes a third of a cone's time. But each thread has a heap of its own, so with many, each
    may keep less. `more_threads` may yet start. A threshold of the user's own choice stays.
    """
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _NANNYS_TRIM_THRESHOLD
    if is_default and platform.libc_ver()[0] == "glibc":
        kept = min(int(_KEPT_SHARE * limit / (threading.active_count() + more_threads)), _MOST_KEPT)
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, kept)
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, kept // 2)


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

"""Arrays that live in temporary files, and are in memory only while they are being worked on."""

import contextlib
import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray


class Spill:
    """While one is `active`, each packed array of `least_values` or more gets a file in `folder`.

    Arrays that are always `used_whole` get large pages, which come back twenty times as fast.
    """

    def __init__(self, folder: str | None, least_values: int, *, used_whole: bool) -> None:
        self.folder, self.least_values, self.used_whole = folder, least_values, used_whole
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        _allow_many_files()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = _ACTIVE.set(self)
        try:
            yield
        finally:
            _ACTIVE.reset(token)

    def release(self) -> None:
        """Give back the memory of all these arrays. Their values come back when they are used."""
        for mapped in list(self._maps):
            _drop_pages(mapped)

    def zeros(self, size: int) -> NDArray[np.uint8]:
        with tempfile.TemporaryFile(dir=self.folder, prefix="distct-") as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # Found later, a full disk would kill the process.
                os.posix_fallocate(file.fileno(), 0, size)
            self._maps.add(mapped := mmap.mmap(file.fileno(), size))
        if self.used_whole:
            with contextlib.suppress(AttributeError, OSError):  # Only Linux has them.
                mapped.madvise(mmap.MADV_HUGEPAGE)
        return np.frombuffer(mapped, np.uint8)


_ACTIVE: ContextVar[Spill | None] = ContextVar("spill", default=None)


def allocate(size: int, values: int) -> NDArray[np.uint8]:
    """So many bytes of zeros: in a file if this thread spills arrays of so many `values`."""
    spill = _ACTIVE.get()
    return spill.zeros(size) if spill and values >= spill.least_values else np.zeros(size, np.uint8)


def release(array: NDArray[Any]) -> None:
    """Give back the memory of one array, if it has a file."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, memoryview) and isinstance(owner.obj, mmap.mmap):
        _drop_pages(owner.obj)


def _allow_many_files() -> None:
    """Each map keeps its file open, and the usual soft limit is a thousand."""
    if sys.platform == "linux":
        _, most = (process := psutil.Process()).rlimit(psutil.RLIMIT_NOFILE)
        process.rlimit(psutil.RLIMIT_NOFILE, (most, most))


def _drop_pages(mapped: mmap.mmap) -> None:
    if hasattr(mapped, "madvise"):  # Windows takes the pages back by itself.
        mapped.madvise(mmap.MADV_DONTNEED)

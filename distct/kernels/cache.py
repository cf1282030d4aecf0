"""Let processes that use one cache folder compile each kernel once, and tell the user of it."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numba.core import event

from distct.kernels.constants import LOGGER

if sys.platform != "win32":
    import fcntl

# A process that holds a lock for longer is taken to be frozen. Loading a kernel takes less than the
# second time, so a longer wait means that it is being compiled.
_LONGEST_WAIT_SECONDS, _LOADING_SECONDS, _POLL_SECONDS = 120.0, 2.0, 0.02
_KEPT = "Compiling kernels. They are kept, so the next job of this kind starts sooner."
_NOT_KEPT = "Compiling kernels. No folder can keep them for the next run: set NUMBA_CACHE_DIR."


def cache_on_disk(dispatcher: Any) -> None:
    """Cache a kernel, if any folder is writable, under a lock of its own.

    numba numbers a kernel's files in the order of its signatures, and takes no lock. Two processes
    could give one number to two lane widths, after which the wrong code would be loaded.
    """
    dispatcher.is_kernel = True
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        return
    folder, name = Path(dispatcher.stats.cache_path), dispatcher.py_func.__qualname__
    obtain: Callable[[Any], Any] = dispatcher.compile

    def compile_in_turn(types: tuple[Any, ...]) -> Any:
        with _locked(folder / f"{dispatcher.py_func.__module__}.{name}.lock"):
            entry = obtain(types)
            if tuple(types) not in dispatcher.overloads:  # The index named another's file.
                for index in folder.glob(f"*.{name}-*.nbi"):
                    index.unlink(missing_ok=True)
                entry = obtain(types)
            return entry

    dispatcher.compile = compile_in_turn


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The lock ends with its process. Where none can be had, the block runs without."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                _acquire(stack.enter_context(path.open("ab")).fileno())
        yield


def _acquire(descriptor: int) -> None:
    start, is_told = time.monotonic(), False
    while (waited := time.monotonic() - start) < _LONGEST_WAIT_SECONDS:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        if waited > _LOADING_SECONDS and not is_told:
            _tell(is_kept=(is_told := True))
        time.sleep(_POLL_SECONDS)


def _tell(*, is_kept: bool) -> None:
    logging.getLogger(LOGGER).info(_KEPT if is_kept else _NOT_KEPT, extra={"is_kept": is_kept})


class _Herald(event.Listener):
    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if getattr(dispatcher, "is_kernel", False):
            _tell(is_kept=dispatcher.stats.cache_path is not None)

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Herald())

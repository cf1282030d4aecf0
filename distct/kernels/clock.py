"""A clock for a method's own work, which stands still for compiling and for other threads."""

import contextlib
import pkgutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from numba.core import event

from distct.lazy import import_module

_MODULES = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]


class _Clock(threading.local, event.Listener):
    """Each thread's processor time. By the wall, one thread's compiling would slow them all."""

    _pauses, _left_out = 0, 0.0

    def now(self) -> float:
        with self.paused():  # Kernels are imported on first use, which is no method's work.
            for name in _MODULES:
                import_module(f"{__package__}.{name}")
        return time.thread_time() - self._left_out

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.on_start(None)
        try:
            yield
        finally:
            self.on_end(None)

    def on_start(self, _: object) -> None:
        self._left_out -= 0 if self._pauses else time.thread_time()
        self._pauses += 1

    def on_end(self, _: object) -> None:
        if self._pauses:  # A thread may have been compiling when this module was imported.
            self._pauses -= 1
            self._left_out += 0 if self._pauses else time.thread_time()


CLOCK = _Clock()
# numba holds this lock while it compiles a kernel, and while it loads one from its cache.
event.register("numba:compiler_lock", CLOCK)

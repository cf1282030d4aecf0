"""Say that kernels are being compiled, and give the other cores a share of that work.

numba compiles one kernel at a time in a process. So helper processes run a tiny job, and leave
the kernels that it will need next in the cache.
"""

import contextlib
import logging
import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.process import BaseProcess
from typing import TYPE_CHECKING

from distct.cli import say
from distct.kernels.constants import LOGGER
from distct.runtime.preloading import preload

if TYPE_CHECKING:
    from distct.pipeline.reconstruct import VolumeJob
    from distct.runtime.connect import Cluster
    from distct.runtime.runner import Runner

Call = Callable[[], None]

# What a process that reconstructs has to import.
JOB_MODULES = ("distct.pipeline.opening", "distct.pipeline.warm_up", "distct.kernels.jit")
_BYTES_PER_HELPER = 2**30  # of free memory. A helper takes under half of that.


class _FirstRecordHandler(logging.Handler):
    def __init__(self, callback: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self.callback: Callable[[logging.LogRecord], None] | None = callback

    def emit(self, record: logging.LogRecord) -> None:
        callback, self.callback = self.callback, None
        if callback is not None:
            callback(record)


@contextlib.contextmanager
def _on_compiling(callback: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """Call `callback` when a kernel is first compiled, here or on the local cluster."""
    logger, handler = logging.getLogger(LOGGER), _FirstRecordHandler(callback)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        handler.acquire()  # Another thread may be in the middle of the callback.
        handler.callback = None
        handler.release()


def announcing_compilation() -> contextlib.AbstractContextManager[None]:
    return _on_compiling(lambda record: say(record.getMessage()))


@contextlib.contextmanager
def compiling_ahead(job: "VolumeJob", cluster: "Cluster", runner: "Runner") -> Iterator[None]:
    """Help a local worker with the job's kernels. Other workers have caches of their own."""
    from distct.pipeline.warm_up import WarmUp, load_first_kernel
    from distct.runtime.runner import Task

    if cluster.scheduler is not None:
        yield
        return
    with compile_helpers(lambda: WarmUp.of(job).calls(), cluster.workers()[0].threads - 1):
        runner.call(Task("load_kernels", 0, load_first_kernel))
        yield


@contextlib.contextmanager
def compile_helpers(
    calls: Callable[[], Sequence[Call]], spare_cores: int
) -> Iterator[list[BaseProcess]]:
    """Start the helpers once a kernel is missing from the cache, and end them with the block.

    They share the calls out. The job does not depend on them: what they leave undone,
    for whatever reason, it compiles itself.
    """
    import psutil

    helpers: list[BaseProcess] = []

    def start(record: logging.LogRecord) -> None:
        if not getattr(record, "is_kept", False):
            return
        with contextlib.suppress(Exception):
            every, room = list(calls()), psutil.virtual_memory().available // _BYTES_PER_HELPER
            for k in range(count := min(len(every), spare_cores, room)):
                work = pickle.dumps(every[k::count])
                helper = multiprocessing.get_context("spawn").Process(target=_compile, args=(work,))
                helper.start()
                helpers.append(helper)

    try:
        with _on_compiling(start):
            yield helpers
    finally:
        for helper in helpers:
            helper.kill()
            helper.join()


def _compile(work: bytes) -> None:
    """The calls come as bytes, so that their libraries load only once this process is silent."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    preload(*JOB_MODULES)
    for call in pickle.loads(work):
        with contextlib.suppress(Exception):
            call()

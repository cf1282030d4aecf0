"""The cluster on this machine: one worker process, so one copy of the matrix, on loopback alone."""

import asyncio
import contextlib
import logging
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

import dask
import dask.system
import psutil
from distributed import Client, LocalCluster, Nanny, Worker

from distct.kernels.constants import LOGGER
from distct.lazy import import_module
from distct.runtime.memory import machine_memory
from distct.runtime.preloading import preload

_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # Cached matrices are most of a worker's memory by design; Dask would warn of them as a leak.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    # Certificates that are set for a remote cluster are not needed on loopback.
    "distributed.comm.require-encryption": False,
    # distct counts the deaths of workers itself.
    "distributed.scheduler.allowed-failures": 0,
    # Dask's profiler takes the GIL for each sample.
    "distributed.worker.profile.interval": "50ms",
}
_PAGES = "distributed.dashboard.scheduler"


@dataclass(frozen=True)
class Launch:
    """A cluster whose worker may still be starting."""

    client: Client
    worker_started: Future[None]

    def completed(self) -> Client:
        """Add Dask's pages, which are slow to import, and then wait for the worker."""
        preload(_PAGES)
        self.client.run_on_scheduler(_add_pages)
        self.worker_started.result()
        return self.client


@contextlib.contextmanager
def launched(
    threads: int | None = None, memory_limit: int | None = None, modules: Sequence[str] = ()
) -> Iterator[Launch]:
    """Start the cluster, but don't wait for the worker. It imports `modules` as it starts."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_SETTINGS))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = LocalCluster(
                n_workers=0,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:8787",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(cluster)

        async def start_nanny() -> tuple[Nanny, Future[None]]:
            nanny = Nanny(
                cluster.scheduler_address,
                nthreads=threads or dask.system.cpu_count(),
                memory_limit=memory_limit or machine_memory(),
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                dashboard=False,
                silence_logs=logging.CRITICAL,
                worker_class=_PreloadedWorker,
                modules=modules,
            )
            loop = asyncio.get_running_loop()
            return nanny, asyncio.run_coroutine_threadsafe(_start(nanny), loop)

        nanny, started = cluster.sync(start_nanny)
        stack.callback(cluster.sync, nanny.close)
        has_ended_well = False
        try:
            _await_process(nanny, started)
            client = stack.enter_context(Client(cluster))
            client.forward_logging(LOGGER)
            yield Launch(client, started)
            has_ended_well = True
        finally:
            # A kernel can't be interrupted, and a killed worker leaves no store in disorder.
            if not (has_ended_well and started.done()):
                _kill(nanny, started)


class _PreloadedWorker(Worker):
    def __init__(self, *arguments: Any, modules: Sequence[str], **options: Any) -> None:
        preload(*modules)
        logging.getLogger(LOGGER).setLevel(logging.INFO)
        super().__init__(*arguments, **options)


async def _start(nanny: Nanny) -> None:
    await nanny


def _await_process(nanny: Nanny, started: Future[None]) -> None:
    while nanny.pid is None and not started.done():
        wait([started], timeout=0.005)


def _kill(nanny: Nanny, started: Future[None]) -> None:
    _await_process(nanny, started)
    nanny.close_gracefully()  # It must not start another.
    with contextlib.suppress(psutil.Error):
        if (pid := nanny.pid) is not None:
            psutil.Process(pid).kill()
    wait([started])


def _add_pages(dask_scheduler: Any) -> None:
    connect = import_module("distributed.dashboard.scheduler").connect
    connect(dask_scheduler.http_application, dask_scheduler.http_server, dask_scheduler)

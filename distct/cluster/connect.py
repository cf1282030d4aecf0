"""Reach a scheduler, or start a cluster on this machine."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import dask
import dask.system
import psutil
from distributed import Client, LocalCluster, performance_report
from distributed.core import Status

from distct.cluster.memory import machine_memory
from distct.errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error.__cause__ or error}). Start one with "
            "`dask scheduler`, check the address and any TLS certificates, or leave it out to run "
            "on this machine."
        ) from error
    with client:
        yield client


@contextlib.contextmanager
def local_client(threads: int | None = None, memory_limit: int | None = None) -> Iterator[Client]:
    """One worker process, so one copy of the matrix, listening on loopback alone."""
    # Pinned tables are most of a worker's memory by design; Dask would warn of them as a leak.
    quiet = {"distributed.worker.memory.target": False, "distributed.worker.memory.spill": False}
    with dask.config.set(quiet), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=threads or dask.system.cpu_count(),
            memory_limit=memory_limit or machine_memory(),
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:8787",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
        )
    with cluster, Client(cluster) as client:
        try:
            yield client
        except BaseException:
            # A kernel can't be interrupted, and a killed worker leaves no store in disorder.
            for nanny in cluster.workers.values():
                nanny.status = Status.closing_gracefully
                with contextlib.suppress(psutil.Error):
                    if nanny.pid is not None:
                        psutil.Process(nanny.pid).kill()
            raise


@contextlib.contextmanager
def reporting(page: Path | None) -> Iterator[None]:
    """Save Dask's performance report of the block, if it ends well."""
    if page is None:
        yield
        return
    report = performance_report(str(page))
    report.__enter__()
    yield
    report.__exit__(None, None, None)

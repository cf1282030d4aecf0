"""Run a command's job on the cluster that its options ask for."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from dask.utils import parse_bytes

from distct.cli import say
from distct.cli.progress import ProgressBar
from distct.errors import InputError
from distct.runtime.connect import Cluster
from distct.runtime.runner import Runner, Worker


def cluster_from(
    scheduler: str | None, threads: int | None, memory_limit: str | None, report: Path | None = None
) -> Cluster:
    try:
        memory = None if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        memory = 0
    if memory is not None and memory < 10**8:
        raise InputError(
            f"--memory-limit takes a size of at least 100MB, such as 8GB, not {memory_limit!r}."
        )
    return Cluster(scheduler, threads, memory, report)


@contextlib.contextmanager
def early_worker(cluster: Cluster, modules: Sequence[str]) -> Iterator[Cluster]:
    """Let a local worker import `modules` while this process does, unless that is over already."""
    _silence_dask()
    is_late = modules[0] in sys.modules
    with contextlib.nullcontext(cluster) if is_late else cluster.begun(modules) as begun:
        yield begun


@contextlib.contextmanager
def running_on_cluster(
    cluster: Cluster, plan: Callable[[list[Worker]], object] | None = None
) -> Iterator[Runner]:
    """Start or join the cluster, with a progress bar. `plan` may refuse a local one beforehand."""
    if plan is not None and cluster.scheduler is None:
        plan(cluster.workers())
    _silence_dask()
    try:
        with contextlib.closing(ProgressBar()) as bar, cluster.started(bar) as runner:
            yield runner
    except KeyboardInterrupt:
        say(
            "Stopped. Finished slabs are kept: run the same command again to go on, without any "
            "--overwrite."
        )
        raise


def _silence_dask() -> None:
    """These would log a traceback for a fault that gets a message of its own."""
    for name in ("distributed", "distributed.client", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)

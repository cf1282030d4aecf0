"""Run a command's job on the cluster that its options ask for."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from distct.cli.options import parse_size
from distct.cli.progress import ProgressBar, say
from distct.runtime.connect import Cluster
from distct.runtime.runner import Runner, Worker


def cluster_from(
    scheduler: str | None, threads: int | None, memory_limit: str | None, report: Path | None = None
) -> Cluster:
    return Cluster(scheduler, threads, parse_size("--memory-limit", memory_limit), report)


@contextlib.contextmanager
def running(
    cluster: Cluster, plan: Callable[[list[Worker]], object] | None = None
) -> Iterator[Runner]:
    """Start or join the cluster, with a progress bar. `plan` may refuse a local one beforehand."""
    if plan is not None and cluster.scheduler is None:
        plan(cluster.workers())
    # These would log a traceback for a fault that gets a message of its own.
    for name in ("distributed", "distributed.client", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with contextlib.closing(ProgressBar()) as bar, cluster.started(bar) as runner:
            yield runner
    except KeyboardInterrupt:
        say(
            "Stopped. Finished slabs are kept: run the same command again to go on, without any "
            "--overwrite."
        )
        raise

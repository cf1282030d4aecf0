"""The cluster that a command runs on."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from distct.cli.options import parse_size
from distct.cli.progress import ProgressBar
from distct.cluster.connect import local_client, remote_client, reporting
from distct.cluster.dask_runner import DaskRunner
from distct.cluster.runner import Runner, ThreadRunner, Worker
from distct.errors import InputError, warn
from distct.jobs.progress import Progress
from distct.store.lock import lock_beside, locked


@dataclass(frozen=True)
class Cluster:
    """The cluster that the options ask for."""

    scheduler: str | None = None
    threads: int | None = None
    memory_limit: str | None = None
    report: Path | None = None

    def __post_init__(self) -> None:
        if (self._memory or self.threads) and self.scheduler:
            warn(
                "--threads and --memory-limit size a local cluster. A scheduler's workers keep "
                "their own."
            )
        if self.report is not None and (self.report.exists() or not self.report.parent.is_dir()):
            raise InputError(
                f"The report needs a new name in a folder that exists, not {self.report}."
            )

    @property
    def _memory(self) -> int | None:
        return parse_size("--memory-limit", self.memory_limit)

    def workers(self) -> list[Worker]:
        """Those that it would have. Nothing is started."""
        if self.scheduler is None:
            return ThreadRunner(self.threads, self._memory).workers()
        with remote_client(self.scheduler) as client:
            if not client.nthreads():
                raise InputError(f"The scheduler {self.scheduler} has no workers to plan for yet.")
            return DaskRunner(client).workers()

    @contextlib.contextmanager
    def writing(self, output: str, inputs: Iterable[str] = ()) -> Iterator[tuple[Runner, Progress]]:
        """Lock the output, and start or join the cluster."""
        progress = ProgressBar()
        # Dask would log a traceback for a fault that gets a message of its own.
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        connection = (
            remote_client(self.scheduler)
            if self.scheduler
            else local_client(self.threads, self._memory)
        )
        try:
            with locked(output), connection as client:
                link = client.dashboard_link
                progress.say(
                    f"Dashboard: {link}, and this job at {link.removesuffix('status')}distct"
                )
                runner = DaskRunner(client, progress.say)
                runner.require_access(inputs, lock_beside(output))
                # Dask's report sends bytecode, so it starts only after the versions are checked.
                with reporting(self.report), contextlib.closing(progress):
                    yield runner, progress
        except KeyboardInterrupt:
            progress.say(
                "Stopped. Finished slabs are kept: run the same command again to go on, without "
                "any --overwrite."
            )
            raise

"""Reach a scheduler, or start a cluster on this machine."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import dask
from distributed import Client, performance_report

from distct.constants import ANSWER_SECONDS
from distct.errors import InputError, warn
from distct.io.output import write_whole
from distct.runtime.dask_runner import DaskRunner
from distct.runtime.events import Listener, Note
from distct.runtime.local import Launch, launched
from distct.runtime.runner import Runner, ThreadRunner, Worker
from distct.runtime.waiting import configured_seconds

_DRY_RUN_WAIT = "20s"
# Dask's logs and profiles of past tasks would otherwise grow over hundreds of a batch's scans.
_SHORT_LOGS = {"distributed.admin.low-level-log-length": 50}


@dataclass(frozen=True)
class Cluster:
    """A cluster to start or to join.

    Attributes:
        scheduler: The address of one that runs already, or None for one on this machine.
        threads: How many threads the one on this machine has.
        memory: Its memory limit in bytes.
        report: Where to save Dask's performance report.
        launch: The one on this machine, if it has been `begun`.
    """

    scheduler: str | None = None
    threads: int | None = None
    memory: int | None = None
    report: Path | None = None
    launch: Launch | None = None

    def __post_init__(self) -> None:
        if (self.memory or self.threads) and self.scheduler:
            warn(
                "--threads and --memory-limit size a local cluster. A scheduler's workers keep "
                "their own."
            )
        if self.report is not None and (self.report.exists() or not self.report.parent.is_dir()):
            raise InputError(
                f"The report needs a new name in a folder that exists, not {self.report}."
            )

    def workers(self) -> list[Worker]:
        """Those that it would have. Only an adaptive cluster starts one for this."""
        if self.scheduler is None:
            return ThreadRunner(self.threads, self.memory).workers()
        with remote_client(self.scheduler) as client, DaskRunner(client).holding() as runner:
            try:
                client.wait_for_workers(1, configured_seconds("worker-wait", _DRY_RUN_WAIT))
            except TimeoutError:
                raise InputError(
                    f"The scheduler {self.scheduler} has no workers to plan for yet. To wait "
                    "longer for one, set DASK_DISTCT__WORKER_WAIT, such as to 10min."
                ) from None
            return runner.workers()

    @contextlib.contextmanager
    def begun(self, modules: Sequence[str] = ()) -> Iterator[Self]:
        """The same, but a local worker is on its way, and imports `modules` meanwhile."""
        with dask.config.set({} if self.report else _SHORT_LOGS):  # A report needs them whole.
            if self.scheduler is not None or self.launch is not None:
                yield self
                return
            with launched(self.threads, self.memory, modules) as launch:
                yield replace(self, launch=launch)

    @contextlib.contextmanager
    def started(self, listener: Listener) -> Iterator[Runner]:
        with contextlib.ExitStack() as stack:
            if launch := stack.enter_context(self.begun()).launch:
                client = launch.completed()
            else:
                client = stack.enter_context(remote_client(str(self.scheduler)))
            runner, link = DaskRunner(client, [listener]), client.dashboard_link
            listener(
                Note(f"Dashboard: {link}, and this job at {link.removesuffix('status')}distct")
            )
            stack.enter_context(runner.holding())
            runner.require_same_versions()  # Dask's report sends bytecode, so this comes first.
            with _reporting(self.report):
                yield runner


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=ANSWER_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error.__cause__ or error}). Start one with "
            "`dask scheduler`, check the address and any TLS certificates, or leave it out to run "
            "on this machine."
        ) from error
    with client:
        has_certificates = dask.config.get("distributed.comm.tls.ca-file", None)
        if has_certificates and getattr(client.scheduler, "address", "").startswith("tcp://"):
            warn(
                f"Certificates are set, but the scheduler at {address} does not use them, and so "
                "admits anyone. Start it with --protocol tls."
            )
        yield client


@contextlib.contextmanager
def _reporting(page: Path | None) -> Iterator[None]:
    """Save Dask's performance report of the block, if it ends well."""
    if page is None:
        yield
        return
    # Dask would take a * or a [ in the page's name for a pattern.
    with tempfile.TemporaryDirectory() as folder:
        report = performance_report(draft := f"{folder}/report.html")
        report.__enter__()
        yield
        report.__exit__(None, None, None)
        write_whole([(page, [Path(draft).read_bytes()])])

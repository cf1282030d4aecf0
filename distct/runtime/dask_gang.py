"""Run a gang on a Dask cluster, with an actor on each of its workers."""

import contextlib
import functools
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

from distributed import Actor, Client, KilledWorker, get_worker

from distct.errors import GangBrokenError
from distct.runtime import broadcast, inspection
from distct.runtime.gang import Host, Share, passed_on
from distct.runtime.holding import submit_hold
from distct.runtime.submission import Opaque, allowing_large_tasks
from distct.runtime.waiting import Wait

_LEASE_SECONDS = 60.0
_SECONDS_BETWEEN_COUNTS = 2.0
_LONGEST_PAUSE_SECONDS = 0.5

Place = tuple[str, str]  # an actor's worker and its key


class WorkerHost(Host):
    """A host that reaches the others as actors."""

    def __init__(self, job: str, share: Opaque, versions: str) -> None:
        broadcast.require_versions(versions)
        super().__init__(job, share(), _LEASE_SECONDS)
        self.worker = get_worker()

    def start_among(self, places: Mapping[int, Place]) -> None:
        self.start({part: functools.partial(self._post, place) for part, place in places.items()})

    def _post(self, place: Place, *letter: Any) -> Any:
        return Actor(WorkerHost, *place, worker=self.worker).deliver(*letter)


def run_gang(
    client: Client,
    job: str,
    shares: Sequence[Share],
    addresses: Callable[[], Collection[str]],
    waiting: Wait,
) -> Iterator[Any]:
    """Yield what the parts report. `addresses` asks for those of the cluster's workers."""
    start, counted = time.monotonic(), time.monotonic()

    def pause() -> None:
        nonlocal counted
        time.sleep(min((time.monotonic() - start) / 100 + 0.005, _LONGEST_PAUSE_SECONDS))
        if client.status != "running":
            raise ConnectionError
        if time.monotonic() - counted > _SECONDS_BETWEEN_COUNTS:
            if gone := {share.worker for share in shares} - set(addresses()):
                raise GangBrokenError(f"The worker {min(gone)} was lost.")
            counted = time.monotonic()
        waiting.go_on()

    holds = [submit_hold(client, share.worker) for share in shares]  # An actor is no task to Dask.
    with allowing_large_tasks():
        futures = [_submit_host(client, job, share) for share in shares]
    hosts: dict[str, Any] = {}
    asked: dict[str, Any] = {}
    try:
        while not all(future.done() for future in futures):
            pause()
        for share, future in zip(shares, futures, strict=True):
            with _reaching(share.worker):
                future.result(_LEASE_SECONDS)
        actors = [(share.worker, future.key) for share, future in zip(shares, futures, strict=True)]
        places = {part: actors[k] for k, share in enumerate(shares) for part in share.parts}
        with client.as_current():  # An actor binds itself to the current client.
            hosts = {worker: Actor(WorkerHost, worker, key) for worker, key in actors}
        for worker, host in hosts.items():
            with _reaching(worker):
                asked[worker] = host.start_among(places)
        while asked:
            pause()
            ready = [worker for worker, answer in asked.items() if answer.done()]
            if len(ready) == len(asked):
                waiting.restart()
            for worker in ready:
                with _reaching(worker):
                    reports, ended = asked.pop(worker).result() or ([], False)
                    if not ended:
                        asked[worker] = hosts[worker].news()
                yield from passed_on(reports)
    finally:
        for host in hosts.values():
            with contextlib.suppress(Exception):  # One that can't be told stops at its lease's end.
                host.stop().result(0.5)
        if client.status == "running":  # Each `Actor` has a future too, which would pin its worker.
            client.cancel(futures + holds, force=True)


def _submit_host(client: Client, job: str, share: Share) -> Any:
    arguments = job, Opaque(functools.partial(replace, share)), inspection.own_versions()
    key = f"share_of_a_cone-{uuid.uuid4().hex}"
    return client.submit(WorkerHost, *arguments, key=key, actor=True, workers=[share.worker])


@contextlib.contextmanager
def _reaching(worker: str) -> Iterator[None]:
    """Dask tells of a lost actor by these errors. A part's own come among its reports."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, KilledWorker, CancelledError) as error:
        raise GangBrokenError(f"The worker {worker} was lost.") from error

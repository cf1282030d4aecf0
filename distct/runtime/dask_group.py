"""Run a worker group on a Dask cluster, with an actor on each of its workers."""

import contextlib
import functools
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

from distributed import Actor, Client, KilledWorker, get_worker

from distct.constants import PROGRESS_SECONDS
from distct.errors import WorkerGroupError
from distct.runtime import broadcast, inspection
from distct.runtime.holding import submit_hold
from distct.runtime.submission import Opaque, allowing_large_tasks
from distct.runtime.waiting import ROLL_CALL_SECONDS, Wait
from distct.runtime.worker_group import Assignment, GroupMember, relay_reports

_LEASE_SECONDS = 60.0

Place = tuple[str, str]  # an actor's worker and its key


class MemberActor(GroupMember):
    """A member that reaches the others as actors."""

    def __init__(self, job: str, assignment: Opaque, versions: str) -> None:
        broadcast.require_versions(versions)
        super().__init__(job, assignment(), _LEASE_SECONDS)
        self.worker = get_worker()

    def start_among(self, places: Mapping[int, Place]) -> None:
        self.start({rank: functools.partial(self._post, place) for rank, place in places.items()})

    def _post(self, place: Place, *letter: Any) -> Any:
        return Actor(MemberActor, *place, worker=self.worker).deliver(*letter)


def run_group(
    client: Client,
    job: str,
    assignments: Sequence[Assignment],
    addresses: Callable[[], Collection[str]],
    waiting: Wait,
) -> Iterator[Any]:
    """Yield what the ranks report. `addresses` asks for those of the cluster's workers."""
    start, counted = time.monotonic(), time.monotonic()

    def pause() -> None:
        nonlocal counted
        time.sleep(min((time.monotonic() - start) / 100 + 0.005, PROGRESS_SECONDS))
        if client.status != "running":
            raise ConnectionError
        if time.monotonic() - counted > ROLL_CALL_SECONDS:
            if gone := set(futures) - set(addresses()):
                raise WorkerGroupError(f"The worker {min(gone)} was lost.")
            counted = time.monotonic()
        waiting.go_on()

    # An actor is no task to Dask.
    holds = [submit_hold(client, assignment.worker) for assignment in assignments]
    with allowing_large_tasks():
        futures = {one.worker: _submit_member(client, job, one) for one in assignments}
    members: dict[str, Any] = {}
    asked: dict[str, Any] = {}
    try:
        while not all(future.done() for future in futures.values()):
            pause()
        for worker, future in futures.items():
            with _detecting_lost_actor(worker):
                future.result(_LEASE_SECONDS)
        places = {k: (a.worker, futures[a.worker].key) for a in assignments for k in a.ranks}
        with client.as_current():  # An actor binds itself to the current client.
            members = {at: Actor(MemberActor, at, future.key) for at, future in futures.items()}
        for worker, member in members.items():
            with _detecting_lost_actor(worker):
                asked[worker] = member.start_among(places)
        while asked:
            pause()
            ready = [worker for worker, answer in asked.items() if answer.done()]
            if len(ready) == len(asked):
                waiting.restart()
            for worker in ready:
                with _detecting_lost_actor(worker):
                    reports, ended = asked.pop(worker).result() or ([], False)
                    if not ended:
                        asked[worker] = members[worker].news()
                yield from relay_reports(reports)
    finally:
        for member in members.values():
            with contextlib.suppress(Exception):  # One that can't be told stops at its lease's end.
                member.stop().result(0.5)
        if client.status == "running":  # Each `Actor` has a future too, which would pin its worker.
            client.cancel([*futures.values(), *holds], force=True)


def _submit_member(client: Client, job: str, assignment: Assignment) -> Any:
    arguments = job, Opaque(functools.partial(replace, assignment)), inspection.own_versions()
    key = f"subdomains_of_a_cone-{uuid.uuid4().hex}"
    return client.submit(MemberActor, *arguments, key=key, actor=True, workers=[assignment.worker])


@contextlib.contextmanager
def _detecting_lost_actor(worker: str) -> Iterator[None]:
    """Dask tells of a lost actor by these errors. A rank's own come among its reports."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, KilledWorker, CancelledError) as error:
        raise WorkerGroupError(f"The worker {worker} was lost.") from error

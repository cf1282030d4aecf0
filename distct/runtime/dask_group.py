"""Run a worker group on a Dask cluster, with an actor on each of its workers."""

import asyncio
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
_PAUSE_SECONDS = 0.02  # between looks at whether the ranks have ended, or an answer has come

Place = tuple[str, str]  # an actor's worker and its key


class MemberActor(GroupMember):
    """A member that reaches the others as actors. Dask runs its coroutines with no thread."""

    def __init__(self, job: str, assignment: Opaque, versions: str) -> None:
        own = assignment()
        broadcast.prepare_worker(versions, len(own.ranks))
        super().__init__(job, own, _LEASE_SECONDS)
        self.worker = get_worker()

    def start_among(self, places: Mapping[int, Place]) -> None:
        self.start({rank: functools.partial(self._post, place) for rank, place in places.items()})

    def _post(self, place: Place, *letter: Any) -> Any:
        return Actor(MemberActor, *place, worker=self.worker).receive(letter)

    async def receive(self, letter: tuple[Any, ...]) -> None:
        self.deliver(*letter)

    async def next_news(self) -> tuple[list[Any], bool]:
        """It answers late unless the ranks end, since each request goes through the scheduler."""
        due = time.monotonic() + PROGRESS_SECONDS / 2
        while time.monotonic() < due and not self.has_ended:
            await asyncio.sleep(_PAUSE_SECONDS)
        return self.news()


def run_group(
    client: Client,
    job: str,
    assignments: Sequence[Assignment],
    addresses: Callable[[], Collection[str]],
    waiting: Wait,
) -> Iterator[Any]:
    """Yield what the ranks report. `addresses` asks for those of the cluster's workers."""
    counted = time.monotonic()

    def pause() -> None:
        nonlocal counted
        time.sleep(_PAUSE_SECONDS)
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
        unheard = set(asked)
        while asked:
            pause()
            ready = [worker for worker, answer in asked.items() if answer.done()]
            unheard = unheard.intersection(asked).difference(ready)
            if not unheard:
                waiting.restart()
                unheard = set(asked)
            for worker in ready:
                with _detecting_lost_actor(worker):
                    reports, ended = asked.pop(worker).result() or ([], False)
                    if not ended:
                        asked[worker] = members[worker].next_news()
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

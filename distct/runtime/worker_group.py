"""A worker group: ranks that run at the same time and trade values, in one process or in several.

A `GroupMember` runs one process's ranks, each on a thread of its own. On a cluster it is a Dask
actor, so Dask carries the values straight from worker to worker.
"""

import contextlib
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask

from distct.constants import ANSWER_SECONDS
from distct.errors import WorkerGroupError
from distct.operators.spill import Spill
from distct.operators.thread_pool import ThreadPool

Post = Callable[[tuple[int, int, int], Any], Any]  # `GroupMember.deliver` of another process

_MEMBERS = weakref.WeakValueDictionary[tuple[str, str], "GroupMember"]()


@dataclass(frozen=True)
class Assignment:
    """What one process does.

    Attributes:
        worker: Its address on a cluster.
        threads: How many threads a rank may use.
        ranks: The work of each of its ranks, by the rank's number.
        spill_values: If given, arrays of this many values or more go to disk, and ranks take turns.
    """

    worker: str
    threads: int
    ranks: Mapping[int, Callable[["Rank"], None]]
    spill_values: int | None = None


def spill_from(least_values: int, *, used_whole: bool = True) -> Spill:
    return Spill(dask.config.get("temporary-directory", None), least_values, used_whole=used_whole)


def relay_reports(reports: Iterable[Any]) -> Iterator[Any]:
    """Yield a member's reports, and raise the one that is an error."""
    for report in reports:
        if isinstance(report, BaseException):
            raise report
        yield report


class GroupMember:
    """Runs an assignment. It first ends any that an earlier try at the same `job` left running.

    If nobody asks for its `news` for `lease` seconds, the client is gone, and it stops.
    """

    def __init__(self, job: str, assignment: Assignment, lease: float = float("inf")) -> None:
        if (earlier := _MEMBERS.get((job, assignment.worker))) is not None:
            earlier.stop()
            earlier.join(ANSWER_SECONDS)
        _MEMBERS[job, assignment.worker] = self
        self.assignment, self.lease, self.pool = assignment, lease, ThreadPool(assignment.threads)
        self.mail: dict[tuple[int, int, int], Any] = {}
        self.changed, self.turn = threading.Condition(), threading.Lock()
        self.reports: deque[Any] = deque()
        self.threads: list[threading.Thread] = []
        self.error: BaseException | None = None
        self.asked = time.monotonic()

    def start(self, posts: Mapping[int, Post]) -> None:
        """`posts` reach the ranks that other members run."""
        self.posts, self.asked = posts, time.monotonic()
        for rank in self.assignment.ranks:
            self.threads.append(threading.Thread(target=self._run, args=(rank,), daemon=True))
            self.threads[-1].start()

    def deliver(self, address: tuple[int, int, int], value: Any) -> None:
        """`address` is the receiving rank, the number of the exchange, and the sending rank."""
        with self.changed:
            self.mail[address] = value
            self.changed.notify_all()

    @property
    def has_ended(self) -> bool:
        return not any(thread.is_alive() for thread in self.threads)

    def news(self) -> tuple[list[Any], bool]:
        """What the ranks have reported since the last call, and whether they have all ended.

        A rank's error is the last report. If it were raised, it would look like a failed call.
        """
        self.asked, ended = time.monotonic(), self.has_ended
        errors = [] if self.error is None else [self.error]
        return [self.reports.popleft() for _ in range(len(self.reports))] + errors, ended

    def stop(self, error: BaseException | None = None) -> None:
        """The ranks end at their next exchange or report."""
        with self.changed:
            self.error = self.error or error or WorkerGroupError("The run was stopped.")
            self.mail.clear()
            self.changed.notify_all()

    def join(self, seconds: float | None = None) -> None:
        for thread in self.threads:
            thread.join(seconds)

    def _run(self, index: int) -> None:
        rank = Rank(self, index)
        try:
            with rank.spill.active() if rank.spill else contextlib.nullcontext(), self.turn:
                self.assignment.ranks[index](rank)
        except BaseException as error:
            self.stop(error)


class Rank:
    """What a rank's work is given: its `Channel` to the others, its threads, and `report`."""

    def __init__(self, member: GroupMember, index: int) -> None:
        self.member, self.index, self.pool = member, index, member.pool
        least = member.assignment.spill_values
        self.spill = spill_from(least) if least else None
        self._exchanges, self._in_flight = 0, deque[Any]()

    def report(self, news: Any) -> None:
        self._check()
        self.member.reports.append(news)

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        member, self._exchanges = self.member, self._exchanges + 1
        for rank, value in outgoing.items():
            address = rank, self._exchanges, self.index
            if rank in member.assignment.ranks:
                member.deliver(address, value)
            else:
                self._in_flight.append(member.posts[rank](address, value))
        awaited = {sender: (self.index, self._exchanges, sender) for sender in senders}
        # While it waits, another rank of this process has the memory and the threads.
        if self.spill:
            self.spill.release()
        member.turn.release()
        try:
            while True:
                self._check()  # It may wait for Dask's loop, which needs the lock to deliver.
                with member.changed:
                    if all(address in member.mail for address in awaited.values()):
                        return {sender: member.mail.pop(at) for sender, at in awaited.items()}
                    member.changed.wait(1 if member.error is None else 0)
        finally:
            member.turn.acquire()

    def _check(self) -> None:
        if (
            self.member.error is not None
            or time.monotonic() - self.member.asked > self.member.lease
        ):
            raise WorkerGroupError("The client stopped asking for news.")
        while self._in_flight and self._in_flight[0].done():
            try:
                self._in_flight.popleft().result()
            except Exception as error:
                raise WorkerGroupError(f"A worker could not reach another: {error}") from error

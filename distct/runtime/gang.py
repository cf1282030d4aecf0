"""Parts of one problem that run at the same time and trade values, in one process or in several.

A `Host` runs a process's share of the parts, each on a thread of its own. On a cluster it is a Dask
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

from distct.errors import GangBrokenError
from distct.operators.spill import Spill
from distct.operators.team import Team

Post = Callable[[tuple[int, int, int], Any], Any]  # `Host.deliver` of another process

_HOSTS: weakref.WeakValueDictionary[tuple[str, str], "Host"] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Share:
    """What one process does.

    Attributes:
        worker: Its address on a cluster.
        threads: How many threads a part may use.
        parts: The work of each of its parts, by the part's number.
        spill_values: If given, arrays of this many values or more go to disk, and parts take turns.
    """

    worker: str
    threads: int
    parts: Mapping[int, Callable[["Seat"], None]]
    spill_values: int | None = None


def spill_from(least_values: int, *, used_whole: bool = True) -> Spill:
    return Spill(dask.config.get("temporary-directory", None), least_values, used_whole=used_whole)


def passed_on(reports: Iterable[Any]) -> Iterator[Any]:
    """Yield a host's reports, and raise the one that is an error."""
    for report in reports:
        if isinstance(report, BaseException):
            raise report
        yield report


class Host:
    """Runs a share. A new one ends the one that an earlier try at the same `job` left running.

    If nobody asks for its `news` for `lease` seconds, the client is gone, and it stops.
    """

    def __init__(self, job: str, share: Share, lease: float = float("inf")) -> None:
        if (earlier := _HOSTS.get((job, share.worker))) is not None:
            earlier.stop()
            earlier.join()
        _HOSTS[job, share.worker] = self
        self.share, self.lease, self.team = share, lease, Team(share.threads)
        self.mail: dict[tuple[int, int, int], Any] = {}
        self.changed, self.turn = threading.Condition(), threading.Lock()
        self.reports: deque[Any] = deque()
        self.threads: list[threading.Thread] = []
        self.error: BaseException | None = None
        self.asked = time.monotonic()

    def start(self, posts: Mapping[int, Post]) -> None:
        """`posts` reach the parts that other hosts run."""
        self.posts, self.asked = posts, time.monotonic()
        for part in self.share.parts:
            self.threads.append(threading.Thread(target=self._run, args=(part,), daemon=True))
            self.threads[-1].start()

    def deliver(self, address: tuple[int, int, int], value: Any) -> None:
        """`address` is the receiving part, the number of the exchange, and the sending part."""
        with self.changed:
            self.mail[address] = value
            self.changed.notify_all()

    def news(self) -> tuple[list[Any], bool]:
        """What the parts have reported since the last call, and whether they have all ended.

        A part's error is the last report. If it were raised, it would look like a failed call.
        """
        self.asked, ended = time.monotonic(), not any(one.is_alive() for one in self.threads)
        errors = [] if self.error is None else [self.error]
        return [self.reports.popleft() for _ in range(len(self.reports))] + errors, ended

    def stop(self, error: BaseException | None = None) -> None:
        """The parts end at their next exchange or report."""
        with self.changed:
            self.error = self.error or error or GangBrokenError("The run was stopped.")
            self.mail.clear()
            self.changed.notify_all()

    def join(self, seconds: float | None = None) -> None:
        for thread in self.threads:
            thread.join(seconds)

    def _run(self, part: int) -> None:
        seat = Seat(self, part)
        try:
            with seat.spill.active() if seat.spill else contextlib.nullcontext(), self.turn:
                self.share.parts[part](seat)
        except BaseException as error:
            self.stop(error)


class Seat:
    """One part's place in the gang: its `Link` to the others, its threads, and its voice."""

    def __init__(self, host: Host, part: int) -> None:
        self.host, self.part, self.team = host, part, host.team
        self.spill = (host.share.spill_values and spill_from(host.share.spill_values)) or None
        self._exchanges, self._in_flight = 0, deque[Any]()

    def report(self, news: Any) -> None:
        self._check()
        self.host.reports.append(news)

    def exchange(self, outgoing: Mapping[int, Any], senders: Iterable[int]) -> dict[int, Any]:
        host, self._exchanges = self.host, self._exchanges + 1
        for part, value in outgoing.items():
            if part in host.share.parts:
                host.deliver((part, self._exchanges, self.part), value)
            else:
                self._in_flight.append(host.posts[part]((part, self._exchanges, self.part), value))
        awaited = {sender: (self.part, self._exchanges, sender) for sender in senders}
        # While it waits, another part of this process has the memory and the threads.
        if self.spill:
            self.spill.release()
        host.turn.release()
        try:
            with host.changed:
                self._check()
                while not all(address in host.mail for address in awaited.values()):
                    host.changed.wait(1)
                    self._check()
                return {sender: host.mail.pop(address) for sender, address in awaited.items()}
        finally:
            host.turn.acquire()

    def _check(self) -> None:
        if self.host.error is not None or time.monotonic() - self.host.asked > self.host.lease:
            raise GangBrokenError("The client stopped asking for news.")
        while self._in_flight and self._in_flight[0].done():
            try:
                self._in_flight.popleft().result()
            except Exception as error:
                raise GangBrokenError(f"A worker could not reach another: {error}") from error

"""Waits for the cluster, none of which is silent or endless."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

import dask
from dask.utils import parse_timedelta

from distct.checks import format_duration
from distct.constants import LONG_WAIT_SECONDS
from distct.errors import InputError, RunStoppedError

Result = TypeVar("Result")

POLL_SECONDS = 0.2  # between looks at something in this process
ROLL_CALL_SECONDS = 2.0  # between requests for the scheduler's list of workers


def configured_seconds(name: str, default: str) -> float:
    """The time that Dask's configuration gives under `distct`."""
    given = dask.config.get(f"distct.{name}", default)
    try:
        return float(parse_timedelta(given))
    except (ValueError, KeyError, TypeError, IndexError):
        variable = f"DASK_DISTCT__{name.upper().replace('-', '_')}"
        raise InputError(f"{variable} takes a time such as 2h, not {given!r}.") from None


class Wait:
    """One wait, which tells the user of itself at doubling intervals.

    Args:
        awaited: What is waited for, such as "a worker".
        remedy: What the user can do if it does not come.
        say: Shows a line to the user.
    """

    def __init__(self, awaited: str, remedy: str, say: Callable[[str], None]) -> None:
        self.awaited, self.remedy, self.say = awaited, remedy, say
        self.limit = configured_seconds("worker-wait", "10 minutes")
        self.restart()

    def restart(self) -> None:
        self.start, self.next_notice = time.monotonic(), min(LONG_WAIT_SECONDS, self.limit / 2)

    def go_on(self) -> None:
        """Call this while the wait lasts. It raises an error once the limit is reached."""
        waited = time.monotonic() - self.start
        if waited > self.limit:
            raise RunStoppedError(
                f"Waited {format_duration(self.limit)} for {self.awaited}, in vain. {self.remedy} "
                "Finished slabs are kept. To wait longer, set DASK_DISTCT__WORKER_WAIT, such as "
                "to 2h."
            )
        if waited > self.next_notice:
            self.next_notice *= 2
            self.say(f"Waiting for {self.awaited}, for up to {format_duration(self.limit)}.")


def answer_to(request: Callable[[], Result], say: Callable[[str], None]) -> Result:
    """Make a request of the cluster. Dask itself would wait for a frozen process for ever."""
    answer: Future[Result] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    waiting = Wait("the cluster to answer", "Check the scheduler and the workers.", say)
    threading.Thread(target=ask, daemon=True).start()
    while not wait([answer], timeout=POLL_SECONDS).done:
        waiting.go_on()
    return answer.result()

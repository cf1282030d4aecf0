"""What distct raises and warns with."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_COLLECTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class DistctError(Exception):
    """Something that the user can put right. The message names the cause and the remedy."""


class InputError(DistctError, ValueError):
    """A value, a file or an address that can't be used as given."""


class WriteError(DistctError, OSError):
    """A file could not be written."""


class SlabsFailedError(DistctError):
    """A run ended, but some of its slabs could not be computed."""


class RunStoppedError(SlabsFailedError):
    """The cluster or the disk gave out. What was finished is kept."""


class WorkerDiedError(DistctError):
    """A task was given up, because its workers kept dying."""


class GangBrokenError(DistctError):
    """The parts of a shared problem lost touch. Starting them again may well succeed."""


class DistctWarning(UserWarning):
    """The work goes on, but the result may not be what the user expects."""


def warn(message: str) -> None:
    if (collected := _COLLECTED.get()) is None:
        warnings.warn(message, DistctWarning, stacklevel=3)
    else:
        collected.append(message)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Put this thread's warnings in a list. The `warnings` module would mix those of threads."""
    token = _COLLECTED.set(collected := list[str]())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)

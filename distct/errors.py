"""What distct raises and warns with."""

import warnings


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


class WorkerGroupError(DistctError):
    """The ranks of a shared problem lost touch. Starting them again may well succeed."""


class DistctWarning(UserWarning):
    """The work goes on, but the result may not be what the user expects."""


def warn(message: str) -> None:
    """Warn of how the run goes. What bears on a result is a `Diagnostic`, so that it is stored."""
    warnings.warn(message, DistctWarning, stacklevel=3)

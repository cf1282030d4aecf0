"""Read a file as the first release did, so that a store which it left unfinished can be resumed.

That release passed over some of what files state. Each reader that now uses more asks `is_wanted`.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_WANTED = ContextVar("as_first_released", default=False)


def is_wanted() -> bool:
    """Whether the file that is being opened must read as it did then."""
    return _WANTED.get()


@contextlib.contextmanager
def reading(*, wanted: bool) -> Iterator[None]:
    """Set the answer of `is_wanted` for the files that this thread opens within the block."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)

"""Tell storage that is away for a while from storage that refuses, and wait for the first."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from distct.errors import RunStoppedError
from distct.io.paths import is_share_lost, require_share

Result = TypeVar("Result")

LONGEST_OUTAGE_SECONDS = 300.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 5.0

# Python, botocore, aiohttp and Azure each have their own classes, and most are optional imports.
_CLASS_NAMES = {"ConnectionError", "TimeoutError", "HTTPClientError", "IncompleteReadError"}
_CLASS_NAMES |= {"ClientConnectionError", "ClientPayloadError", "ServiceRequestError"}
# What a network mount gives while its server is away, and what s3fs makes of "slow down".
_ERRNOS = {errno.ESTALE, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH, errno.EBUSY}
_ERRNOS |= {errno.EHOSTDOWN}
_HTTP_STATUSES = {408, 429, 500, 502, 503, 504}


def is_outage(error: BaseException | None) -> bool:
    """Whether the same call may well succeed later."""
    if error is None or isinstance(error, RunStoppedError):
        return False
    response = getattr(error, "response", None)  # botocore's account of the reply
    metadata = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    return (
        any(kind.__name__ in _CLASS_NAMES for kind in type(error).__mro__)
        or getattr(error, "errno", None) in _ERRNOS
        or is_share_lost(error)
        or metadata.get("HTTPStatusCode", getattr(error, "status", None)) in _HTTP_STATUSES
        or is_outage(error.__cause__ or error.__context__)
    )


def outlasting_outages(path: str, call: Callable[[], Result]) -> Result:
    """Repeat a call to the storage of `path` until that is back, or has been away too long."""
    start, pause = time.monotonic(), _FIRST_PAUSE_SECONDS
    while True:
        try:
            return _unless_share_lost(path, call)
        except Exception as error:
            if not is_outage(error):
                raise
            if time.monotonic() - start > LONGEST_OUTAGE_SECONDS:
                raise RunStoppedError(
                    f"{path} has been out of reach for {LONGEST_OUTAGE_SECONDS:.0f} s ({error}). "
                    "Finished slabs are kept: run the same command again when it is back."
                ) from error
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def _unless_share_lost(path: str, call: Callable[[], Result]) -> Result:
    """On a share that is away, a call fails for a false reason or finds nothing there."""
    require_share(path)
    try:
        result = call()
    except Exception:
        require_share(path)
        raise
    require_share(path)
    return result

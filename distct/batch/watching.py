"""Tell when a scanner has finished writing a scan."""

import contextlib
import time
import zlib
from dataclasses import dataclass

import dask
import numpy as np
from dask.utils import parse_timedelta

from distct.batch.finding import Location
from distct.errors import DistctError, InputError
from distct.io.formats import text
from distct.io.paths import as_path
from distct.pipeline.source import ScanSource

_DEFAULT_QUIET = "10s"
# A scan must rest this many times as long as it has been seen to pause, or if it gives no count.
_CAUTION = 3
_LONGEST_PAUSE_QUIETS = 30  # A longer rest is no pause between views, but a later edit.
_SAMPLED_ROWS, _VIEWS_PER_READ = 8, 64


@dataclass
class _LastChange:
    signature: str
    since: float
    longest_pause: float = 0.0


class ScanWatcher:
    """Remembers when each scan last changed, by this machine's clock and not by the files' dates.

    Attributes:
        quiet: The least time in seconds for which a scan must not have changed.
    """

    def __init__(self) -> None:
        given = dask.config.get("distct.watch-quiet", _DEFAULT_QUIET)
        try:
            self.quiet = float(parse_timedelta(given))
        except (ValueError, KeyError, TypeError, IndexError):
            self.quiet = 0
        if not self.quiet > 0:
            raise InputError(f"DASK_DISTCT__WATCH_QUIET takes a time such as 2min, not {given!r}.")
        self._seen: dict[str, _LastChange] = {}

    def has_settled(self, location: Location, signature: str, now: float | None = None) -> bool:
        now = time.monotonic() if now is None else now
        seen = self._seen.setdefault(location.key, _LastChange(signature, now))
        if signature != seen.signature:
            if (pause := now - seen.since) < _LONGEST_PAUSE_QUIETS * self.quiet:
                seen.longest_pause = max(seen.longest_pause, pause)
            seen.signature, seen.since = signature, now
        rest = now - seen.since
        if rest < max(self.quiet, _CAUTION * seen.longest_pause):
            return False
        return rest >= _CAUTION * self.quiet or not _lacks_view_count(location)

    def forget(self, location: Location) -> None:
        """The scan has been taken, so the time until its next change is no pause."""
        self._seen.pop(location.key, None)


def _lacks_view_count(location: Location) -> bool:
    """Whether it is a scan.toml whose angles are spread over however many images there are."""
    if location.key.lower().endswith(".toml"):
        with contextlib.suppress(DistctError, OSError, KeyError, TypeError):
            angles = text.read_toml(as_path(location.key))["geometry"]["angles_deg"]
            return isinstance(angles, dict) and not {"stop", "step"} <= angles.keys()
    return False


def require_last_view_written(source: ScanSource) -> None:
    """Refuse a scan whose last view is cut short, or has its room reserved but is not written."""
    for frames in source.stacks:
        last = frames.read(slice(len(frames) - 1, len(frames)))
        if not np.ptp(np.nan_to_num(last)):
            raise InputError(
                f"The last view of {frames.path} is blank, so the scanner may not have finished. "
                "If it has, run the batch without --watch."
            )


def row_checksums(source: ScanSource) -> set[int]:
    """Checksums of a few rows of each view, other than those that are blank or can't be read.

    A copy that goes on only adds to them. Another exposure has other noise, and so changes them.
    """
    found = set[int]()
    for frames in source.stacks:
        rows = slice(None, None, max(frames.shape[1] // _SAMPLED_ROWS, 1))
        for first in range(0, len(frames), step := frames.views_per_read or _VIEWS_PER_READ):
            with contextlib.suppress(InputError):
                lines = frames.read(slice(first, first + step), rows).reshape(-1, frames.shape[2])
                found |= {zlib.crc32(one.tobytes()) for one in lines if (one != one[0]).any()}
    return found

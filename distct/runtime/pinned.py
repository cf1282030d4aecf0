"""Keep each cache entry once in each process, out of the reach of Dask's memory manager."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Collection
from typing import Any

from distct.operators.cache import entry_bytes

# Each scan of a batch may have its own axis, and so its own matrix. Those must not pile up.
_MOST_IDLE = 16


class PinnedCache:
    """A cache in which an entry is obtained once, however many threads ask at the same time."""

    def __init__(self) -> None:
        self._entries: OrderedDict[str, Any] = OrderedDict()
        self._obtaining: dict[str, threading.Lock] = {}
        self._lock = threading.Lock()

    def get(self, key: str, obtain: Callable[[], Any]) -> Any:
        with self._lock:
            obtaining = self._obtaining.setdefault(key, threading.Lock())
        with obtaining:
            with self._lock:
                if key in self._entries:
                    self._entries.move_to_end(key)
                    return self._entries[key]
            entry = obtain()
            with self._lock:
                self._entries[key] = entry
            return entry

    def trim(self, most_bytes: float, keep: Collection[str] = ()) -> None:
        """Drop the least recently used entries, apart from `keep`, until the others fit."""
        with self._lock:
            idle = {k: entry_bytes(entry) for k, entry in self._entries.items() if k not in keep}
            total = sum(idle.values())
            for older, (key, size) in enumerate(idle.items()):
                if total > most_bytes or len(idle) - older > _MOST_IDLE:
                    del self._entries[key]
                    self._obtaining.pop(key, None)
                    total -= size


PINNED = PinnedCache()

# The share of a process's memory that entries of earlier jobs may go on holding.
IDLE_SHARE = 0.05

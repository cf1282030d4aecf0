"""Tell an open page that the batch is alive, and when that page has been written anew.

A page that is opened as a file may fetch nothing, but it may load a script that lies beside it.
"""

import contextlib
import json
import threading
import time
from collections.abc import Iterator

from distct.batch.folder import PULSE, BatchFolder, write_whole

BEAT_SECONDS = 2.0


class Pulse:
    """`page` is the token of the latest page. It is empty until this run has written one."""

    def __init__(self, folder: BatchFolder) -> None:
        self.path, self.page, self._lock = folder.path / PULSE, "", threading.Lock()

    def beat(self) -> None:
        """If this fails, the page sees no beats, and says that it may be out of date."""
        with self._lock, contextlib.suppress(Exception):
            news = json.dumps({"page": self.page, "time": time.time()})
            write_whole(self.path, [f"pulse({news});\n"])

    @contextlib.contextmanager
    def beating(self) -> Iterator[None]:
        def keep_beating() -> None:
            while not ended.wait(BEAT_SECONDS):
                self.beat()

        ended, heart = threading.Event(), threading.Thread(target=keep_beating, daemon=True)
        heart.start()
        try:
            yield
        finally:
            ended.set()
            heart.join()

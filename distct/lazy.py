"""Import a module on first use, safely from any thread.

Python locks each module on its own. When two threads enter one library by different modules, it
can hand one of them a half-made module, and numba then hangs for good. So every import that does
not stand at the top of a file holds this one lock.
"""

import importlib
import threading
from types import ModuleType

IMPORT_LOCK = threading.RLock()


def import_module(name: str) -> ModuleType:
    with IMPORT_LOCK:
        return importlib.import_module(name)

"""Import large libraries quickly."""

import gc
import sys

from distct.lazy import import_module


def preload(*modules: str) -> None:
    """Import those modules, and hide all that then exists from the garbage collector.

    It would otherwise search the libraries again and again as they load, and once more at exit.
    """
    if missing := [name for name in modules if name not in sys.modules]:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            for name in missing:
                import_module(name)
        finally:
            gc.freeze()
            if was_enabled:
                gc.enable()

"""Find the workers that could not do the work, before any is given work."""

import functools
import os
import pkgutil
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distributed import Client

from distct.errors import InputError
from distct.io.paths import as_path, is_url
from distct.version import __version__

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def own_versions() -> str:
    return f"distct {__version__} on Python {_PYTHON}"


def require_same_versions(client: Client) -> None:
    """This sends no bytecode, which would crash a process that runs another Python."""
    found: Any = client.get_versions()
    pythons = {
        who: ".".join(described["host"]["python"].split(".")[:2])
        for who, described in _by_role(found["workers"], found["scheduler"]).items()
    }
    _refuse(
        {who: f"runs Python {one}" for who, one in pythons.items() if one != _PYTHON},
        f"Dask needs the same Python everywhere, and this one is {_PYTHON}.",
    )
    version = functools.partial(pkgutil.resolve_name, "distct:__version__")
    try:
        on_scheduler = client.run_on_scheduler(version)
    except (ImportError, AttributeError) as error:
        on_scheduler = error
    _refuse(
        {
            who: f"runs distct {one}" if isinstance(one, str) else "has no distct"
            for who, one in _by_role(client.run(version, on_error="return"), on_scheduler).items()
            if one != __version__ and not isinstance(one, OSError)
        },
        f"Install distct {__version__} there, as it is here.",
    )


def _by_role(on_workers: Mapping[str, Any], on_scheduler: Any) -> dict[str, Any]:
    named = {f"the worker {address}": one for address, one in on_workers.items()}
    return named | {"the scheduler": on_scheduler}


def require_access(client: Client, inputs: Sequence[str], lock: str | None) -> None:
    found = client.run(_obstacle, inputs, lock, on_error="return")  # A lost worker gives an error.
    _refuse(
        {f"the worker {address}": one for address, one in found.items() if isinstance(one, str)},
        "Every worker needs the input and the output under the same path or URL as here, and its "
        "own credentials.",
    )


def _obstacle(inputs: Sequence[str], lock: str | None) -> str | None:
    """Seeing the lock shows that the output's folder is the same one, not just a namesake."""
    for path in inputs:
        if not _exists(path) or not (is_url(path) or os.access(path, os.R_OK)):
            return f"can't see the input {path}"
    if lock is not None and not _exists(lock):
        return f"can't see the output {lock.removesuffix('.lock')}"
    if lock is not None and not is_url(lock) and not os.access(Path(lock).parent, os.W_OK):
        return f"can't write the output in {Path(lock).parent}"
    return None


def _exists(path: str) -> bool:
    try:
        return (
            as_path(path).exists() or (as_path(path) / "zarr.json").exists()
        )  # HTTP has no folders.
    except Exception:  # Each storage library has errors of its own.
        return False


def _refuse(problems: Mapping[str, str], remedy: str) -> None:
    alike = defaultdict(list)
    for who, problem in problems.items():
        alike[problem].append(who)
    said = [
        f"{first} {problem}" + (f" (and so with {len(others)} more)" if others else "")
        for problem, (first, *others) in alike.items()
    ]
    if said:
        raise InputError(f"The cluster is not ready: {'; '.join(said)}. {remedy}")

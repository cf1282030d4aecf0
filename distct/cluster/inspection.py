"""Find the workers that could not do their part, before any is given work."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from distributed import Client

import distct
from distct.errors import InputError
from distct.paths import at, is_url


def require_same_version(client: Client) -> None:
    # Defined here, it travels by value, and so runs where distct is absent or different.
    def version() -> str | None:
        try:
            return str(__import__("distct").__version__)
        except (ImportError, AttributeError):
            return None

    found = {f"the worker {address}": one for address, one in client.run(version).items()}
    found["the scheduler"] = client.run_on_scheduler(version)
    _refuse(
        {
            who: f"runs distct {one}" if one else "has no distct"
            for who, one in found.items()
            if one != distct.__version__
        },
        f"Install distct {distct.__version__} there, as it is here.",
    )


def require_access(client: Client, inputs: Sequence[str], lock: str | None) -> None:
    found = client.run(_obstacle, inputs, lock)
    _refuse(
        {f"the worker {address}": obstacle for address, obstacle in found.items() if obstacle},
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
        return at(path).exists()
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

"""What was found in a finished volume, kept in its store for as long as that volume stays."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

from distct.identity import digest
from distct.io.paths import as_path, is_web
from distct.io.store import access
from distct.io.store.lock import writable
from distct.io.store.shards import DAMAGE, read_records
from distct.io.zarr_files import ZarrFiles

FLAWS, INSPECTION, SURFACES = (
    f"records/{name}" for name in ("flaws.json", "inspection.json", "surfaces.npz")
)


def keep_file(store: str, name: str, content: bytes) -> bool:
    """False if the store is read-only."""
    if is_web(store):
        return False
    try:
        writable(store).write(name, content)
    except OSError:
        return False
    return True


def keep_finding(store: str, name: str, plain: Mapping[str, Any]) -> bool:
    return keep_file(store, name, json.dumps({"volume": _digest(store), **plain}).encode())


def kept_finding(store: str, name: str) -> dict[str, Any] | None:
    """None if there is none, if it is damaged, or if the volume has changed since."""
    with contextlib.suppress(*DAMAGE, KeyError):
        if access.is_laid_out(store):
            plain: dict[str, Any] = json.loads(ZarrFiles(store).read(name) or "")
            return plain if plain["volume"] == _digest(store) else None
    return None


def findings_signature(store: str) -> str:
    """It changes whenever a finding does, and takes no reading of one."""
    states = []
    for name in (FLAWS, INSPECTION):
        with contextlib.suppress(OSError):
            status = (as_path(store) / name).stat()
            states.append((name, status.st_size, float(status.st_mtime or 0)))
    return digest(states)


def _digest(store: str) -> str:
    return digest(read_records(store).tolist())

"""Keep two runs from writing one store, with a file beside it that its holder keeps touching."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from distct.errors import InputError
from distct.paths import at, is_url

BEAT_SECONDS = 3.0
_BEATS_MISSED = 5


def lock_beside(path: str) -> str:
    return f"{path}.lock"


@contextlib.contextmanager
def locked(path: str | None) -> Iterator[None]:
    if path is None:
        yield
        return
    lock = at(lock_beside(path))
    claim = json.dumps({"distct_run": uuid.uuid4().hex, **_process(psutil.Process())}).encode()
    _acquire(lock, claim, path)
    released = threading.Event()
    heart = threading.Thread(target=_beat, args=(lock, claim, released), daemon=True)
    heart.start()
    try:
        yield
    finally:
        released.set()
        heart.join()
        with contextlib.suppress(OSError):
            if lock.read_bytes() == claim:
                lock.unlink()


def _acquire(lock: Path, claim: bytes, path: str) -> None:
    if not is_url(lock):
        lock.parent.mkdir(parents=True, exist_ok=True)
    contested = False
    with contextlib.suppress(FileNotFoundError):
        _require_abandoned(lock, path)
        lock.unlink()
        contested = True
    try:
        with lock.open("xb") as file:
            file.write(claim)
    except FileExistsError:
        pass
    except NotImplementedError:
        lock.write_bytes(claim)
    if contested:
        time.sleep(0.2)  # Two runs may have found it abandoned; the later claim stands.
    if lock.read_bytes() != claim:
        raise InputError(f"Another run has just started to write {path}. Wait for it to end.")


def _require_abandoned(lock: Path, path: str) -> None:
    content = lock.read_bytes()
    try:
        holder = json.loads(content) if content else {"distct_run": None}
        holder["distct_run"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{lock} is not distct's lock. Move it, or choose another output."
        ) from None
    if _is_alive(holder) if holder.get("machine") == _machine() else _still_beats(lock):
        raise InputError(
            f"Another run is writing {path}: process {holder.get('pid')} on {holder.get('host')}. "
            "Wait for it to end, or stop it."
        )


def _is_alive(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _still_beats(lock: Path) -> bool:
    """Watch it, since two machines' clocks need not agree."""
    touched = lock.stat().st_mtime
    for _ in range(4 * _BEATS_MISSED):
        time.sleep(BEAT_SECONDS / 4)
        if lock.stat().st_mtime != touched:
            return True
    return False


def _beat(lock: Path, claim: bytes, released: threading.Event) -> None:
    while not released.wait(BEAT_SECONDS):
        with contextlib.suppress(OSError):
            if lock.read_bytes() == claim:
                lock.write_bytes(claim) if is_url(lock) else os.utime(lock)


def _process(process: psutil.Process) -> dict[str, Any]:
    place = {"host": socket.gethostname(), "machine": _machine()}
    return {**place, "pid": process.pid, "started": process.create_time()}


def _machine() -> str:
    """Containers may share a host name, but not their process numbers."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace.readlink() if namespace.exists() else ''}"

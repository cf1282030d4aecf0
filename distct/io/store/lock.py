"""Keep two runs from writing one store, with a file beside it that its holder keeps touching."""

import contextlib
import json
import math
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from distct.errors import InputError, RunStoppedError, warn
from distct.io.outages import is_outage, outlasting_outages
from distct.io.paths import as_path, is_share_lost, is_url, remove, require_share
from distct.io.zarr_files import ZarrFiles

BEAT_SECONDS = 3.0
_BEATS_MISSED = 5


@dataclass(frozen=True)
class LockClaim:
    """What a run wrote into its output's lock. It travels with the run's tasks."""

    output: str
    content: bytes

    def stands(self) -> bool:
        try:
            return as_path(lock_beside(self.output)).read_bytes() == self.content
        except FileNotFoundError as error:
            if is_share_lost(error):
                raise
            require_share(self.output)
            return False

    def require(self) -> None:
        if not self.stands():
            raise RunStoppedError(
                f"This run has lost its lock on {self.output}, so it has stopped writing. If no "
                "other run has taken over, run the same command again."
            )


_CLAIMS: dict[str, LockClaim] = {}  # those of this process, by output


def lock_beside(path: str) -> str:
    return f"{path}.lock"


def scratch_beside(path: str) -> str:
    """Workers that can write the output can write here, and its lock covers this too."""
    return f"{path}.scratch"


def writable(path: str) -> ZarrFiles:
    """The files under `path`. If this process holds their lock, they change only while it does."""
    for output, claim in list(_CLAIMS.items()):
        if f"{path}/".startswith((f"{output}/", f"{scratch_beside(output)}/")):
            return ZarrFiles(path, claim.require)
    return ZarrFiles(path, _unlocked)


def _unlocked() -> None:
    """A temporary folder needs no lock."""


@contextlib.contextmanager
def locked(path: str | None) -> Iterator[None]:
    if path is None:
        yield
        return
    holder = {"distct_run": uuid.uuid4().hex, **_process_identity(psutil.Process())}
    claim, released = LockClaim(path, json.dumps(holder).encode()), threading.Event()
    _acquire(claim)
    _CLAIMS[path] = claim
    heart = threading.Thread(target=_heartbeat, args=(claim, released), daemon=True)
    heart.start()
    try:
        yield
    finally:
        released.set()
        heart.join()
        _CLAIMS.pop(path, None)
        with contextlib.suppress(Exception):  # The next run takes over a lock that is left.
            if claim.stands():
                remove(as_path(lock_beside(path)))


def _acquire(claim: LockClaim) -> None:
    lock = as_path(lock_beside(claim.output))
    if not is_url(lock):
        lock.parent.mkdir(parents=True, exist_ok=True)
    contested = False
    with contextlib.suppress(FileNotFoundError):
        outlasting_outages(claim.output, lambda: _require_abandoned(lock, claim.output))
        remove(lock)
        contested = True
    try:
        with lock.open("xb") as file:
            file.write(claim.content)
    except FileExistsError:
        pass
    except NotImplementedError:
        lock.write_bytes(claim.content)
    if contested:
        time.sleep(0.2)  # Two runs may have found it abandoned; the later claim stands.
    if not claim.stands():
        raise InputError(f"Another run has just started to write {claim.output}. Wait for it.")


def _require_abandoned(lock: Path, path: str) -> None:
    content = lock.read_bytes()
    try:
        holder = json.loads(content) if content else {"distct_run": None}
        holder["distct_run"]
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{lock} is not distct's lock. Move it, or choose another output."
        ) from None
    if _is_alive(holder) if holder.get("machine") == _machine() else _has_heartbeat(lock):
        raise InputError(
            f"Another run is writing {path}: process {holder.get('pid')} on {holder.get('host')}. "
            "Wait for it to end, or stop it."
        )


class LockWatch:
    """Tells whether a run is writing an output. One on another machine shows that by its beats."""

    def __init__(self, output: str) -> None:
        self._lock, self._heard = as_path(lock_beside(output)), -math.inf
        self._touched: object = None

    def is_held(self) -> bool:
        try:
            content, touched = self._lock.read_bytes(), self._lock.stat().st_mtime
            holder = dict(json.loads(content or "{}"))
        except (OSError, ValueError, TypeError):
            return False
        if holder.get("machine") == _machine():
            return _is_alive(holder)
        if (content, touched) != self._touched:
            self._touched, self._heard = (content, touched), time.monotonic()
        return time.monotonic() - self._heard < _BEATS_MISSED * BEAT_SECONDS


def _is_alive(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def _has_heartbeat(lock: Path) -> bool:
    """Watch it, since two machines' clocks need not agree."""
    touched = lock.stat().st_mtime
    for _ in range(4 * _BEATS_MISSED):
        time.sleep(BEAT_SECONDS / 4)
        if lock.stat().st_mtime != touched:
            return True
    return False


def _heartbeat(claim: LockClaim, released: threading.Event) -> None:
    """No fault ends the beating, since the storage may come back."""
    lock, was_away = as_path(lock_beside(claim.output)), False
    while not released.wait(BEAT_SECONDS):
        try:
            if claim.stands():
                # Written over in place, so that no reader finds it empty.
                with lock.open("wb" if is_url(lock) else "r+b") as file:
                    file.write(claim.content)
            was_away = False
        except Exception as error:
            if is_outage(error) and not was_away:
                was_away = True
                with contextlib.suppress(Warning):  # Warnings may be set to raise.
                    warn(f"{claim.output} is out of reach ({error}). Waiting for it.")


def _process_identity(process: psutil.Process) -> dict[str, Any]:
    place = {"host": socket.gethostname(), "machine": _machine()}
    return {**place, "pid": process.pid, "started": process.create_time()}


def _machine() -> str:
    """Containers may share a host name, but not their process numbers."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace.readlink() if namespace.exists() else ''}"

"""How a cache entry reaches a Dask worker: built in one task, then copied once to each worker.

Packed tasks carry only the spec. As a Dask dependency, an entry would pull the tasks to the
worker that built it, and Dask would keep dropping and resending its copies.
"""

import contextlib
from typing import Any

from distributed import get_worker

from distct.errors import InputError
from distct.lazy import import_module
from distct.operators.cache import CacheSpec
from distct.runtime.inspection import own_versions
from distct.runtime.memory import machine_memory, reuse_freed_memory
from distct.runtime.pinned import IDLE_SHARE, PINNED
from distct.runtime.runner import Task

EVENTS = "distct"


class HeldEntry:
    """A cache entry as a task's result. Dask sees a few bytes, so it never spills it."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry


def task_key(spec: CacheSpec[Any]) -> str:
    return f"build_{spec.key}"


def build_on_worker(specs: list[CacheSpec[Any]], index: int, versions: str) -> HeldEntry:
    prepare_worker(versions)
    _make_room(specs)
    return HeldEntry(cache_on_worker(specs[index]))


def run_on_worker(task: Task, versions: str) -> Any:
    prepare_worker(versions)
    _make_room(list(task.cache_specs))
    return task.run(cache_on_worker, _memory_limit())


def prepare_worker(versions: str, ranks: int = 0) -> None:
    """It may have joined after the others were checked for those versions."""
    reuse_freed_memory(_memory_limit(), get_worker().state.nthreads + ranks)
    if own_versions() != versions:
        raise InputError(
            f"The worker {get_worker().address} runs {own_versions()}, not {versions}."
        )


def cache_on_worker(spec: CacheSpec[Any]) -> Any:
    return PINNED.get(spec.key, lambda: _obtain(spec))


def _make_room(needed: list[CacheSpec[Any]]) -> None:
    PINNED.trim(IDLE_SHARE * _memory_limit(), keep=[spec.key for spec in needed])


def _memory_limit() -> int:
    manager = getattr(get_worker(), "memory_manager", None)
    return getattr(manager, "memory_limit", None) or machine_memory()


def _obtain(spec: CacheSpec[Any]) -> Any:
    """Copy the entry from a peer. If none has it, build it: waiting could block every thread."""
    held = None
    with contextlib.suppress(Exception):
        held = _copied_from_peer(task_key(spec))
    entry = spec.build(cache_on_worker) if held is None else held.entry
    event = "built" if held is None else "delivered"
    get_worker().log_event(EVENTS, {"event": event, "entry": spec.label, "key": spec.key})
    return entry


def _copied_from_peer(key: str) -> HeldEntry | None:
    """Dask has no public call for this, so any release may make it fail."""
    gather_from_workers = import_module("distributed.utils_comm").gather_from_workers
    worker = get_worker()

    async def copy() -> Any:
        holders = await worker.scheduler.who_has(keys=[key])
        found, *_ = await gather_from_workers(holders, worker.rpc, who=worker.address)
        return found.get(key)

    return import_module("distributed.utils").sync(worker.loop, copy)

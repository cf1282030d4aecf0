"""How a table reaches a Dask worker: built once in a task, then copied and pinned once a worker.

Packed tasks carry only the recipe. As a Dask dependency, a table would pull the tasks to the
worker that built it, and Dask would keep dropping and resending its copies.
"""

import contextlib
from typing import Any

from distributed import get_worker

from distct.errors import InputError
from distct.lazy import import_module
from distct.operators.tables import Recipe
from distct.runtime.inspection import own_versions
from distct.runtime.memory import machine_memory
from distct.runtime.pinned import IDLE_SHARE, PINNED
from distct.runtime.runner import Task

EVENTS = "distct"


class Held:
    """A table as a task's result. Dask sees a few bytes, so it never tries to spill it."""

    def __init__(self, table: Any) -> None:
        self.table = table


def task_key(recipe: Recipe[Any]) -> str:
    return f"build_{recipe.key}"


def build_on_worker(recipes: list[Recipe[Any]], index: int, versions: str) -> Held:
    require_versions(versions)
    _make_room(recipes)
    return Held(fetch_on_worker(recipes[index]))


def run_on_worker(task: Task, versions: str) -> Any:
    require_versions(versions)
    _make_room(list(task.recipes))
    return task.run(fetch_on_worker, _memory_limit())


def require_versions(versions: str) -> None:
    """A worker may have joined after the others were checked."""
    if own_versions() != versions:
        raise InputError(
            f"The worker {get_worker().address} runs {own_versions()}, not {versions}."
        )


def fetch_on_worker(recipe: Recipe[Any]) -> Any:
    return PINNED.get(recipe.key, lambda: _obtain(recipe))


def _make_room(needed: list[Recipe[Any]]) -> None:
    PINNED.trim(IDLE_SHARE * _memory_limit(), keep=[recipe.key for recipe in needed])


def _memory_limit() -> int:
    manager = getattr(get_worker(), "memory_manager", None)
    return getattr(manager, "memory_limit", None) or machine_memory()


def _obtain(recipe: Recipe[Any]) -> Any:
    """Copy the table from a peer. If none has it, build it: waiting could block every thread."""
    held = None
    with contextlib.suppress(Exception):
        held = _copied_from_peer(task_key(recipe))
    table = recipe.build(fetch_on_worker) if held is None else held.table
    event = "built" if held is None else "delivered"
    get_worker().log_event(EVENTS, {"event": event, "table": recipe.label, "key": recipe.key})
    return table


def _copied_from_peer(key: str) -> Held | None:
    """Dask has no public call for this, so any release may make it fail."""
    gather_from_workers = import_module("distributed.utils_comm").gather_from_workers
    worker = get_worker()

    async def copy() -> Any:
        holders = await worker.scheduler.who_has(keys=[key])
        found, *_ = await gather_from_workers(holders, worker.rpc, who=worker.address)
        return found.get(key)

    return import_module("distributed.utils").sync(worker.loop, copy)

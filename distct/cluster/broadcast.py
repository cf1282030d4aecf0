"""How a table reaches a Dask worker: built once in a task, then copied and pinned once a worker.

Slab tasks carry only the recipe. As a Dask dependency, a table would pull the tasks to the
worker that built it, and Dask would keep dropping and resending its copies.
"""

from typing import Any

from distributed import get_worker
from distributed.utils import sync
from distributed.utils_comm import gather_from_workers

import distct
from distct.cluster.memory import machine_memory
from distct.cluster.pinned import IDLE_SHARE, PINNED
from distct.cluster.runner import Task
from distct.errors import InputError
from distct.operators.tables import Recipe

EVENTS = "distct"


class Held:
    """A table as a task's result. Dask sees a few bytes, so it never tries to spill it."""

    def __init__(self, table: Any) -> None:
        self.table = table


def task_key(recipe: Recipe[Any]) -> str:
    return f"build_{recipe.key}"


def build_on_worker(recipes: list[Recipe[Any]], index: int) -> Held:
    _make_room(recipes)
    return Held(fetch_on_worker(recipes[index]))


def run_on_worker(task: Task, version: str) -> Any:
    if version != distct.__version__:  # It joined after the workers were checked.
        address = get_worker().address
        raise InputError(f"The worker {address} runs distct {distct.__version__}, not {version}.")
    _make_room(list(task.recipes))
    return task.run(fetch_on_worker, _memory_limit())


def fetch_on_worker(recipe: Recipe[Any]) -> Any:
    return PINNED.get(recipe.key, lambda: _obtain(recipe))


def _make_room(needed: list[Recipe[Any]]) -> None:
    PINNED.trim(IDLE_SHARE * _memory_limit(), keep=[recipe.key for recipe in needed])


def _memory_limit() -> int:
    return get_worker().memory_manager.memory_limit or machine_memory()


def _obtain(recipe: Recipe[Any]) -> Any:
    """Copy the table from a peer. If none has it, build it: waiting could block every thread."""
    worker, key = get_worker(), task_key(recipe)

    async def copy_from_peer() -> Any:
        holders = await worker.scheduler.who_has(keys=[key])
        found, *_ = await gather_from_workers(holders, worker.rpc, who=worker.address)
        return found.get(key)

    held = sync(worker.loop, copy_from_peer)
    table = recipe.build(fetch_on_worker) if held is None else held.table
    event = "built" if held is None else "delivered"
    worker.log_event(EVENTS, {"event": event, "table": recipe.label, "key": recipe.key})
    return table

"""Go on with a store that an earlier run began: is it the same job, and what is left of it?"""

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from distct.compat.resuming import settings_known_to
from distct.errors import InputError
from distct.identity import digest
from distct.io.paths import as_path, is_url
from distct.io.store import access
from distct.io.store.shards import Shards, SlabState, finished_slabs
from distct.io.zarr_files import HALF_WRITTEN
from distct.runtime.events import Note
from distct.runtime.runner import Runner, Task
from distct.runtime.stages import as_stage

# These attributes tell what came of a job, and are no settings of it.
_OUTCOMES = (
    "distct_version",
    "input",
    "input_files",
    "diagnostics",
    "notes",
    "warnings",
    "findings",
    "choice",
    "computed_size",
    "spare_slices",
    "deblurred",
    "main_mu",
    "resolution",
    "smallest_flaw",
    "field_radius",
    "slab_height",
    "partitioned",
    "method_revision",
)

# For a slab's number, the call by which a worker gets the checksum of that slab's input.
InputChecksum = Callable[[int], Callable[[], int]]


def selection_of(scan: xr.Dataset) -> dict[str, Any]:
    """In the detector's own pixels."""
    picked = {f"{dim}s": scan[dim].values.tolist() for dim in ("row", "column")}
    return {
        name: f"{len(v)} from {v[0]:g} to {v[-1]:g}" + f" ({digest(v)[:6]})" * _is_uneven(v)
        for name, v in picked.items()
    }


def _is_uneven(values: list[float]) -> bool:
    return bool(np.diff(values, 2).any())


def require_same(path: str, held: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse to mix the slabs of two jobs, naming what differs."""
    wanted = settings_known_to(held, json.loads(json.dumps(wanted)))
    names = [
        name
        for name in dict.fromkeys([*wanted, "bin", "preprocess", "slices", "region"])
        if name not in _OUTCOMES
    ]
    settings = [name for name in names if name != "input_digest"]
    changes = [
        text for name in settings for text in _changes(name, held.get(name), wanted.get(name))
    ]
    if changes:
        raise InputError(
            f"{path} was made with other settings: {'; '.join(changes[:4])}. {access.OR_OVERWRITE}"
        )
    if held.get("input_digest") != wanted.get("input_digest"):
        raise _changed_input(path)


def _changes(name: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        kind = next((key for key in ("name", "beam") if old.get(key) != new.get(key)), None)
        if kind is not None:
            yield from _changes(name, old.get(kind), new.get(kind))
        for key in dict.fromkeys([*new, *old]) if kind is None else ():
            yield from _changes(key, old.get(key), new.get(key))
    elif old != new and name in ("angles_deg", "sources"):
        counts = f"{len(old)}, now {len(new)}" if len(old) != len(new) else "at other angles"
        yield f"views were {counts}"
    elif old != new:
        yield f"{name} was {str(old)[:60]}, now {str(new)[:60]}"


def _changed_input(path: str) -> InputError:
    return InputError(f"The input has changed since {path} was begun. {access.OR_OVERWRITE}")


def states(
    shards: Shards,
    runner: Runner,
    input_of: InputChecksum | None = None,
    among: Iterable[int] | None = None,
) -> dict[int, SlabState]:
    """Read each recorded slab again and, with `input_of`, the rows that it was made from."""
    recorded = finished_slabs(shards.path)
    found = dict.fromkeys(range(shards.count) if among is None else among, SlabState.MISSING)
    steps = {index: 1 for index in found if recorded[index]}
    tasks = (
        Task("check_slab", k, functools.partial(_state, shards, k, input_of and input_of(k)))
        for k in steps
    )
    for outcome in as_stage(runner, "Slabs checked", runner.run(tasks), steps, shards.path):
        if outcome.error is not None:
            raise outcome.error
        found[outcome.index] = outcome.value
    if SlabState.STALE in found.values():
        raise _changed_input(shards.path)
    return found


def _state(shards: Shards, index: int, read: Callable[[], int] | None, _: object) -> SlabState:
    state, record = shards.state(index), shards.record(index)
    if state is SlabState.WHOLE and record and read and read() != record[1]:
        return SlabState.STALE
    return state


def report(found: Mapping[int, SlabState], runner: Runner) -> None:
    whole, damaged = (
        list(found.values()).count(state) for state in (SlabState.WHOLE, SlabState.DAMAGED)
    )
    if whole:
        repairs = f", and {damaged} damaged will be made again" if damaged else ""
        runner.emit(Note(f"{whole} of {len(found)} are already done{repairs}."))


def unfinished(shards: Shards, found: Mapping[int, SlabState]) -> list[int]:
    """The slabs to compute. The records of damaged ones are withdrawn."""
    left = [index for index, state in found.items() if state is not SlabState.WHOLE]
    for index in left:
        if found[index] is SlabState.DAMAGED:
            shards.forget(index)
    if left and not is_url(shards.path):
        for leftover in list(as_path(shards.path).rglob(HALF_WRITTEN)):
            shards.files.discard(leftover.relative_to(shards.path).as_posix())
    return left

"""Go on with a store that an earlier run began: is it the same job, and what is left of it?"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from distct.checks import digest
from distct.cluster.rows import Rows
from distct.cluster.runner import Runner, Task
from distct.errors import InputError
from distct.jobs.progress import Progress
from distct.jobs.source import sources_in
from distct.paths import at, is_url
from distct.store import access
from distct.store.layout import Layout
from distct.store.lock import lock_beside, locked
from distct.store.slabs import Slabs, State, checksum, finished
from distct.zarr_files import HALF_WRITTEN

_OUTCOMES = ("input", "notes", "findings", "choice", "computed_size", "slab_height")


def data_digest(scan: xr.Dataset) -> str:
    """Changes with the scan's values, as far as that can be known without reading them."""
    values = scan["sinogram"].data
    if isinstance(values, np.ndarray):
        return digest([checksum({"": view}) for view in values])
    return digest(values.name if sources_in(scan) else scan.attrs.get("input_digest"))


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
    wanted = json.loads(json.dumps(wanted))
    names = [
        name
        for name in dict.fromkeys([*wanted, "bin", "preprocess", "slices"])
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


@contextlib.contextmanager
def claimed(output: str | None, inputs: Iterable[str], runner: Runner) -> Iterator[None]:
    """Hold the output's lock, and know that the workers reach it and the inputs."""
    with locked(output):
        runner.require_access(inputs, output and lock_beside(output))
        yield


def begin(path: str, layout: Layout) -> Slabs:
    access.clear(path)
    layout.create(path)
    return Slabs.of(path)


def states(
    slabs: Slabs,
    runner: Runner,
    progress: Progress,
    source_of: Callable[[int], Rows] | None = None,
    among: Iterable[int] | None = None,
) -> dict[int, State]:
    """Read each recorded slab again and, with `source_of`, what it was made from."""
    recorded = finished(slabs.path)
    found = dict.fromkeys(range(slabs.count) if among is None else among, State.MISSING)
    checked = [index for index in found if recorded[index]]
    tasks = (
        Task("check_slab", k, functools.partial(_state, slabs, k, source_of and source_of(k)))
        for k in checked
    )
    if checked:
        progress.start("Checking slabs", len(checked))
    for outcome in runner.run(tasks):
        if outcome.error is not None:
            raise outcome.error
        found[outcome.index] = outcome.value
        progress.advance(1)
    return found


def _state(slabs: Slabs, index: int, source: Rows | None, _: object) -> State:
    state, record = slabs.state(index), slabs.record(index)
    if state is State.WHOLE and record and source and checksum(source.load()) != record[1]:
        return State.STALE
    return state


def unfinished(slabs: Slabs, found: Mapping[int, State], progress: Progress) -> list[int]:
    """The slabs to compute. The records of damaged ones are withdrawn."""
    if State.STALE in found.values():
        raise _changed_input(slabs.path)
    left = [index for index, state in found.items() if state is not State.WHOLE]
    damaged = [index for index in left if found[index] is State.DAMAGED]
    for index in damaged:
        slabs.forget(index)
    if left and not is_url(slabs.path):
        for leftover in list(at(slabs.path).rglob(HALF_WRITTEN)):
            slabs.files.discard(leftover.relative_to(slabs.path).as_posix())
    if done := len(found) - len(left):
        repairs = f", and {len(damaged)} damaged will be made again" if damaged else ""
        progress.say(f"{done} of {len(found)} are already done{repairs}.")
    return left

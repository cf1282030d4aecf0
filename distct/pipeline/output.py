"""Where a job's slabs go: into a store, or into this process's memory."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import xarray as xr

from distct.checks import format_bytes
from distct.errors import InputError
from distct.io.paths import PathLike, absolute_location, as_path
from distct.io.store import access, checkpoints, preview
from distct.io.store.layout import Layout
from distct.io.store.lock import lock_beside, locked, writable
from distct.io.store.shards import Shards
from distct.runtime.memory import machine_memory
from distct.runtime.runner import Runner


class Output:
    """A dataset in memory, and the interface that `StoreOutput` shares.

    Attributes:
        path: The store, if there is one.
        held: The root attributes of the store that an earlier run began there.
        is_begun: Whether that run got as far as laying out its arrays.
    """

    path: str | None = None
    held: dict[str, Any] | None = None
    is_begun = False

    def require_room(self, layout: Layout) -> None:
        if layout.nbytes > machine_memory():
            raise InputError(
                f"The volume takes {format_bytes(layout.nbytes)}, more than this machine's memory. "
                "Give an output store."
            )

    @contextlib.contextmanager
    def claimed(self, inputs: Iterable[str], runner: Runner) -> Iterator[None]:
        """Keep other runs out, and make sure that the workers reach the inputs and the output."""
        runner.require_access(inputs, None)
        yield

    def begin(self, layout: Layout) -> Shards | None:
        """Make the arrays. Gives what the tasks write to, or None if they send their slabs back."""
        self._dataset = layout.in_memory()
        return None

    def keep(self, index: int, arrays: Any) -> None:
        """Take what the task of slab `index` sent back."""
        first = index * self._dataset.attrs["slab_height"]
        for name, values in arrays.items():
            self._dataset[name].data[first : first + len(values)] = values

    def result(self) -> xr.Dataset:
        return self._dataset


class StoreOutput(Output):
    """Making one refuses a path whose writing would lose something, and touches nothing."""

    path: str

    def __init__(self, path: PathLike, kind: str, inputs: Iterable[str], overwrite: bool) -> None:
        self.path = absolute_location(path)
        self.held = access.check_target(self.path, kind, overwrite=overwrite, inputs=inputs)
        self.is_begun = self.held is not None and access.is_laid_out(self.path)
        self._header = access.header_of(self.path)

    def require_room(self, layout: Layout) -> None:
        access.require_space(self.path, layout.nbytes)

    @contextlib.contextmanager
    def claimed(self, inputs: Iterable[str], runner: Runner) -> Iterator[None]:
        with locked(self.path):
            if access.header_of(self.path) != self._header:
                raise InputError(f"Another run has just written {self.path}. Run this one again.")
            runner.require_access(inputs, lock_beside(self.path))
            yield

    def begin(self, layout: Layout) -> Shards:
        return Shards.of(self.path) if self.is_begun else access.create(self.path, layout)

    def keep(self, index: int, arrays: Any) -> None:
        """The task has written its slab itself."""

    def result(self) -> xr.Dataset:
        for name in (checkpoints.FOLDER, preview.FILE):
            if (as_path(self.path) / name).exists():
                writable(self.path).discard(name)
        return access.open_store(self.path)

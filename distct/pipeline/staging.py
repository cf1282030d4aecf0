"""Transpose out of core: files hold whole views, and slabs want a few rows of every view.

Each file is read once, into a scratch store from which rows come cheaply.
"""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div, slab_range
from distct.constants import BLOCK_BYTES
from distct.errors import InputError
from distct.io.formats.frames import AXES, Frames
from distct.io.paths import as_path
from distct.io.row_reader import RowReader
from distct.io.store import access
from distct.io.store.layout import Field, Layout, header_attributes
from distct.io.store.lock import scratch_beside, writable
from distct.io.store.scan import rows_per_chunk
from distct.io.store.shards import Shards, open_array
from distct.io.zarr_files import ZarrFiles
from distct.pipeline import resuming
from distct.pipeline.source import ScanSource
from distct.runtime.runner import Runner, Task, ThreadRunner
from distct.runtime.stages import as_stage

_MOST_VIEWS_PER_TASK = 256
_MARGIN = 1  # A row's preprocessing looks at the rows beside it.


class StagedFrames(Frames):
    """Frames of which some rows have been copied. The others still come from the files."""

    def __init__(self, original: Frames, store: str, rows: range) -> None:
        super().__init__(original.path, original.shape, original.dtype, views_per_read=None)
        self.original, self.store, self.rows, self.files = original, store, rows, original.files

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        wanted = range(rows.start, rows.stop, rows.step)
        if wanted[0] not in self.rows or wanted[-1] not in self.rows:
            return self.original.read(views, rows)
        shifted = slice(rows.start - self.rows.start, rows.stop - self.rows.start, rows.step)
        return np.asarray(open_array(ZarrFiles(self.store), "frames")[views, shifted])


def is_worth_staging(reader: RowReader, rows: range) -> bool:
    """Whether reading those rows straight from the files would decode each more than once."""
    views, _, columns = reader.raw.frames.shape
    return reader.raw.frames.views_per_read is not None and len(rows) > rows_per_chunk(
        views, columns
    )


@contextlib.contextmanager
def staged(
    source: ScanSource, output: str | None, runner: Runner, *, wanted: bool
) -> Iterator[None]:
    """Have the source read a copy of its rows, beside `output`, where that saves time."""
    scan = source.scan
    reach = (scan.attrs.get("bin", 1) - 1) / 2
    rows = range(max(int(scan["row"].min() - reach), 0), int(scan["row"].max() + reach) + 1)
    slow = [key for key, reader in source.readers.items() if is_worth_staging(reader, rows)]
    # With no output, no folder is known that the workers of a cluster all see.
    if not slow or (output is None and not isinstance(runner, ThreadRunner)):
        yield
        return
    with tempfile.TemporaryDirectory() as temporary:
        folder = temporary if output is None else scratch_beside(output)
        try:
            if wanted:
                copy = _reader_of_copy(source.readers[slow[0]], rows, folder, runner)
                source.replace_reader(slow[0], copy)
            yield
        except InputError:  # After any other error, the same command will go on from the copy.
            _discard(folder)
            raise
        _discard(folder)


def _discard(folder: str) -> None:
    if (access.header_of(folder) or {}).get("kind") == "scratch":
        writable(folder).discard()


def _reader_of_copy(reader: RowReader, rows: range, folder: str, runner: Runner) -> RowReader:
    """Copy those rows of the frames, the flats and the darks."""
    raw, stacks = reader.raw, reader.raw.stacks
    height = rows_per_chunk(raw.frames.shape[0], raw.frames.shape[2])
    first, stop = rows.start // height * height, ceil_div(rows.stop, height) * height
    rows = range(max(first - _MARGIN, 0), min(stop + _MARGIN, raw.frames.shape[1]))
    attrs = header_attributes(
        "scratch", input_digest=reader.fingerprint, shape=list(raw.frames.shape)
    )
    attrs["rows"] = [rows.start, rows.stop]
    if access.check_target(folder, "scratch", overwrite=access.header_of(folder) != attrs) is None:
        row_bytes = sum(len(f) * f.shape[2] * f.dtype.itemsize for f in stacks.values())
        access.require_space(folder, len(rows) * row_bytes)
        access.create(folder, Layout(attrs, {}, {}, slabs=1))
    copies: dict[str, Any] = {
        name: _copy(frames, rows, height, f"{folder}/{name}", runner)
        for name, frames in stacks.items()
    }
    return replace(reader, raw=replace(raw, **copies))


def _copy(frames: Frames, rows: range, height: int, store: str, runner: Runner) -> StagedFrames:
    views, _, columns = frames.shape
    fitting = BLOCK_BYTES // (len(rows) * columns * frames.dtype.itemsize)
    together = frames.views_per_read or 1
    step = min(max(min(fitting, _MOST_VIEWS_PER_TASK) // together, 1) * together, views)
    sizes = dict(zip(AXES, (views, len(rows), columns), strict=True))
    field = Field(sizes, frames.dtype.name, {"view": step}, {"row": max(height // 2, 1)})
    layout = Layout(
        header_attributes("scratch"), {}, {"frames": field}, slabs=ceil_div(views, step)
    )
    shards = Shards.of(store) if access.is_laid_out(store) else access.create(store, layout)
    left = resuming.unfinished(shards, resuming.states(shards, runner))

    blocks = {index: slab_range(index, step, views) for index in left}
    tasks = (
        Task("transpose_views", k, functools.partial(_copy_block, frames, block, rows, shards, k))
        for k, block in blocks.items()
    )
    steps = {index: len(block) for index, block in blocks.items()}
    title = f"{as_path(store).name.capitalize()} read"
    for outcome in as_stage(
        runner, title, runner.run(tasks), steps, store, shards.count - len(left)
    ):
        if outcome.error is not None:
            raise outcome.error
    return StagedFrames(frames, store, rows)


def _copy_block(
    frames: Frames, views: range, rows: range, shards: Shards, index: int, _: object
) -> None:
    block = frames.read(slice(views.start, views.stop), slice(rows.start, rows.stop))
    shards.write(index, {"frames": block})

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
import xarray as xr
from numpy.typing import NDArray

from distct.cluster.rows import slab_range
from distct.cluster.runner import Runner, Task, ThreadRunner
from distct.errors import InputError
from distct.formats.frames import AXES, Frames
from distct.jobs import resuming
from distct.jobs.progress import SILENT, Progress, followed
from distct.jobs.source import Source, sources_in, with_source
from distct.store import access
from distct.store.layout import Field, Layout, header
from distct.store.lock import writable
from distct.store.scan import rows_a_chunk
from distct.store.slabs import Slabs, open_array
from distct.zarr_files import ZarrFiles

_TASK_BYTES = 2**26
_MARGIN = 1  # A row's preprocessing looks at the rows beside it.


class StagedFrames(Frames):
    """Frames of which some rows have been copied. The others still come from the files."""

    def __init__(self, original: Frames, store: str, rows: range) -> None:
        super().__init__(original.path, original.shape, original.dtype, views_a_read=None)
        self.original, self.store, self.rows, self.files = original, store, rows, original.files

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        wanted = range(rows.start, rows.stop, rows.step)
        if wanted[0] not in self.rows or wanted[-1] not in self.rows:
            return self.original.read(views, rows)
        shifted = slice(rows.start - self.rows.start, rows.stop - self.rows.start, rows.step)
        return np.asarray(open_array(ZarrFiles(self.store), "frames")[views, shifted])


def pays(source: Source, rows: range) -> bool:
    """Whether reading those rows straight from the files would decode each more than once."""
    views, _, columns = source.raw.frames.shape
    return source.raw.frames.views_a_read is not None and len(rows) > rows_a_chunk(views, columns)


@contextlib.contextmanager
def staged(
    source: Source, rows: range, folder: str, runner: Runner, progress: Progress
) -> Iterator[Source]:
    """The same source, with those rows in `folder` for as long as the block runs."""
    raw = source.raw
    if not pays(source, rows):
        yield source
        return
    height = rows_a_chunk(raw.frames.shape[0], raw.frames.shape[2])
    first, stop = rows.start // height * height, -(-rows.stop // height) * height
    rows = range(max(first - _MARGIN, 0), min(stop + _MARGIN, raw.frames.shape[1]))
    stacks = {name: getattr(raw, name) for name in ("frames", "flats", "darks")}
    stacks = {name: frames for name, frames in stacks.items() if frames is not None}
    attrs = header("scratch", input_digest=source.fingerprint, shape=list(raw.frames.shape))
    attrs["rows"] = [rows.start, rows.stop]
    if access.check_target(folder, "scratch", overwrite=access.header_of(folder) != attrs) is None:
        row_bytes = sum(len(f) * f.shape[2] * f.dtype.itemsize for f in stacks.values())
        access.require_space(folder, len(rows) * row_bytes)
        resuming.begin(folder, Layout(attrs, {}, {}, slabs=1))
    try:
        copies = {
            name: _copy(frames, rows, height, f"{folder}/{name}", runner, progress, name)
            for name, frames in stacks.items()
        }
        yield replace(source, raw=replace(raw, **copies))  # type: ignore[arg-type]
    except InputError:  # After any other end, the same command will go on from here.
        writable(folder).discard()
        raise
    writable(folder).discard()


@contextlib.contextmanager
def transposed(
    scan: xr.Dataset, output: str | None, runner: Runner, progress: Progress, *, wanted: bool
) -> Iterator[xr.Dataset]:
    """The same scan, read from a staged copy of its files where that pays."""
    rows = range(int(scan["row"].min()), int(scan["row"].max()) + 1)
    slow = [(key, source) for key, source in sources_in(scan).items() if pays(source, rows)]
    # With no output, no folder is known that the workers of a cluster all see.
    if not wanted or not slow or (output is None and not isinstance(runner, ThreadRunner)):
        yield scan
        if slow and output is not None:
            _remove_leftover(access.scratch_beside(output))
        return
    key, source = slow[0]
    with tempfile.TemporaryDirectory() as temporary:
        folder = temporary if output is None else access.scratch_beside(output)
        with staged(source, rows, folder, runner, progress) as copy:
            yield with_source(scan, key, copy)


def _remove_leftover(folder: str) -> None:
    if (access.header_of(folder) or {}).get("kind") == "scratch":
        writable(folder).discard()


def _copy(
    frames: Frames,
    rows: range,
    height: int,
    store: str,
    runner: Runner,
    progress: Progress,
    name: str,
) -> StagedFrames:
    views, _, columns = frames.shape
    fitting = _TASK_BYTES // (len(rows) * columns * frames.dtype.itemsize)
    together = frames.views_a_read or 1
    step = min(max(min(fitting, 256) // together, 1) * together, views)
    sizes = dict(zip(AXES, (views, len(rows), columns), strict=True))
    field = Field(sizes, frames.dtype.name, {"view": step}, {"row": max(height // 2, 1)})
    layout = Layout(header("scratch"), {}, {"frames": field}, slabs=-(-views // step))
    slabs = Slabs.of(store) if access.is_laid_out(store) else resuming.begin(store, layout)
    left = resuming.unfinished(slabs, resuming.states(slabs, runner, SILENT), SILENT)

    blocks = {index: slab_range(index, step, views) for index in left}
    tasks = (
        Task("transpose_views", k, functools.partial(_copy_block, frames, block, rows, slabs, k))
        for k, block in blocks.items()
    )
    steps, title = {k: len(block) for k, block in blocks.items()}, f"{name.capitalize()} read"
    for outcome in followed(runner, tasks, steps, progress, title, store, slabs.count - len(left)):
        if outcome.error is not None:
            raise outcome.error
    return StagedFrames(frames, store, rows)


def _copy_block(
    frames: Frames, views: range, rows: range, slabs: Slabs, index: int, _: object
) -> None:
    block = frames.read(slice(views.start, views.stop), slice(rows.start, rows.stop))
    slabs.write(index, {"frames": block})

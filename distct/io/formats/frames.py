"""Stacks of detector images that stay on disk until some of their rows are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distct import checks
from distct.errors import InputError
from distct.io.outages import outlasting_outages

AXES = ("view", "row", "column")


class Frames(ABC):
    """A lazy (view, row, column) array. It pickles as a few paths, so any worker can read it.

    Attributes:
        path: What to call it in messages.
        files: Every file that it reads.
        views_per_read: How many views are decoded together, where reading one row costs as much as
            reading whole images. It is None where rows can be read alone.
        white: If the files mark the images as negatives, what to take each value from to turn them
            back. `read` does not do that.
    """

    white: float | None = None

    def __init__(
        self, path: str, shape: Sequence[int], dtype: DTypeLike, views_per_read: int | None
    ) -> None:
        self.path, self.files, self.dtype = path, [path], np.dtype(dtype)
        self.shape = tuple(shape)
        self.views_per_read = views_per_read
        limits = (checks.MAX_VIEWS, checks.MAX_DETECTOR_SIDE, checks.MAX_DETECTOR_SIDE)
        for axis, size, most in zip(AXES, self.shape, limits, strict=True):
            checks.count(f"The number of {axis}s in {path}", size, most)
        views, rows, columns = self.shape
        plane = max(views, rows) * columns
        if plane > checks.MAX_PLANE or views * rows * columns > checks.MAX_READINGS:
            raise InputError(
                f"{path} claims {views:,} x {rows:,} x {columns:,} readings. The most are "
                f"{checks.MAX_PLANE:,} in a view or a row, and {checks.MAX_READINGS:,} in all."
            )

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, views: slice = slice(None), rows: slice = slice(None)) -> NDArray[Any]:
        """Those views and rows, in the file's own number type."""
        views, rows = slice(*views.indices(self.shape[0])), slice(*rows.indices(self.shape[1]))
        try:
            return outlasting_outages(self.path, lambda: self._read(views, rows))
        except (OSError, RuntimeError, EOFError) as error:
            raise InputError(f"Can't read {self.path}: {error}. Is it damaged or gone?") from error

    @abstractmethod
    def _read(self, views: slice, rows: slice) -> NDArray[Any]: ...


class ArrayFrames(Frames):
    """One array in a file, with its axes in any order and perhaps no row axis."""

    def __init__(
        self, path: str, stored: Any, axes: Sequence[str] | None, views_per_read: int | None = None
    ) -> None:
        self.axes = tuple(axes or (AXES if len(stored.shape) != 2 else ("view", "column")))
        if np.dtype(stored.dtype).kind not in "iuf":
            raise InputError(f"{path} holds {stored.dtype} values, not real numbers.")
        if len(stored.shape) != len(self.axes):
            raise InputError(
                f"The array in {path} has shape {stored.shape}, which does not fit the axes "
                f"({', '.join(self.axes)})."
            )
        sizes = dict(zip(self.axes, stored.shape, strict=True))
        chunks = getattr(stored, "chunks", None)
        if chunks and "view" in self.axes and "row" in self.axes:
            chunk = dict(zip(self.axes, chunks, strict=True))
            views_per_read = chunk["view"] if chunk["row"] > 32 else views_per_read
        super().__init__(path, [sizes.get(axis, 1) for axis in AXES], stored.dtype, views_per_read)

    @abstractmethod
    def _open(self) -> AbstractContextManager[Any]:
        """The array, fit for slicing."""

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        wanted = {"view": views, "row": rows, "column": slice(None)}
        with self._open() as array:
            values = np.array(array[tuple(wanted[axis] for axis in self.axes)])
        absent = [axis for axis in AXES if axis not in self.axes]
        order = [[*self.axes, *absent].index(axis) for axis in AXES]
        return values.reshape(values.shape + (1,) * len(absent)).transpose(order)


class ConstantFrames(Frames):
    """One image of a single value, for a flat or a dark that a file gives as a number."""

    def __init__(self, like: Frames, value: float) -> None:
        super().__init__(like.path, (1, *like.shape[1:]), np.float32, views_per_read=None)
        self.value, self.files = value, like.files

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        return np.broadcast_to(np.float32(self.value), self.shape)[views, rows].copy()


class DerivedFrames(Frames):
    """Frames that are made from those of another stack as they are read."""

    def __init__(self, frames: Frames, shape: Sequence[int]) -> None:
        super().__init__(frames.path, shape, frames.dtype, frames.views_per_read)
        self.frames, self.files, self.white = frames, frames.files, frames.white


class TurnedFrames(DerivedFrames):
    """Another stack's images, flipped and then turned clockwise as they are seen on a screen."""

    def __init__(
        self, frames: Frames, *, flip_rows: bool, flip_columns: bool, quarter_turns: int = 0
    ) -> None:
        views, rows, columns = frames.shape
        self._transposes = bool(quarter_turns % 2)
        super().__init__(frames, (views, columns, rows) if self._transposes else frames.shape)
        # Any turn is two flips, and perhaps a transposition after them.
        self._row_step = -1 if flip_rows != (quarter_turns % 4 in (1, 2)) else 1
        self._column_step = -1 if flip_columns != (quarter_turns % 4 in (2, 3)) else 1
        if self._transposes:
            self.views_per_read = self.views_per_read or 1

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        if self._transposes:
            wholes = (self.frames.read(slice(k, k + 1))[0] for k in range(len(self))[views])
            flipped = (whole[:: self._row_step, :: self._column_step] for whole in wholes)
            return np.stack([image.T[rows].copy() for image in flipped])
        stored = range(self.shape[1])[:: self._row_step][rows][:: self._row_step]
        values = self.frames.read(views, slice(stored.start, stored.stop, stored.step))
        return np.ascontiguousarray(values[:, :: self._row_step, :: self._column_step])


class PickedFrames(DerivedFrames):
    """Some images of another stack, such as the flats among the projections."""

    def __init__(self, frames: Frames, picked: NDArray[np.intp]) -> None:
        super().__init__(frames, (len(picked), *frames.shape[1:]))
        self.picked = picked

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        picked = self.picked[views]
        step = max(int(np.median(np.diff(picked))), 1) if len(picked) > 1 else 1
        runs = np.split(picked, np.flatnonzero(np.diff(picked) != step) + 1)
        return np.concatenate([self.frames.read(slice(r[0], r[-1] + 1, step), rows) for r in runs])

"""Projections in TIFF files: one image a file, or many in one."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from distct.errors import InputError
from distct.io.formats.frames import AXES, ArrayFrames
from distct.io.paths import readable


def is_tiff(path: Path) -> bool:
    """Whether the file starts as a TIFF or a BigTIFF does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _Images:
    """The images of one or more files as one array, of which only the wanted ones are read."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(map(str, paths))
        with _opened(self.paths[0]) as file:
            series, page = file.series[0], file.pages[0]
            if page.ndim != 2 and series.axes.endswith("S") and not file.is_shaped:
                raise InputError(f"{paths[0]} is a colour image. Projections must be grey.")
            count = len(paths) if len(paths) > 1 else max(len(file.pages), series.size // page.size)
            # Files that are not a plain run of pages can only be read whole.
            self.whole = len(paths) == 1 and (page.ndim != 2 or count != len(file.pages))
            self.shape = tuple(series.shape) if self.whole else (count, *page.shape)
            self.dtype = np.dtype(page.dtype)
            if page.compression == 1 and page.size * page.bitspersample > 8 * file.filehandle.size:
                raise InputError(f"{paths[0]} is truncated: its header claims {page.shape} pixels.")

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        if self.whole:
            with contextlib.suppress(ValueError, OSError):
                return np.asarray(tifffile.memmap(self.paths[0], mode="r")[where])
            with _opened(self.paths[0]) as file:
                return np.asarray(file.asarray()[where])
        wanted = range(self.shape[0])[where[0]]
        if len(self.paths) > 1:
            return np.stack([self._only_image(self.paths[k])[where[1:]].copy() for k in wanted])
        with _opened(self.paths[0]) as file:
            return np.stack([file.pages[k].asarray()[where[1:]].copy() for k in wanted])

    def _only_image(self, path: str) -> NDArray[Any]:
        with _opened(path) as file:
            page = file.pages[0]
            if (page.shape, page.dtype, len(file.pages)) != (self.shape[1:], self.dtype, 1):
                raise InputError(
                    f"{path} holds {len(file.pages)} x {page.shape} {page.dtype}, but every file "
                    f"of the series must hold one image of {self.shape[1:]} {self.dtype}."
                )
            return np.asarray(page.asarray())


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        with readable(path) as source, tifffile.TiffFile(source) as file:
            yield file
    except InputError:
        raise
    except (ValueError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


class TiffFrames(ArrayFrames):
    """The frames of a series of TIFF files, or of one file's pages.

    `axes` name what runs along the series, then down an image, then across it. A single image needs
    only the last two.
    """

    def __init__(self, paths: Sequence[Path], axes: Sequence[str] | None) -> None:
        self._images = _Images(paths)
        single = math.prod(self._images.shape[:-2]) == 1
        axes = tuple(axes or (("view", "column") if single else AXES))
        if len(axes) == 2 and single:
            axes = (*(axis for axis in AXES if axis not in axes), *axes)
        name = paths[0] if len(paths) == 1 else f"{paths[0]} and the files after it"
        by_view = None if axes[0] == "row" else 1
        super().__init__(str(name), self._images, axes, by_view)
        self.files = self._images.paths

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(self._images)

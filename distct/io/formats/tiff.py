"""Projections in TIFF files: one image a file, or many in one."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from distct.errors import InputError
from distct.io.formats import files
from distct.io.formats.frames import AXES
from distct.io.formats.series import Images, SeriesFrames
from distct.io.paths import name_or_open_file


def is_tiff(path: Path) -> bool:
    """Whether the file starts as a TIFF or a BigTIFF does."""
    return files.first_bytes(path, 4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def frames(paths: Sequence[Path]) -> SeriesFrames:
    """The frames of a series of TIFF files, or of one file's pages."""
    return SeriesFrames(TiffImages(paths), AXES)


class TiffImages(Images):
    """One image a file, or all those of one file."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(map(str, paths))
        with opened(self.paths[0]) as file:
            series, page = file.series[0], file.pages[0]
            if page.ndim != 2 and series.axes.endswith("S") and not file.is_shaped:
                raise InputError(f"{paths[0]} is a colour image. Export the images in grey.")
            count = len(paths) if len(paths) > 1 else max(len(file.pages), series.size // page.size)
            # Files that are not a plain run of pages can only be read whole.
            self.whole = len(paths) == 1 and (page.ndim != 2 or count != len(file.pages))
            self.shape = tuple(series.shape) if self.whole else (count, *page.shape)
            self.dtype, self.white = np.dtype(page.dtype), white_level(page)
            if page.compression == 1 and page.size * page.bitspersample > 8 * file.filehandle.size:
                raise InputError(f"{paths[0]} is truncated: its header claims {page.shape} pixels.")

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        if self.whole:
            with contextlib.suppress(ValueError, OSError):
                return np.asarray(tifffile.memmap(self.paths[0], mode="r")[where])
            with opened(self.paths[0]) as file:
                return np.asarray(file.asarray()[where])
        if len(self.paths) > 1:
            return super().__getitem__(where)
        wanted = range(self.shape[0])[where[0]]
        with opened(self.paths[0]) as file:
            return np.stack([file.pages[k].asarray()[where[1:]].copy() for k in wanted])

    def image(self, index: int) -> NDArray[Any]:
        with opened(path := self.paths[index]) as file:
            page = file.pages[0]
            if (page.shape, page.dtype, len(file.pages)) != (self.shape[1:], self.dtype, 1):
                raise InputError(
                    f"{path} holds {len(file.pages)} x {page.shape} {page.dtype}, but every file "
                    f"of the series must hold one image of {self.shape[1:]} {self.dtype}."
                )
            if white_level(page) != self.white:
                raise InputError(
                    f"{path} and {self.paths[0]} are not both min-is-white, or not to the same "
                    "level. All files of a series must be alike."
                )
            return np.asarray(page.asarray())


def white_level(page: Any) -> float | None:
    """The highest value of a min-is-white image. Only unsigned integers have one."""
    tag = page.tags.get("PhotometricInterpretation")  # tifffile takes its absence for min-is-white.
    if tag is None or tag.value != tifffile.PHOTOMETRIC.MINISWHITE or page.dtype.kind != "u":
        return None
    return 2**page.bitspersample - 1


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """The file, with any damage that is met in it turned into one error."""
    try:
        with name_or_open_file(path) as source, tifffile.TiffFile(source) as file:
            yield file
    except InputError:
        raise
    except files.FILE_DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error

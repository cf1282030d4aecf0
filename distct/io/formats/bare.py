"""Bare frames: files of numbers whose layout a scan.toml gives."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.io.formats.series import Images
from distct.io.formats.text import with_known_keys
from distct.io.paths import as_path

EXAMPLE = 'raw = { rows = 1024, columns = 1024, dtype = "uint16", offset = 0 }'

# Names such as "float" and "int" are left out, since programs disagree on their size.
_NUMBER_TYPE = re.compile(r"([<>]?)((?:u?int|float)\d+|[uif]\d)")


@dataclass(frozen=True)
class FrameLayout:
    """Each file has `offset` bytes to skip, and then frames of `rows` x `columns` values."""

    rows: int
    columns: int
    dtype: np.dtype[Any]
    offset: int

    @classmethod
    def of(cls, given: Any) -> Self:
        """The layout that the key `raw` gives."""
        table = with_known_keys(given, ("rows", "columns", "dtype", "offset"), "raw")
        if missing := [key for key in ("rows", "columns", "dtype") if key not in table]:
            raise InputError(f"raw lacks {' and '.join(missing)}. Write it like {EXAMPLE}.")
        rows, columns = (
            checks.count(f"{key} of raw", table[key], checks.MAX_DETECTOR_SIDE)
            for key in ("rows", "columns")
        )
        if (offset := checks.whole_number("offset of raw", table.get("offset", 0))) < 0:
            raise InputError(f"offset of raw counts the bytes to skip, so it can't be {offset}.")
        return cls(rows, columns, _number_type(table["dtype"]), offset)

    @property
    def frame_bytes(self) -> int:
        return self.rows * self.columns * self.dtype.itemsize


def _number_type(given: Any) -> np.dtype[Any]:
    if match := _NUMBER_TYPE.fullmatch(str(given).strip().lower()):
        with contextlib.suppress(TypeError):
            return np.dtype(match[2]).newbyteorder(">" if match[1] == ">" else "<")
    raise InputError(
        f'dtype of raw must be a number type such as "uint16", "float32" or, for big-endian '
        f'values, ">u2", not {given!r}.'
    )


class BareImages(Images):
    """One frame a file, or any number of them in one file."""

    def __init__(self, paths: Sequence[Path], layout: FrameLayout) -> None:
        self.paths, self.layout = list(map(str, paths)), layout
        fitting = (paths[0].stat().st_size - layout.offset) // layout.frame_bytes
        self._frames_per_file = max(fitting, 1) if len(paths) == 1 else 1
        self.shape = (len(paths) * self._frames_per_file, layout.rows, layout.columns)
        self.dtype = layout.dtype.newbyteorder("=")
        self._require_size(paths[0])

    def image(self, index: int) -> NDArray[Any]:
        number, frame = divmod(index, self._frames_per_file)
        self._require_size(path := as_path(self.paths[number]))
        with path.open("rb") as file:
            file.seek(self.layout.offset + frame * self.layout.frame_bytes)
            values = np.frombuffer(file.read(self.layout.frame_bytes), self.layout.dtype)
        return values.reshape(self.shape[1:]).astype(self.dtype, copy=False)

    def _require_size(self, path: Path) -> None:
        layout, size = self.layout, path.stat().st_size
        if size != (wanted := layout.offset + self._frames_per_file * layout.frame_bytes):
            raise InputError(
                f"{path} has {size:,} bytes, but an offset of {layout.offset:,} and "
                f"{checks.counted(self._frames_per_file, 'frame')} of {layout.rows} x "
                f"{layout.columns} {layout.dtype.name} take {wanted:,}. Check raw, and that the "
                "file is whole."
            )

"""Projections in PNG files of 8 or 16 bits."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.io.formats import files
from distct.io.formats.series import Images
from distct.io.paths import as_path

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_START = struct.Struct(">8s8xIIB")  # The signature, then the width, the height and the bit depth.


def is_png(path: Path) -> bool:
    """Whether the file starts as a PNG does."""
    return files.first_bytes(path, len(_SIGNATURE)) == _SIGNATURE


class PngImages(Images):
    """One grey image a file. Grey that was saved in three equal channels counts too."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(map(str, paths))
        rows, columns, self._bits = _layout(self.paths[0], files.first_bytes(paths[0], _START.size))
        self.shape = (len(paths), rows, columns)
        self.dtype = np.dtype(np.uint16 if self._bits > 8 else np.uint8)

    def image(self, index: int) -> NDArray[Any]:
        content = as_path(path := self.paths[index]).read_bytes()
        rows, columns, bits = _layout(path, content)
        if (rows, columns, bits) != (*self.shape[1:], self._bits):
            raise InputError(
                f"{path} has {rows} x {columns} pixels of {bits} bits, but every file of the "
                f"series must have {self.shape[1]} x {self.shape[2]} of {self._bits}."
            )
        try:
            channels = np.atleast_3d(imagecodecs.png_decode(content))
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
        if channels.shape[2] > 2 and (channels[..., 1:3] != channels[..., :1]).any():
            raise InputError(f"{path} is a colour image. Projections must be grey.")
        return channels[..., 0]


def _layout(path: str, content: bytes) -> tuple[int, int, int]:
    """The rows, the columns and the bits of a value, without decoding the image."""
    if len(content) < _START.size or not content.startswith(_SIGNATURE):
        raise InputError(f"{path} is truncated, or is not a PNG image. Copy it again.")
    _, columns, rows, bits = _START.unpack_from(content)
    return rows, columns, bits

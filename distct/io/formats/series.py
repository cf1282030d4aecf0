"""What series of image files share, whatever their format."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.io.formats import files
from distct.io.formats.frames import AXES, ArrayFrames
from distct.io.paths import as_path


class Images(ABC):
    """The images of one or more files as one array, of which only the wanted ones are read.

    Attributes:
        paths: The files, in the order of their images.
        white: As for `Frames`.
    """

    paths: list[str]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    white: float | None = None

    @abstractmethod
    def image(self, index: int) -> NDArray[Any]:
        """One whole image."""

    def __getitem__(self, where: tuple[slice, ...]) -> NDArray[Any]:
        return np.stack([self.image(k)[where[1:]].copy() for k in range(self.shape[0])[where[0]]])

    def first_gap(self, others: Sequence[Path]) -> str | None:
        """Describe the first image that is missing, unless the files `others` fill the gap."""
        return files.first_missing_number(list(map(as_path, self.paths)), others)


class SeriesFrames(ArrayFrames):
    """The frames of a series of image files, or of one file's images.

    `axes` name what runs along the series, then down an image, then across it. A single image needs
    only the last two.
    """

    def __init__(self, images: Images, axes: Sequence[str] | None) -> None:
        self.images = images
        single = math.prod(images.shape[:-2]) == 1
        axes = tuple(axes or (("view", "column") if single else AXES))
        if len(axes) == 2 and single:
            axes = (*(axis for axis in AXES if axis not in axes), *axes)
        name = images.paths[0] + (" and the files after it" if len(images.paths) > 1 else "")
        super().__init__(name, images, axes, views_per_read=None if axes[0] == "row" else 1)
        self.files, self.white = images.paths, images.white

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(self.images)

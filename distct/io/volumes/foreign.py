"""What a reader finds in another program's volume. No slice has been read yet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distct import checks
from distct.errors import InputError
from distct.io.formats.files import FILE_DAMAGE
from distct.io.formats.raw import MILLIMETRES
from distct.io.formats.series import Images
from distct.io.outages import outlasting_outages
from distct.io.paths import as_path

GREY = "grey levels"  # the unit of values whose scale the files don't state
_SPELLINGS = {"millimeter": "mm", "centimeter": "cm", "micrometer": "um", "nanometer": "nm"}
_SPELLINGS |= {"meter": "m", "micron": "um", "inche": "inch"}


def millimetres_in(unit: object) -> float | None:
    """The length of a unit, however it is spelt. None for what is no unit of length."""
    name = str(unit).strip().casefold().replace("\\u00b5", "u").replace("\u03bc", "u")
    name = name.replace("metre", "meter")
    return MILLIMETRES.get(_SPELLINGS.get(name.removesuffix("s"), name))


def attenuation_unit(length_unit: str) -> str:
    return "1/mm" if length_unit == "mm" else "per pixel"


class Slices:
    """Images as a lazy (z, y, x) array of float32. It pickles, so any worker can read it.

    Args:
        images: The values as they are stored.
        slope, intercept: These turn a stored value into the volume's.
        depth: How many slices must be decoded to read one of them.
    """

    ndim, dtype = 3, np.dtype(np.float32)

    def __init__(
        self, images: Images, slope: float = 1.0, intercept: float = 0.0, depth: int = 1
    ) -> None:
        self.images, self.slope, self.intercept, self.depth = images, slope, intercept, depth
        self.shape, self.path = tuple(map(int, images.shape)), images.paths[0]
        if images.dtype.kind not in "biuf":
            raise InputError(f"{self.path} holds {images.dtype} values, not real numbers.")
        limits = (checks.MAX_SLICES, checks.MAX_GRID_SIZE, checks.MAX_GRID_SIZE)
        for axis, size, most in zip(("slices", "rows", "columns"), self.shape, limits, strict=True):
            checks.count(f"The number of {axis} in {self.path}", size, most)

    def __getitem__(self, where: Any) -> NDArray[np.float32]:
        along_z, *across = where if isinstance(where, tuple) else (where,)
        wanted = range(self.shape[0])[along_z]
        if isinstance(wanted, int):
            return self[(slice(wanted, wanted + 1), *across)][0]
        if not wanted:
            return np.empty((0, *self.shape[1:]), np.float32)[:, *across]
        rising = wanted if wanted.step > 0 else wanted[::-1]
        stored = self._read(slice(rising[0], rising[-1] + 1, rising.step))
        values = stored[:: 1 if wanted.step > 0 else -1, *across].astype(np.float32)
        if (self.slope, self.intercept) != (1, 0):
            values *= self.slope
            values += self.intercept
        return values

    def _read(self, slices: slice) -> NDArray[Any]:
        try:
            return outlasting_outages(self.path, lambda: self.images[(slices,)])
        except InputError:
            raise
        except (OSError, *FILE_DAMAGE) as error:
            raise InputError(
                f"Can't read slices {slices.start}:{slices.stop} of {self.path} ({error}). Is it "
                "damaged or gone?"
            ) from error


@dataclass(frozen=True)
class ForeignVolume:
    """Each triple is in the order z, y, x, and those axes are right-handed.

    Attributes:
        format: What to call its files in a sentence.
        steps: From one voxel to the next, with its sign.
        origin: The first voxel's centre.
        length_unit: That of both: "mm", or "pixel" where the files state none.
        value_unit: That of the slices' values.
        states_spacing: Whether the files give the step along z. If not, it is that along x.
    """

    format: str
    slices: Slices
    steps: Sequence[float] = (1.0, 1.0, 1.0)
    origin: Sequence[float] = (0.0, 0.0, 0.0)
    length_unit: str = "pixel"
    value_unit: str = GREY
    states_spacing: bool = True

    def __post_init__(self) -> None:
        numbers = [*self.steps, *self.origin, self.slices.slope, self.slices.intercept]
        if not (all(self.steps) and np.isfinite(numbers).all()):
            raise InputError(
                f"{self.slices.path} states a voxel size of 0, or a number that is not finite. "
                "Export it again."
            )


class RawImages(Images):
    """Uncompressed slices that follow each other in one file, from the byte `start` on."""

    def __init__(self, path: Path, shape: Sequence[int], dtype: DTypeLike, start: int) -> None:
        self.paths, self.shape, self.dtype = [str(path)], tuple(shape), np.dtype(dtype)
        self._start, self._slice_bytes = start, math.prod(shape[1:]) * self.dtype.itemsize
        self.end = start + shape[0] * self._slice_bytes
        if (size := path.stat().st_size) < self.end:
            raise InputError(
                f"{path} is truncated: it has {size:,} bytes, and its header calls for "
                f"{self.end:,}. Copy it again."
            )

    def image(self, index: int) -> NDArray[Any]:
        with as_path(self.paths[0]).open("rb") as file:
            file.seek(self._start + index * self._slice_bytes)
            return np.frombuffer(file.read(self._slice_bytes), self.dtype).reshape(self.shape[1:])

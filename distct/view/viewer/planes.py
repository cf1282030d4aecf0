"""Read the planes of a volume, which may still be being written.

A chunk holds whole slices, so a side plane costs as much to read as all the slices that it crosses.
Side planes therefore come in runs of slices, and the first ones come from a small overview.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import BLOCK_BYTES
from distct.errors import InputError
from distct.io.paths import is_url
from distct.io.store.layout import RECORDS, UNWRITTEN
from distct.io.store.preview import read_preview
from distct.io.store.shards import DAMAGE, open_array
from distct.io.store.volume import level_factors
from distct.io.zarr_files import ZarrFiles

Values = NDArray[np.float32]

OVERVIEW_BYTES = 2**25  # The overview is thinned along z until it takes no more to read.
_PIECE_BYTES = 2**24  # A run is read in pieces, since fresh memory costs more than decoding does.
_LEVELS_KEPT, _BANDS_KEPT = 2, 80
_BANDS_PER_SIDE = 32  # The side planes next to those asked for are kept, so stepping reads nothing.


def require_inside(store: str, file: str | Path) -> None:
    """Refuse a file that a link leads out of the store."""
    if not is_url(store) and not Path(file).resolve().is_relative_to(store):
        raise InputError(f"{file} is a link out of the store, which the viewer does not follow.")


def damaged_store_error(store: str, cause: Exception) -> InputError:
    return InputError(f"The store {store} is damaged ({cause}). Check it with distct verify.")


class ConfinedFiles(ZarrFiles):
    """A store's own files, without any that a link leads out of it."""

    def _call(self, action: Callable[..., Any], key: str, *arguments: Any) -> Any:
        require_inside(self.path, f"{self.path}/{key}")
        return super()._call(action, key, *arguments)


@dataclass(frozen=True)
class Level:
    """One resolution of the volume.

    Attributes:
        name: The array that holds it.
        z_factor, factor: How many of the volume's voxels one of its own spans along z, and across.
        slices, size: Its shape.
        run: How many slices are read together.
        stride: It takes one in so many of the array's slices.
    """

    name: str
    z_factor: int
    factor: int
    slices: int
    size: int
    run: int
    stride: int = 1


class PlaneReader:
    """A volume that is laid out.

    Attributes:
        levels: From the finest to the coarsest. The last is the overview, which is a single run.
        checksums: Each slab's record as of the last `refresh`.
        preview: What the run has written for a first look, if anything.
    """

    def __init__(self, path: str, attrs: dict[str, Any]) -> None:
        self.path, self.attrs, files = path, attrs, ConfinedFiles(path)
        self._records, mu = open_array(files, RECORDS), open_array(files, "mu")
        self.identity = self._records.attrs["id"]
        self.shape, self.unit = mu.shape, mu.attrs["units"]
        self.centres = {axis: np.asarray(open_array(files, axis)[:]) for axis in "zyx"}
        factors = {"mu": (1, 1), **level_factors(mu.shape[-1], attrs["slab_height"])}
        self._arrays = {name: open_array(files, name) for name in factors}
        self.levels = [self._level(name, *factors[name]) for name in factors]
        self.levels.append(self._overview())
        # The slabs' records are in each key, so a slab that arrives is read afresh.
        self._whole = functools.lru_cache(_LEVELS_KEPT)(self._read_whole)
        self._bands = functools.lru_cache(_BANDS_KEPT)(self._read_bands)
        self.preview: Values | None = None
        self.refresh()

    def _level(self, name: str, z_factor: int, factor: int) -> Level:
        slices, size, _ = self._arrays[name].shape
        return Level(name, z_factor, factor, slices, size, max(BLOCK_BYTES // (4 * size**2), 1))

    def _overview(self) -> Level:
        """The finest level that is cheap enough, or else the coarsest with chunks left out."""
        for level in self.levels:
            if (cost := 4 * math.prod(self._arrays[level.name].shape)) <= OVERVIEW_BYTES:
                break
        share = ceil_div(cost, OVERVIEW_BYTES)
        stride = 1 if share == 1 else share * self._arrays[level.name].chunks[0]
        slices, z_factor = ceil_div(level.slices, stride), level.z_factor * stride
        return Level(level.name, z_factor, level.factor, slices, level.size, slices, stride)

    def refresh(self) -> None:
        """Look for slabs that have arrived, and for a preview."""
        self.checksums = np.asarray(self._records[:, 0])
        if self.preview is None and not self.written.all():
            self.preview = read_preview(ConfinedFiles(self.path))

    @property
    def written(self) -> NDArray[np.bool_]:
        """For each slab, whether it is whole."""
        return self.checksums != UNWRITTEN

    def slice(self, level: Level, z: int) -> Values:
        """A level's slice, as (y, x)."""
        return self._read(level, range(z, z + 1))[0]

    def sides(self, level: Level, run: int, y: int, x: int) -> Values:
        """A run's strips of the planes at row `y` and at column `x`, as (2, z, across)."""
        slices = range(level.slices)[run * level.run :][: level.run]
        records = self.checksums[self._slabs(level, slices)].tobytes()
        records += bytes(self.preview is not None)
        if len(slices) == level.slices:
            whole = self._whole(level, records)
            return np.stack([whole[:, y], whole[:, :, x]])
        width = ceil_div(level.size, _BANDS_PER_SIDE)
        rows, columns = self._bands(level, slices, records, y - y % width, x - x % width, width)
        return np.stack([rows[:, y % width], columns[:, :, x % width]])

    def _read_bands(
        self, level: Level, slices: range, _records: bytes, y: int, x: int, width: int
    ) -> tuple[Values, Values]:
        rows, columns, height = [], [], max(_PIECE_BYTES // (4 * level.size**2), 1)
        for first in range(0, len(slices), height):
            values = self._read(level, slices[first : first + height])
            rows.append(values[:, y : y + width].copy())
            columns.append(values[:, :, x : x + width].copy())
        return np.concatenate(rows), np.concatenate(columns)

    def _read_whole(self, level: Level, _records: bytes) -> Values:
        return self._read(level, range(level.slices))

    def _slabs(self, level: Level, slices: range) -> NDArray[np.intp]:
        return np.array(slices) * level.z_factor // self.attrs["slab_height"]

    def _read(self, level: Level, slices: range) -> Values:
        """A slab counts only once its record is there, which is looked at before its values."""
        is_missing, step = ~self.written[self._slabs(level, slices)], level.stride
        try:
            stored = self._arrays[level.name][slices.start * step : slices.stop * step : step]
        except InputError:
            raise
        except DAMAGE as error:
            raise damaged_store_error(self.path, error) from error
        values = np.asarray(stored, np.float32)
        if is_missing.any():
            values[is_missing] = self._placeholder(level, np.array(slices)[is_missing])
        return values

    def _placeholder(self, level: Level, slices: NDArray[np.intp]) -> Values:
        """What is shown of a level's slices that are not written yet. The page hatches them."""
        if self.preview is None:
            return np.full((len(slices), level.size, level.size), np.nan, np.float32)
        across = (np.arange(level.size) + 0.5) * level.factor / self.shape[-1]
        shares = (slices + 0.5) * level.z_factor / self.shape[0], across, across
        z, y, x = (
            (share * size).astype(int).clip(max=size - 1)
            for share, size in zip(shares, self.preview.shape, strict=True)
        )
        return self.preview[z][:, y][:, :, x]

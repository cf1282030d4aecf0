"""Read the planes of a volume, which may still be being written.

A chunk holds whole slices, so a side plane costs as much to read as all the slices that it crosses.
Side planes therefore come in runs of slices, and the first ones come from a small overview.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import BLOCK_BYTES
from distct.io.store.layout import UNWRITTEN

Values = NDArray[np.float32]

OVERVIEW_BYTES = 2**25  # The overview is thinned along z until it takes no more to read.
_PIECE_BYTES = 2**24  # A run is read in pieces, since fresh memory costs more than decoding does.
_LEVELS_KEPT, _BANDS_KEPT = 2, 80
_BANDS_PER_SIDE = 32  # The side planes next to those asked for are kept, so stepping reads nothing.


@dataclass(frozen=True)
class Level:
    """One resolution of the volume.

    Attributes:
        name: The array that holds it.
        z_factor, factor: How many of the volume's voxels one of its own spans along z, and across.
        slices, rows, size: Its shape.
        run: How many slices are read together.
        stride: It takes one in so many of the array's slices.
    """

    name: str
    z_factor: int
    factor: int
    slices: int
    rows: int
    size: int
    run: int
    stride: int = 1


class PlaneReader(ABC):
    """A volume at several resolutions.

    Attributes:
        levels: From the finest to the coarsest. The last is the overview, which is a single run.
        checksums: Each slab's record as of the last `refresh`.
        damaged: The slabs that have a record, but whose values are missing or can't be read.
        preview: What the run has written for a first look, if anything.
    """

    identity: str
    attrs: dict[str, Any]
    unit: str
    centres: dict[str, NDArray[Any]]
    checksums: NDArray[Any]
    preview: Values | None = None

    def __init__(self, arrays: Mapping[str, Any], factors: Mapping[str, tuple[int, int]]) -> None:
        """`factors` are those of each array's `Level`, along z and across."""
        self._arrays, self.shape = arrays, arrays["mu"].shape
        self.damaged = set[int]()
        self.levels = [self._level(name, *factors[name]) for name in factors]
        self.levels.append(self._overview())
        # The slabs' records are in each key, so a slab that arrives is read afresh.
        self._whole = functools.lru_cache(_LEVELS_KEPT)(self._read_whole)
        self._bands = functools.lru_cache(_BANDS_KEPT)(self._read_bands)

    def _level(self, name: str, z_factor: int, factor: int) -> Level:
        slices, rows, size = self._arrays[name].shape
        run = max(BLOCK_BYTES // (4 * rows * size), 1)
        return Level(name, z_factor, factor, slices, rows, size, run)

    def _overview(self) -> Level:
        """The finest level that is cheap enough, or else the coarsest with chunks left out."""
        for level in self.levels:
            if (cost := self._bytes_to_read(level)) <= OVERVIEW_BYTES:
                break
        share = ceil_div(cost, OVERVIEW_BYTES)
        stride = 1 if share == 1 else share * self._chunk_height(level)
        slices, z_factor = ceil_div(level.slices, stride), level.z_factor * stride
        return replace(level, z_factor=z_factor, slices=slices, run=slices, stride=stride)

    @abstractmethod
    def _bytes_to_read(self, level: Level) -> int: ...

    @abstractmethod
    def _chunk_height(self, level: Level) -> int: ...

    @abstractmethod
    def _values(self, level: Level, slices: slice) -> Any: ...

    @property
    def written(self) -> NDArray[np.bool_]:
        """For each slab, whether it is whole."""
        return self.checksums != UNWRITTEN

    def slice(self, level: Level, z: int) -> Values:
        """A level's slice, as (y, x)."""
        return self._read(level, range(z, z + 1))[0]

    def sides(self, level: Level, run: int, y: int, x: int) -> Values:
        """A run's strips of the planes at row `y` and at column `x`, one after the other."""
        slices = range(level.slices)[run * level.run :][: level.run]
        records = self.checksums[self._slabs(level, slices)].tobytes()
        records += repr((self.preview is not None, sorted(self.damaged))).encode()
        if len(slices) == level.slices:
            whole = self._whole(level, records)
            return np.concatenate([whole[:, y], whole[:, :, x]], axis=None)
        width = ceil_div(level.size, _BANDS_PER_SIDE)
        rows, columns = self._bands(level, slices, records, y - y % width, x - x % width, width)
        return np.concatenate([rows[:, y % width], columns[:, :, x % width]], axis=None)

    def _read_bands(
        self, level: Level, slices: range, _records: bytes, y: int, x: int, width: int
    ) -> tuple[Values, Values]:
        rows, columns, height = [], [], max(_PIECE_BYTES // (4 * level.rows * level.size), 1)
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
        stored = self._values(level, slice(slices.start * step, slices.stop * step, step))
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

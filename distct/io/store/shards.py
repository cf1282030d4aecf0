"""Write one slab's files, then the record which says that they are whole; and check them."""

import enum
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray

from distct.errors import InputError
from distct.io.store.layout import RECORDS, UNWRITTEN
from distct.io.store.lock import writable
from distct.io.zarr_files import ZarrFiles

SlabArrays = Mapping[str, NDArray[Any]]

# What Zarr and its codecs raise on a file that is cut short or garbled.
DAMAGE = (ValueError, RuntimeError, IndexError, TypeError, OverflowError)


class SlabState(enum.Enum):
    WHOLE = enum.auto()
    MISSING = enum.auto()
    DAMAGED = enum.auto()
    STALE = enum.auto()  # Whole, but made from other data.


@dataclass(frozen=True)
class Shards:
    """The arrays of one store, as any process can write them: one file of each for each slab.

    A study's configurations and a staged copy's blocks of views are stored like slabs too.
    """

    files: ZarrFiles
    identity: str  # A task of a killed run may outlive its store, and must not write to the next.
    arrays: Mapping[str, zarr.Array[Any]]
    records: zarr.Array[Any]

    @classmethod
    def of(cls, path: str) -> Self:
        files = writable(path)
        records: Any = open_array(files, RECORDS)
        arrays = {name: open_array(files, name) for name in records.attrs["covers"]}
        return cls(files, records.attrs["id"], arrays, records)

    @property
    def path(self) -> str:
        return self.files.path

    @property
    def count(self) -> int:
        return self.records.shape[0]

    def write(self, index: int, slab: SlabArrays, input_checksum: int = 0) -> None:
        """One shard of each array, since a shard can't have two writers.

        `input_checksum` is the `checksum` of what the slab was made from.
        """
        if open_array(self.files, RECORDS).attrs["id"] != self.identity:
            raise InputError(f"Another run has replaced {self.path}.")
        stored = {name: np.asarray(slab[name], array.dtype) for name, array in self.arrays.items()}
        for name, values in stored.items():
            write_shard(self.files, self.arrays[name], index, values)
        record = np.array([[checksum(stored), input_checksum]])
        write_shard(self.files, self.records, index, record)

    def record(self, index: int) -> tuple[int, int] | None:
        try:
            own, of_input = np.asarray(self.records[index]).tolist()
        except DAMAGE:
            return None
        return None if own == UNWRITTEN else (own, of_input)

    def state(self, index: int) -> SlabState:
        if (record := self.record(index)) is None:
            return SlabState.MISSING
        try:
            found = checksum(
                {name: np.asarray(a[_slab_region(a, index)]) for name, a in self.arrays.items()}
            )
        except (*DAMAGE, OSError):
            return SlabState.DAMAGED
        return SlabState.WHOLE if found == record[0] else SlabState.DAMAGED

    def forget(self, index: int) -> None:
        _remove_shard(self.files, self.records, index)


def read_records(path: str) -> NDArray[np.int64]:
    try:
        return np.asarray(open_array(ZarrFiles(path), RECORDS)[:])
    except DAMAGE:
        slabs = Shards.of(path)
        return np.array([slabs.record(k) or (UNWRITTEN,) * 2 for k in range(slabs.count)])


def finished_slabs(path: str) -> NDArray[np.bool_]:
    """For each slab, whether its record is there."""
    return np.asarray(read_records(path)[:, 0] != UNWRITTEN)


def checksum(slab: SlabArrays) -> int:
    total = 0
    for name in sorted(slab):
        total = zlib.crc32(np.ascontiguousarray(slab[name]).ravel().view(np.uint8).data, total)
    return total


def write_shard(files: ZarrFiles, array: zarr.Array[Any], index: int, values: NDArray[Any]) -> None:
    try:
        array[_slab_region(array, index)] = values
    except DAMAGE:  # Zarr reads a shard that it does not fill to the end.
        _remove_shard(files, array, index)
        array[_slab_region(array, index)] = values


def _remove_shard(files: ZarrFiles, array: zarr.Array[Any], index: int) -> None:
    chunk = tuple(0 if span.start is None else index for span in _slab_region(array, index))
    files.discard(f"{array.path}/{array.metadata.encode_chunk_key(chunk)}")


def open_array(files: ZarrFiles, name: str) -> zarr.Array[Any]:
    return zarr.open_array(files, path=name, mode="r" if files.read_only else "r+", zarr_format=3)


def _slab_region(array: zarr.Array[Any], index: int) -> tuple[slice, ...]:
    """Slabs lie along the one dimension that has more than one shard."""
    return tuple(
        slice(index * size, (index + 1) * size) if size < whole else slice(None)
        for size, whole in zip(array.shards or array.chunks, array.shape, strict=True)
    )

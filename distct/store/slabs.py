"""Write one slab's files, then the record which says that they are whole."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from distct.store.layout import RECORDS, UNWRITTEN

Parts = Mapping[str, NDArray[Any]]


def write_slab(path: str, index: int, parts: Parts) -> None:
    """Every array gets exactly one shard, since a shard can't have two writers."""
    for name, values in parts.items():
        array = zarr.open_array(path, path=name, mode="r+")
        array[_region(array, index)] = values
    zarr.open_array(path, path=RECORDS, mode="r+")[index] = _checksum(parts)


def finished(path: str) -> NDArray[np.bool_]:
    """For each slab, whether its record is there."""
    return np.asarray(np.asarray(zarr.open_array(path, path=RECORDS, mode="r")[:]) != UNWRITTEN)


def _region(array: zarr.Array[Any], index: int) -> tuple[slice, ...]:
    """Slabs lie along the one dimension that has more than one shard."""
    return tuple(
        slice(index * size, (index + 1) * size) if size < whole else slice(None)
        for size, whole in zip(array.shards or array.chunks, array.shape, strict=True)
    )


def _checksum(parts: Parts) -> int:
    checksum = 0
    for name in sorted(parts):
        checksum = zlib.crc32(
            np.ascontiguousarray(parts[name]).ravel().view(np.uint8).data, checksum
        )
    return checksum

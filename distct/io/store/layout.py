"""One description of a dataset, from which both its in-memory and its Zarr form are made."""

import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from distct.arithmetic import ceil_div
from distct.io.store.lock import writable
from distct.version import __version__

FORMAT_VERSION = 1
RECORDS = "records/checksum"
UNRECORDED = ("reference", "planted", "error")  # a study's arrays that no checksum covers
UNWRITTEN = -1

_LEAST_CHUNK = 2**17  # values: Zarr takes a millisecond over a chunk, however small it is
_COMPRESSOR = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")


def header_attributes(kind: str, **details: Any) -> dict[str, Any]:
    """The root attributes that every dataset of ours starts with."""
    return {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "distct_version": __version__,
        **details,
    }


@dataclass(frozen=True)
class Field:
    """An array that slabs fill in."""

    sizes: Mapping[str, int]  # by dimension
    dtype: str
    shard: Mapping[str, int]  # One slab's extent, which is one file; whole along other dimensions.
    chunk: Mapping[str, int] = field(default_factory=dict)  # What a reader must decode at once.
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def fill(self) -> Any:
        return {"f": np.nan, "U": ""}.get(np.dtype(self.dtype).kind, 0)

    def create(self, root: zarr.Group, name: str) -> None:
        shard = [max(self.shard.get(dim, size), 1) for dim, size in self.sizes.items()]
        chunk = [min(self.chunk.get(dim, n), n) for dim, n in zip(self.sizes, shard, strict=True)]
        along = list(self.sizes).index(next(iter(self.chunk))) if self.chunk else 0
        while math.prod(chunk) < _LEAST_CHUNK and chunk[along] < shard[along]:
            chunk[along] = next(
                n for n in range(chunk[along] + 1, shard[along] + 1) if shard[along] % n == 0
            )
        whole_chunks = tuple(ceil_div(n, step) * step for n, step in zip(shard, chunk, strict=True))
        root.create_array(
            name,
            shape=self.shape,
            dtype=self.dtype,
            chunks=tuple(chunk),
            shards=whole_chunks if chunk != shard else None,
            compressors=_COMPRESSOR,
            fill_value=self.fill,
            dimension_names=list(self.sizes),
            attributes=dict(self.attrs),
        )


@dataclass(frozen=True)
class Layout:
    attrs: Mapping[str, Any]
    coords: Mapping[str, xr.Variable]
    fields: Mapping[str, Field]
    slabs: int

    @property
    def nbytes(self) -> int:
        """Before compression."""
        return sum(math.prod(f.shape) * np.dtype(f.dtype).itemsize for f in self.fields.values())

    def in_memory(self) -> xr.Dataset:
        variables = {
            name: xr.Variable(tuple(f.sizes), np.full(f.shape, f.fill, f.dtype), dict(f.attrs))
            for name, f in self.fields.items()
            if "/" not in name
        }
        attrs = {name: value for name, value in self.attrs.items() if name != "ome"}
        return xr.Dataset(variables, self.coords, attrs)

    def root_attributes(self) -> dict[str, Any]:
        attrs = dict(self.attrs)
        if extra := [name for name, coord in self.coords.items() if coord.dims != (name,)]:
            attrs["coordinates"] = " ".join(extra)  # This is how xarray tells them from data.
        return attrs

    def create(self, path: str) -> None:
        root = zarr.create_group(writable(path), attributes=self.root_attributes())
        for name, coord in self.coords.items():
            write_coordinate(root, name, coord)
        for name, declared in self.fields.items():
            declared.create(root, name)
        covered = [name for name in self.fields if name not in UNRECORDED]
        root.create_array(
            RECORDS,
            shape=(self.slabs, 2),
            chunks=(1, 2),
            dtype="int64",
            fill_value=UNWRITTEN,
            compressors=None,
            dimension_names=["slab", "of"],
            attributes={"covers": covered, "id": uuid.uuid4().hex},
        )


def write_coordinate(root: zarr.Group, name: str, coord: xr.Variable) -> None:
    is_text = coord.dtype.kind in "OUT"
    array = root.create_array(
        name,
        shape=coord.shape,
        chunks=tuple(max(size, 1) for size in coord.shape),
        dtype=str if is_text else coord.dtype,
        dimension_names=[str(dim) for dim in coord.dims],
        attributes=dict(coord.attrs),
        overwrite=True,
    )
    array[...] = coord.values

"""The planes of a store that a run may be filling, and those of another program's files."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from distct.errors import InputError
from distct.identity import digest
from distct.io.paths import as_path, is_url
from distct.io.store.layout import RECORDS, UNWRITTEN
from distct.io.store.preview import read_preview
from distct.io.store.shards import DAMAGE, open_array
from distct.io.store.volume import level_factors
from distct.io.zarr_files import ZarrFiles
from distct.view.viewer.planes import Level, PlaneReader

_COARSEST_SIDE = 512  # A volume that comes with no levels is thinned until its slices are so small.
_SECONDS_BETWEEN_LOOKS = 60  # at the files of a store at a URL, where each takes a request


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


class StoredPlanes(PlaneReader):
    """A store that is laid out."""

    def __init__(self, path: str, attrs: dict[str, Any]) -> None:
        self.path, self.attrs, files = path, attrs, ConfinedFiles(path)
        self._records, mu = open_array(files, RECORDS), open_array(files, "mu")
        self.identity, self.unit = str(self._records.attrs["id"]), str(mu.attrs["units"])
        self.centres = {axis: np.asarray(open_array(files, axis)[:]) for axis in "zyx"}
        factors = {"mu": (1, 1), **level_factors(mu.shape[-1], attrs["slab_height"])}
        super().__init__({name: open_array(files, name) for name in factors}, factors)
        self._next_look, self._unreadable = -math.inf, dict[int, object]()
        self.refresh()

    def refresh(self) -> None:
        """Look for slabs that have arrived or been lost, and for a preview."""
        self.checksums = np.asarray(self._records[:, 0])
        if not is_url(self.path) or time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
            self.damaged = {
                int(k) for k in np.flatnonzero(self.written) if self._is_damaged(int(k))
            }
        if self.preview is None and not self.written.all():
            self.preview = read_preview(ConfinedFiles(self.path))

    def _file_states(self, slab: int) -> list[tuple[int, float]] | None:
        """The size and the date of a slab's file at each level, unless one is missing."""
        keys = (
            f"{name}/{a.metadata.encode_chunk_key((slab, 0, 0))}"
            for name, a in self._arrays.items()
        )
        try:
            return [
                (s.st_size, s.st_mtime) for s in ((as_path(self.path) / k).stat() for k in keys)
            ]
        except FileNotFoundError:
            return None

    def _is_damaged(self, slab: int) -> bool:
        return self._file_states(slab) in (None, self._unreadable.get(slab))

    def _bytes_to_read(self, level: Level) -> int:
        return 4 * math.prod(self._arrays[level.name].shape)

    def _chunk_height(self, level: Level) -> int:
        return self._arrays[level.name].chunks[0]

    def _values(self, level: Level, slices: slice) -> Any:
        try:
            return self._arrays[level.name][slices]
        except InputError:
            raise
        except DAMAGE as error:
            self._find_unreadable(level, range(level.slices * level.stride)[slices])
            raise damaged_store_error(self.path, error) from error

    def _find_unreadable(self, level: Level, slices: range) -> None:
        array, height = (
            self._arrays[level.name],
            self.attrs["slab_height"] // (level.z_factor // level.stride),
        )
        for slab in {z // height for z in slices}:
            try:
                array[slab * height : (slab + 1) * height]
            except DAMAGE:
                self._unreadable[slab] = self._file_states(slab)
                self.damaged = self.damaged | {slab}


class OpenedPlanes(PlaneReader):
    """A whole volume from `open_volume`. Its coarser levels leave voxels out."""

    def __init__(self, volume: xr.Dataset) -> None:
        self.volume, mu = volume, volume["mu"]
        self.attrs = volume.attrs | {"slab_height": len(mu)}
        self.identity, self.unit = digest(mu.data.name), mu.attrs["units"]
        self.centres = {axis: mu[axis].values for axis in "zyx"}
        self.checksums = np.array([UNWRITTEN ^ 1])
        count = max(math.ceil(math.log2(max(mu.shape[1:]) / _COARSEST_SIDE)), 0) + 1
        factors = {f"s{k}" if k else "mu": (1, 2**k) for k in range(count)}
        super().__init__({name: mu.data[:, ::k, ::k] for name, (_, k) in factors.items()}, factors)

    def _bytes_to_read(self, level: Level) -> int:
        return 4 * math.prod(self.shape)

    def _chunk_height(self, level: Level) -> int:
        return 1

    def _values(self, level: Level, slices: slice) -> Any:
        return self._arrays[level.name][slices].compute(scheduler="synchronous")

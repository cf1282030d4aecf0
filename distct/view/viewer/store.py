"""What the viewer's page is told about the store, whose run may not have got far."""

import json
import threading
from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any

import xarray as xr

from distct.errors import InputError
from distct.inspection.verdict import diagnostics_of, verdict_on
from distct.io.paths import as_path, descendants, is_url
from distct.io.store import access
from distct.io.store.flaws import kept_flaws, voxel_index
from distct.io.store.layout import RECORDS
from distct.io.store.lock import lock_beside
from distct.io.store.shards import DAMAGE, open_array
from distct.io.volumes.opening import VoxelSize, open_volume
from distct.view.findings import load_or_find_flaws
from distct.view.viewer.planes import PlaneReader
from distct.view.viewer.sources import (
    ConfinedFiles,
    OpenedPlanes,
    StoredPlanes,
    damaged_store_error,
    require_inside,
)

_MOST_FLAWS = 2000  # A browser is slow to show a longer list.


def viewed(path: str, voxel_size: VoxelSize = None) -> "ViewedVolume":
    # A run takes its lock, and then calibrates for a while before it makes the store.
    is_ours = access.header_of(path) or as_path(lock_beside(path)).exists()
    return ViewedStore(path) if is_ours and voxel_size is None else ViewedFiles(path, voxel_size)


class ViewedVolume(ABC):
    def __init__(self, path: str) -> None:
        self.path = path
        self.planes: PlaneReader | None = None
        self._found: dict[PlaneReader, xr.Dataset] = {}
        self._opening, self._searching = threading.Lock(), threading.Lock()
        self.state()

    def state(self) -> dict[str, Any]:
        """How the store stands now. It has only a name until its arrays are laid out."""
        with self._opening:
            planes = self.planes = self._current()
        state = {"name": as_path(self.path).name}
        if planes is None:
            return state
        return state | {
            "id": planes.identity,
            "shape": planes.shape,
            "centres": [planes.centres[axis].tolist() for axis in "zyx"],
            "voxel": planes.attrs["voxel_size"],
            "lengthUnit": planes.attrs["length_unit"],
            "unit": planes.unit,
            "levels": [asdict(level) for level in planes.levels],
            "slabHeight": planes.attrs["slab_height"],
            "written": planes.written.tolist(),
            "hasPreview": planes.preview is not None,
            "verdict": asdict(verdict_on(diagnostics_of(planes.attrs))),
        }

    def flaws(self, planes: PlaneReader, *, search: bool) -> dict[str, Any] | None:
        """The list that the store keeps. Without one, `search` reads the whole volume for it."""
        flaws = self._kept()
        if flaws is None and search:
            with self._searching:
                if planes not in self._found:
                    self._found = {planes: load_or_find_flaws(self._opened())}
        flaws = self._found.get(planes) if flaws is None else flaws
        return None if flaws is None else _flaws_as_json(flaws, planes)

    @abstractmethod
    def _current(self) -> PlaneReader | None: ...

    @abstractmethod
    def _opened(self) -> xr.Dataset: ...

    def _kept(self) -> xr.Dataset | None:
        return None


class ViewedFiles(ViewedVolume):
    """A whole volume that is taken to stay as it is, such as another program's."""

    def __init__(self, path: str, voxel_size: VoxelSize) -> None:
        self._planes = OpenedPlanes(open_volume(path, voxel_size))
        super().__init__(path)

    def _current(self) -> PlaneReader:
        return self._planes

    def _opened(self) -> xr.Dataset:
        return self._planes.volume


class ViewedStore(ViewedVolume):
    """The volume at `path`, which a run may begin, fill or replace while it is shown."""

    def __init__(self, path: str) -> None:
        if access.header_of(path):
            access.checked_header(path, "volume")
        super().__init__(path)

    def _current(self) -> PlaneReader | None:
        require_inside(self.path, f"{self.path}/zarr.json")
        try:
            if not access.is_laid_out(self.path):
                return None
            identity = open_array(ConfinedFiles(self.path), RECORDS).attrs["id"]
            if not isinstance(self.planes, StoredPlanes) or self.planes.identity != identity:
                return StoredPlanes(self.path, access.checked_header(self.path, "volume"))
            self.planes.refresh()
        except InputError:
            raise
        except (*DAMAGE, OSError, KeyError) as error:
            if not access.is_laid_out(self.path):  # A run has just begun to replace it.
                return None
            raise damaged_store_error(self.path, error) from error
        return self.planes

    def _opened(self) -> xr.Dataset:
        return open_volume(self.path)

    def _kept(self) -> xr.Dataset | None:
        for file in () if is_url(self.path) else descendants(as_path(self.path)):
            if file.is_symlink():
                require_inside(self.path, file)
        return kept_flaws(self.path)


def _flaws_as_json(flaws: xr.Dataset, planes: PlaneReader) -> dict[str, Any]:
    largest = flaws.isel(flaw=slice(_MOST_FLAWS))
    for axis, centres in planes.centres.items():
        largest[f"{axis}_index"] = "flaw", voxel_index(centres, largest[axis].values)
    return {
        "count": flaws.sizes["flaw"],
        "porosity": float(flaws.attrs["porosity"]),
        "verdict": asdict(verdict_on(diagnostics_of(planes.attrs, flaws.attrs))),
        # pandas writes NaN as null, which is valid JSON.
        "largest": json.loads(largest.to_dataframe().to_json(orient="records")),
    }

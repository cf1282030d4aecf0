"""What the viewer's page is told about the store, whose run may not have got far."""

import threading
from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from distct.constants import MOST_NAMED
from distct.diagnostics import Diagnostic
from distct.errors import InputError
from distct.io.paths import as_path, descendants, is_url
from distct.io.store import access
from distct.io.store.findings import FLAWS, INSPECTION, SURFACES, findings_signature
from distct.io.store.layout import RECORDS
from distct.io.store.lock import LockWatch, lock_beside
from distct.io.store.shards import DAMAGE, open_array
from distct.io.volumes.opening import VoxelSize, open_volume
from distct.view.findings import Findings, searched
from distct.view.surface_pictures import DEVIATION_COLOURS
from distct.view.viewer.flaw_list import flaws_as_json
from distct.view.viewer.planes import PlaneReader, Values
from distct.view.viewer.sources import (
    ConfinedFiles,
    OpenedPlanes,
    StoredPlanes,
    damaged_store_error,
    require_inside,
)


def viewed(path: str, voxel_size: VoxelSize = None) -> "ViewedVolume":
    # A run takes its lock, and then calibrates for a while before it makes the store.
    is_ours = access.header_of(path) or as_path(lock_beside(path)).exists()
    return ViewedStore(path) if is_ours and voxel_size is None else ViewedFiles(path, voxel_size)


class ViewedVolume(ABC):
    def __init__(self, path: str) -> None:
        self.path = path
        self.planes: PlaneReader | None = None
        self._found: dict[PlaneReader, xr.Dataset] = {}
        self._held: tuple[object, Findings] | None = None
        self._opening, self._searching = threading.Lock(), threading.Lock()
        self.state()

    def state(self) -> dict[str, Any]:
        """How the store stands now. It has only a name until its arrays are laid out."""
        with self._opening:
            planes = self.planes = self._current()
        state: dict[str, Any] = {"name": as_path(self.path).name}
        if planes is None or not planes.written.all():
            state["isRunning"] = self._is_running()
        if planes is None:
            return state
        signature, findings = self._findings(planes)
        verdict, part = findings.verdicts(_damage_of(planes))
        maps = findings.record and findings.record.maps
        tolerances = [one.limit for one in findings.checks if one.rule == "tolerance"]
        has_reference = maps and len(maps.reference.points)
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
            "damaged": sorted(planes.damaged),
            "hasPreview": planes.preview is not None,
            "verdict": asdict(verdict),
            "part": asdict(part),
            "findings": signature,
            "deviation": {"tolerance": tolerances[0], "colours": DEVIATION_COLOURS}
            if has_reference
            else None,
        }

    def flaws(self, planes: PlaneReader, *, search: bool, judged: bool) -> dict[str, Any] | None:
        """The latest list, or the verdict's. Without any, `search` reads the whole volume."""
        if search and self._findings(planes)[1].flaws is None:
            with self._searching:
                if planes not in self._found:
                    self._found = {planes: searched(self._opened())}
        return flaws_as_json(self._findings(planes)[1], planes, _damage_of(planes), judged=judged)

    def surfaces(self, planes: PlaneReader) -> Values:
        """The points of `SurfaceMap`, each followed by 1 if it is the reference's, or by 0."""
        record = self._findings(planes)[1].record
        both = record.maps[:2] if record and record.maps else ()
        marked = (np.pad(m.points, ((0, 0), (0, 1)), constant_values=k) for k, m in enumerate(both))
        return np.concatenate([np.empty(0, np.float32), *marked], axis=None)

    def _findings(self, planes: PlaneReader) -> tuple[str, Findings]:
        """With a signature that changes when they do."""
        signature = f"{self._signature()} {planes in self._found} {planes.written.all()}"
        key = planes, planes.checksums.tobytes(), signature
        if (held := self._held) is None or held[0] != key:
            kept = self._kept(planes)
            if kept.flaws is None:
                kept = replace(kept, latest=self._found.get(planes))
            held = self._held = key, kept
        return signature, held[1]

    @abstractmethod
    def _current(self) -> PlaneReader | None: ...

    @abstractmethod
    def _opened(self) -> xr.Dataset: ...

    def _is_running(self) -> bool:
        return False

    def _signature(self) -> str:
        return ""

    def _kept(self, planes: PlaneReader) -> Findings:
        return Findings(planes.attrs)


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
        self._lock_watch = LockWatch(path)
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

    def _is_running(self) -> bool:
        return self._lock_watch.is_held()

    def _signature(self) -> str:
        return findings_signature(self.path)

    def _kept(self, planes: PlaneReader) -> Findings:
        if not planes.written.all():
            return Findings(planes.attrs)
        for name in (FLAWS, INSPECTION, SURFACES):
            require_inside(self.path, f"{self.path}/{name}")
        return Findings.kept_in(self.path, planes.attrs)

    def flaws(self, planes: PlaneReader, *, search: bool, judged: bool) -> dict[str, Any] | None:
        for file in () if is_url(self.path) else descendants(as_path(self.path)):
            if file.is_symlink():
                require_inside(self.path, file)
        return super().flaws(planes, search=search, judged=judged)


def _damage_of(planes: PlaneReader) -> list[Diagnostic]:
    height, count = planes.attrs["slab_height"], planes.shape[0]
    lost = [f"{k * height} to {min((k + 1) * height, count) - 1}" for k in sorted(planes.damaged)]
    named = ", ".join(lost[:MOST_NAMED]) + " and more" * (len(lost) > MOST_NAMED)
    message = f"The store is damaged: the slices {named} are lost."
    remedy = "Run the command that made it again."
    return [Diagnostic("damaged_store", "untrusted", message, remedy)] * bool(lost)

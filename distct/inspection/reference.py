"""What a part should be: a drawing's mesh, or the volume of a good part."""

import os
import threading
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import dask.base
import numpy as np
import xarray as xr

from distct.errors import InputError
from distct.geometry import Floats
from distct.identity import digest
from distct.inspection.drawings.meshes import Mesh, read_mesh
from distct.inspection.drawings.rendering import rendered
from distct.inspection.rules import Rules
from distct.inspection.search.examination import Examination, Examiner
from distct.inspection.search.filters import Mask
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.regions import Regions
from distct.inspection.voxels import Voxels
from distct.io.paths import PathLike
from distct.io.store.access import header_of
from distct.io.store.shards import read_records
from distct.io.volumes.opening import open_volume
from distct.runtime.runner import Runner

ReferenceLike = (
    PathLike | xr.Dataset | Any
)  # The last is a trimesh.Trimesh, which is slow to import.

_MESH_SUFFIXES = (".stl", ".ply", ".obj")
_CAD_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".3mf", ".glb", ".gltf", ".off", ".x_t", ".dxf")
_VOXEL_VARIANCE = 1 / 12  # A rendering has this much blur without any filter, in squared voxels.
_BLUR_STEP = 0.1  # voxels. Scans whose blurs are as alike share a rendering.
_DRAWING_CAUTION = 0.5  # A feature that a scan just shows must be sure to show in its drawing.
_GOOD_PORE = 5  # With no limit, a good part's pores of up to so many voxels are not its design.


class Reference(ABC):
    """It keeps its last examination, so that a batch makes that once.

    Attributes:
        name: What to call it.
        digest: It changes with the content.
    """

    name: str
    digest: str

    def __init__(self) -> None:
        self._lock, self._last = threading.Lock(), dict[object, Examination]()

    @staticmethod
    def of(source: "ReferenceLike | None") -> "Reference | None":
        """Read it, and refuse one that is unusable."""
        if source is None or isinstance(source, Reference):
            return source
        if isinstance(source, xr.Dataset | xr.DataArray):
            return GoodPart(source, "a volume")
        if not isinstance(source, str | os.PathLike):
            return Drawing(read_mesh(source), "a mesh")
        path = PurePath(source)
        if path.suffix.lower() in _CAD_SUFFIXES:
            raise InputError(f"distct reads no {path.suffix} files. Export {source} as STL, in mm.")
        if path.suffix.lower() in _MESH_SUFFIXES:
            return Drawing(read_mesh(source), path.name)
        return GoodPart(open_volume(source), path.name)

    def as_shown_in(self, scan: Examination, runner: Runner) -> Examination:
        """Its surface and its features, as that scan would show them."""
        with self._lock:
            if (view := self._view(scan)) not in self._last:
                self._last.clear()
                self._last[view] = self._examined(view, runner)
            return self._last[view]

    @abstractmethod
    def radius(self, scan: Examination, runner: Runner) -> float:
        """The root mean square distance of its surface from that surface's centre."""

    def is_design(self, regions: Regions, voxels: Voxels, rules: Rules) -> Mask:
        """Which of its hollows or flaws are meant."""
        return np.ones(len(regions), bool)

    def _view(self, scan: Examination) -> Any:
        """All about the scan that the examination depends on."""
        return None

    @abstractmethod
    def _examined(self, view: Any, runner: Runner) -> Examination: ...


class Drawing(Reference):
    def __init__(self, mesh: Mesh, name: str) -> None:
        super().__init__()
        self.mesh, self.name, self.digest = mesh, name, mesh.digest
        a, b, c = corners = (mesh.vertices - mesh.bounds.mean(axis=0))[mesh.faces.T]
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
        middles = (corners + np.roll(corners, 1, axis=0)) / 2  # Sides' middles integrate squares.
        self._area, self._radius = (
            float(areas.sum()),
            radius_of(np.vstack(middles), np.tile(areas, 3)),
        )

    def radius(self, scan: Examination, runner: Runner) -> float:
        return self._radius

    def _view(self, scan: Examination) -> tuple[float, float]:
        return scan.voxels.size, _BLUR_STEP * round(scan.greys.blur / _BLUR_STEP)

    def _examined(self, view: tuple[float, float], runner: Runner) -> Examination:
        voxel, blur = view
        volume = rendered(self.mesh, voxel, float(np.sqrt(blur**2 - _VOXEL_VARIANCE)))
        greys = replace(GreyScale.of_drawing(blur), area=self._area / voxel**2)
        examiner = Examiner(Voxels(volume), greys, runner, caution=_DRAWING_CAUTION)
        return examiner.examine(keeps_shades=True)


class GoodPart(Reference):
    def __init__(self, volume: xr.Dataset | xr.DataArray, name: str) -> None:
        super().__init__()
        self.voxels, self.name = Voxels(volume), name
        if self.voxels.unit != "mm":
            raise InputError(
                f"The reference, {name}, states no voxel size in mm. Open it with "
                "distct.open_volume(path, voxel_size), or export its surface as STL."
            )
        mu = volume["mu"] if isinstance(volume, xr.Dataset) else volume
        store = volume.encoding.get("source")  # Its token would miss a volume that is made again.
        records = read_records(store).tolist() if store and header_of(store) else None
        self.digest = digest(dask.base.tokenize(mu), records)

    def radius(self, scan: Examination, runner: Runner) -> float:
        return radius_of(self.as_shown_in(scan, runner).surface.places)

    def is_design(self, regions: Regions, voxels: Voxels, rules: Rules) -> Mask:
        """A good part has pores of its own, which no other part need share."""
        low, high = regions.bounds()
        allowed = max(rules.values("max_diameter"), default=_GOOD_PORE * voxels.size)
        return ((high - low).T * voxels.spacing).max(axis=1, initial=0) > allowed + voxels.size

    def _examined(self, view: None, runner: Runner) -> Examination:
        if (greys := GreyScale.of(self.voxels, runner)) is None:
            raise InputError(f"The reference, {self.name}, shows no material.")
        return Examiner(self.voxels, greys, runner).examine(keeps_shades=True)


def radius_of(places: Floats, weights: Floats | None = None) -> float:
    """The root mean square distance of some places from their centre."""
    if not len(places):
        return 0.0
    offsets = places - np.average(places, axis=0, weights=weights)
    return float(np.sqrt(np.average(np.square(offsets).sum(axis=1), weights=weights)))

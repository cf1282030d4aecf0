"""What a study reconstructs: a phantom or a real scan, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.calibration.physics.blur import Blur
from distct.errors import InputError
from distct.geometry import Grid, Trajectory, VoxelGrid
from distct.geometry.coverage import even_views
from distct.inspection.planting import Planting, Voids
from distct.io.formats.files import find_one, fingerprint
from distct.io.store import study
from distct.io.store.scan import geometry_of, voxel_grid
from distct.io.store.shards import DAMAGE
from distct.io.zarr_files import ZarrFiles
from distct.operators.cache import Cache, CacheSpec
from distct.operators.setup import Setup
from distct.pipeline.opening import open_source
from distct.pipeline.overrides import chosen_grid
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.pipeline.simulation import phantom_from, specimen_of
from distct.preprocess.steps import Steps
from distct.runtime.runner import InlineRunner
from distct.simulate.physics import Stack
from distct.simulate.pictures import Picture
from distct.simulate.scanner import Scanner
from distct.simulate.scanning import Rendering
from distct.study.sweep import Table

_MOST_HELD_OUT = 60


class Measurements(NamedTuple):
    """The sinograms of the views to use and of the held-out views, of which there may be none."""

    sinogram: Stack
    held_out: Stack


class StudyInput(ABC):
    """One input of a study.

    Attributes:
        grid: The grid to reconstruct on.
        slices: How many slices it has.
        views: How many views to use where the study gives no count.
        paths_read: The paths that the workers must be able to read.
        identity: Plain values that change whenever the data would.
        blur: What a real scan's readings still have of it, in their pixels, if the study heeds it.
        calibrated: The attributes by which `auto` undoes that blur.
    """

    grid: Grid
    slices: int
    views: int
    paths_read: Sequence[str] = ()
    identity: Table
    blur = 0.0
    calibrated: Mapping[str, Any] = {}

    @property
    def voxels(self) -> VoxelGrid:
        """The grid with its slices, by whose heights a prior is matched and voids are placed."""
        spacing = self.grid.pixel_size
        z = (np.arange(self.slices) - (self.slices - 1) / 2) * spacing
        return VoxelGrid(self.grid, range(self.slices), z, spacing, "mm")

    def as_volume(self, values: Stack) -> xr.DataArray:
        """A (z, y, x) image of this input, with its coordinates."""
        voxels = self.voxels
        x = ("x", self.grid.x, {"units": voxels.length_unit})
        coords = {"z": voxels.z, "y": self.grid.y, "x": x}
        attrs = {"slice_spacing": voxels.slice_spacing}
        return xr.DataArray(values, coords, ("z", "y", "x"), attrs=attrs)

    @abstractmethod
    def geometries(self, scanner: Scanner) -> tuple[Trajectory, Trajectory | None]:
        """The beam of the views to use, and that of the held-out views, if there are any."""

    @abstractmethod
    def measure(self, scanner: Scanner, model: str) -> Measurements:
        """The sinograms of those two, with no noise added."""

    @abstractmethod
    def reference(self, cache: Cache) -> Stack:
        """The volume that results are compared with."""

    @abstractmethod
    def peak_bytes(self, geometry: Trajectory) -> int:
        """The most that `measure` or `reference` takes. A scan past the limits is refused."""


class SimulatedInput(StudyInput):
    """A phantom or a picture, which is compared with its true image."""

    def __init__(self, table: Table, folder: Path, *, cube: bool) -> None:
        given, self.identity = table.get("phantom") or table["image"], dict(table)
        if "image" in table or Path(given).suffix:
            given = find_one(folder, given)
            self.identity["files"] = fingerprint([str(given)])
        phantom = phantom_from(given)
        own_size = isinstance(given, Path) and isinstance(phantom, Picture) and phantom.side
        self.grid = Grid(table.get("size", own_size or 256), table.get("pixel_size", 1.0))
        rendering = Rendering(**{k: table[k] for k in ("data", "attenuation") if k in table})
        self.specimen = specimen_of(phantom, self.grid, table.get("slices"), rendering, cube=cube)
        self.slices, self.views = self.specimen.slices, 60

    def geometries(self, scanner: Scanner) -> tuple[Trajectory, Trajectory | None]:
        beam = scanner.around(self.grid, self.slices)
        if (geometry := beam.turntable) is None or geometry.views < 2:
            return beam, None
        between = geometry.angles_deg + geometry.angles_deg[1] / 2
        if np.isclose(geometry.angles_deg[1] * geometry.views, 360) and geometry.views % 2:
            between -= geometry.angles_deg[1] / 4  # Half way would lie opposite a used view.
        shifted = replace(geometry, angles_deg=between)  # On a helix, it keeps the same heights.
        return geometry, shifted[_golden_ratio_sample(np.arange(geometry.views), _MOST_HELD_OUT)]

    def measure(self, scanner: Scanner, model: str) -> Measurements:
        (used, held_out), none = self.geometries(scanner), np.empty(0, np.float32)
        rows, specimen = range(used.rows_for(self.slices)), self.specimen.scanned_by(used)
        return Measurements(
            specimen.sinogram(used, model, rows),
            none if held_out is None else specimen.sinogram(held_out, model, rows),
        )

    def reference(self, cache: Cache) -> Stack:
        return self.specimen.truth(None, range(self.slices))

    def peak_bytes(self, geometry: Trajectory) -> int:
        scanning = self.specimen.scanning_bytes(geometry, geometry.rows_for(self.slices))
        return max(scanning, self.specimen.truth_bytes(self.slices))


class MeasuredInput(StudyInput):
    """A real scan, which is compared with the image from all of its views."""

    def __init__(self, table: Table, folder: Path) -> None:
        source = open_source(
            find_one(folder, table["scan"]),
            center=table.get("center"),
            bin=table.get("bin", 1),
            preprocess=table.get("preprocess"),
            pitch=table.get("pitch"),
        )
        rows = checks.index_range("rows", table.get("rows"), source.full_scan.sizes["row"])
        source.select({"row": rows})
        self.scan: xr.Dataset = source.calibrated_scan()[["sinogram"]].drop_encoding()
        self.geometry = geometry_of(self.scan)
        own = self.geometry.default_grid()
        self.grid = chosen_grid(self.scan, own, table.get("size"), table.get("pixel_size"))
        self.slices, self.views = len(voxel_grid(self.scan, self.grid).slices), self.geometry.views
        self.identity = {**table, "files": source.fingerprint}
        self.paths_read, self._reading_bytes = source.paths, source.reading_bytes
        if "blur" in Steps.by_field_name(table.get("preprocess") or {}):
            attrs = self.scan.attrs
            self.blur = attrs["findings"].get(Blur.key, 0.0) / attrs.get("bin", 1)
            findings = attrs["findings"] | {Blur.key: self.blur}
            self.calibrated = {"findings": findings, "preprocess": attrs.get("preprocess", {})}

    @property
    def voxels(self) -> VoxelGrid:
        return voxel_grid(self.scan, self.grid)

    def _picked(self, scanner: Scanner) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        count = scanner.views or self.views
        if count > self.views:
            views = checks.counted(self.views, "view")
            raise InputError(f"views = {count}, but {self.identity['scan']} has only {views}.")
        used, others = even_views(self.geometry.angles_deg, count)
        return used, _golden_ratio_sample(others, _MOST_HELD_OUT)

    def geometries(self, scanner: Scanner) -> tuple[Trajectory, Trajectory | None]:
        used, held_out = self._picked(scanner)
        return self.geometry[used], self.geometry[held_out] if len(held_out) else None

    def measure(self, scanner: Scanner, model: str) -> Measurements:
        used, held_out = self._picked(scanner)
        picked = self.scan["sinogram"][np.r_[used, held_out]]
        values = picked.compute(scheduler="synchronous").values
        return Measurements(values[: len(used)], values[len(used) :])

    def reference(self, cache: Cache) -> Stack:
        method = "fbp" if self.geometry.midplane.orbit else "sbir"
        return run(VolumeJob(self.scan, method, grid=self.grid), InlineRunner(cache))["mu"].values

    def peak_bytes(self, geometry: Trajectory) -> int:
        views = geometry.views + _MOST_HELD_OUT
        return self._reading_bytes + 2 * 4 * views * self.scan.sizes["row"] * geometry.columns


def _golden_ratio_sample(values: NDArray[Any], most: int) -> NDArray[Any]:
    """At most `most` values, at golden-ratio steps, which can't keep step with the used views."""
    if len(values) <= most:
        return values
    return values[np.unique((np.arange(most) * 0.618034 % 1 * len(values)).astype(int))]


def input_of(table: Table, folder: Path, *, cube: bool) -> StudyInput:
    """The input of an [[inputs]] table. With `cube`, a phantom is by default as tall as wide."""
    if "scan" in table:
        return MeasuredInput(table, folder)
    return SimulatedInput(table, folder, cube=cube)


@dataclass(frozen=True)
class MeasurementsSpec(CacheSpec[Measurements]):
    """Configurations that differ in noise or method share these, as they share the matrix."""

    label: ClassVar[str] = "measurements"
    identity: str
    scanner: Scanner
    study_input: StudyInput = field(repr=False)

    def build(self, cache: Cache) -> Measurements:
        return self.study_input.measure(self.scanner, self.setup.model)

    def expected_bytes(self) -> int:
        geometry = self.setup.geometry
        rows = geometry.rows_for(self.study_input.slices)
        return 4 * (geometry.views + _MOST_HELD_OUT) * rows * geometry.columns


def measurements_spec(study_input: StudyInput, scanner: Scanner, model: str) -> MeasurementsSpec:
    """The spec for the input's sinograms in that scanner."""
    geometry, grid = study_input.geometries(scanner)[0], study_input.grid
    grid = grid if geometry.slices_follow_rows(grid) else replace(grid, slices=study_input.slices)
    setup = Setup(geometry, grid, model)
    return MeasurementsSpec(setup, repr(study_input.identity), scanner, study_input)


def has_reference(output: str, index: int, planting: Planting | None) -> bool:
    names = ["reference", "planted"] if planting else ["reference"]
    try:
        return all(np.isfinite(study.read_for_subject(output, name, index)).all() for name in names)
    except DAMAGE:
        return False


def make_reference(
    files: ZarrFiles, planting: Planting | None, index: int, study_input: StudyInput, cache: Cache
) -> None:
    reference = study_input.reference(cache)
    if planting:
        voids = Voids.placed(planting, volume := study_input.as_volume(reference))
        study.write_for_subject(files, "planted", index, voids.table)
        reference = voids.carved_from(volume)
    study.write_for_subject(files, "reference", index, reference)

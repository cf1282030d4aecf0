"""From a volume to the list of its voids and inclusions."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from distct import checks
from distct.arithmetic import ceil_div
from distct.compat.diagnostics import stored_diagnostics
from distct.constants import STRICT_SIGMAS
from distct.diagnostics import Diagnostic, to_attrs
from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.materials import Material, find_materials
from distct.inspection.measuring import MARGIN, Measures, RegionSums, measures_from, sum_block
from distct.inspection.regions import Regions, SegmentedBlock, Threshold, segment_block
from distct.inspection.runs import Indices, voxel_indices
from distct.inspection.voxels import Voxels
from distct.io.store.flaws import flaw_list, with_voxel_indices
from distct.runtime.choosing import runner_for
from distct.runtime.memory import room_for_work
from distct.runtime.runner import Runner, Task
from distct.runtime.stages import as_stage

BLOCK_VOXELS = 2**25
_BYTES_PER_VOXEL = 14  # of a block: its values as read and as joined, its labels and a mask
# With so many runs a voxel, their rims and shells fill a block, and take so many bytes more.
_CROWDED, _BYTES_IF_CROWDED = 0.02, 50
_MOST_RUNS, _MOST_REGIONS, _MOST_SURFACE_POINTS = 2**23, 2**20, 2**22
# Within so many deviations, a tenth of the voxels are as dark as a void. They then join up across
# the part (site percolation with 26 neighbours), and every void seems open to the air.
_LOST_IN_NOISE = 1.3
_NOISY = "It is too noisy to search: use the method auto, --bin, or a higher contrast."
# A bright region lies at the surface if more of its rim is air. One that is a larger share of the
# part, and that touches the air at all, is an insert.
_MOST_AIR, _INSERT_SHARE = 0.15, 0.05


def find_flaws(
    volume: xr.Dataset,
    contrast: float = 0.5,
    min_diameter: float | None = None,
    *,
    client: Any = None,
) -> xr.Dataset:
    """The voids and inclusions inside the material, along `flaw`, with the largest first.

    The attribute `porosity` is the listed voids' share of the part's volume. Whatever is open to
    the air outside is no flaw. A warning is given if the list can't be trusted.

    Args:
        volume: From `reconstruct`, or a store opened with xarray, or any box cut from those.
        contrast: The least difference from the material, as a share of that material's level.
        min_diameter: Leave out smaller flaws. It is in the volume's unit of length.
        client: A Dask client. By default the current one, else threads in this process.
    """
    with runner_for(client).holding() as runner:
        flaws = FlawSearch(volume, contrast, min_diameter).run(runner)
    for diagnostic in stored_diagnostics(flaws.attrs):
        diagnostic.report()
    return flaws


class FlawSearch:
    """Making one checks the arguments, which are those of `find_flaws`."""

    def __init__(
        self,
        volume: xr.Dataset | xr.DataArray,
        contrast: float = 0.5,
        min_diameter: float | None = None,
    ) -> None:
        self.contrast = checks.finite("contrast", contrast)
        if not 0 < self.contrast < 1:
            raise InputError(f"contrast must be a share between 0 and 1, not {contrast}.")
        self.min_diameter = checks.finite("min_diameter", min_diameter or 0)
        if self.min_diameter < 0:
            raise InputError(f"min_diameter must be at least 0, not {min_diameter}.")
        self.voxels = Voxels(volume)
        self.shape, self.spacing = self.voxels.shape, abs(self.voxels.steps)

    def run(self, runner: Runner, *, is_trial: bool = False) -> xr.Dataset:
        """The list. Its diagnostics stand in its attributes, and are not reported.

        Noise that hides every void is refused, unless this is a trial of how many are found.
        """
        self._runner, self._diagnostics = runner, list[Diagnostic]()
        materials = find_materials(self.voxels, runner)
        if not materials:
            message = "The volume shows no material, so it has no flaws to find."
            self._diagnostics.append(Diagnostic("no_material", "untrusted", message))
            return self._listed([], np.nan, 0)
        self._judge_noise(materials[0], is_trial=is_trial)
        found, solid, beside_solid = self._enclosed(self._thresholds(materials))
        part_voxels = solid + found[0].voxels.sum()
        found = [self._without_bores(regions, part_voxels) for regions in found]
        part_voxels, surface = solid + found[0].voxels.sum(), self._surface(beside_solid, found[0])
        flaws = self._distinct(found, self._measure(found), part_voxels)
        tables = [self._table(kind, measures, surface) for kind, measures in flaws]
        return self._listed(tables, materials[0].level, part_voxels)

    def _thresholds(self, materials: Sequence[Material]) -> list[Threshold]:
        """The first, which is for voids in the lightest material, separates that from air."""
        levels = sorted(material.level for material in materials)
        shares = {"void": 1 - self.contrast, "inclusion": 1 + self.contrast}
        return [Threshold(k, one, share * one) for k, share in shares.items() for one in levels]

    def _judge_noise(self, main: Material, *, is_trial: bool) -> None:
        variation = (
            f"The material's grey level varies by {main.noise:.0%}, and a flaw need only differ by "
            f"{self.contrast:.0%}"
        )
        if self.contrast < _LOST_IN_NOISE * main.noise and not is_trial:
            raise InputError(f"{variation}, so the volume can't show a void. {_NOISY}")
        if self.contrast < STRICT_SIGMAS * main.noise:
            message = f"{variation}, so noise or streaks may be listed as flaws and hide others."
            remedy = "Use more views or the method auto, or else a higher contrast."
            self._diagnostics.append(Diagnostic("noisy_volume", "untrusted", message, remedy))

    def _require_few(self, specks: int, most: int) -> None:
        """`most` holds for up to 1024³ voxels, and grows with a larger volume."""
        if specks > most * max(np.prod(self.shape) / 2**30, 1):
            cause = f"At a contrast of {self.contrast:g}, the volume has over a million specks."
            raise InputError(f"{cause} {_NOISY}")

    def _blocks(self, voxel_bytes: int = _BYTES_PER_VOXEL) -> list[range]:
        slices, pixels = self.shape[0], self.shape[1] * self.shape[2]
        room = min(room_for_work(one.memory) / one.threads for one in self._runner.workers())
        fitting = int(room / voxel_bytes / pixels) - 2 * MARGIN
        height = max(min(BLOCK_VOXELS // pixels, fitting), 1)
        return [range(slices)[first:][:height] for first in range(0, slices, height)]

    def _in_blocks(
        self,
        title: str,
        name: str,
        work: Callable[[range], Any],
        blocks: Sequence[range],
        voxel_bytes: int = _BYTES_PER_VOXEL,
    ) -> Iterator[tuple[int, Any]]:
        """Run the task that `work` gives for each block, and yield the values as they come."""
        pixels = self.shape[1] * self.shape[2]
        tasks = (
            Task(name, k, work(own), memory=voxel_bytes * (len(own) + 2 * MARGIN) * pixels)
            for k, own in enumerate(blocks)
        )
        steps = dict(enumerate(map(len, blocks)))
        for outcome in as_stage(self._runner, title, self._runner.run(tasks), steps):
            if outcome.error is not None:
                raise outcome.error
            yield outcome.index, outcome.value

    def _enclosed(self, thresholds: list[Threshold]) -> tuple[list[Regions], int, Indices]:
        """Each threshold's regions, the count of solid voxels, and a sample of those beside."""

        def work(own: range) -> Any:
            slices = self.voxels.slices(own, 1)
            return functools.partial(segment_block, own, slices, thresholds, self.shape)

        done, runs = dict[int, SegmentedBlock](), 0
        for index, block in self._in_blocks("Slices searched", "segment", work, self._blocks()):
            done[index] = block
            runs += sum(len(one.runs) for pieces in block.pieces for one in pieces)
            self._require_few(runs, _MOST_RUNS)
        blocks = [done[index] for index in sorted(done)]
        found = [
            Regions.enclosed(threshold, [one for block in blocks for one in block.pieces[k]])
            for k, threshold in enumerate(thresholds)
        ]
        self._require_few(sum(map(len, found)), _MOST_REGIONS)
        beside_solid = np.concatenate([block.beside_solid for block in blocks])
        return found, sum(block.solid for block in blocks), beside_solid

    def _without_bores(self, regions: Regions, part_voxels: float) -> Regions:
        if regions.threshold.kind != "void":
            return regions
        height = self.shape[0] * self.spacing[0]
        width = np.sqrt(4 / np.pi * part_voxels * self.spacing.prod() / height)
        is_bore, doubtful = regions.bores(width, self.spacing)
        if len(doubtful):
            message = (
                f"Holes of up to {doubtful.max():.3g} {self.voxels.unit} across leave the volume's "
                "top or bottom, and were taken for bores. Too little shows to tell them from voids."
            )
            self._diagnostics.append(Diagnostic("bores", "incomplete", message))
        return regions.only(~is_bore)

    def _surface(self, beside_solid: Indices, voids: Regions) -> KDTree:
        keys = beside_solid[voids.runs.holding(beside_solid) < 0]
        keys = keys[:: max(ceil_div(len(keys), _MOST_SURFACE_POINTS), 1)]
        points = np.transpose(voxel_indices(keys, self.shape)) * self.spacing
        return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)

    def _measure(self, found: list[Regions]) -> list[Measures]:
        def near(own: range) -> list[Regions]:
            spans = [one.runs.within(range(own.start - MARGIN, own.stop + MARGIN)) for one in found]
            pairs = zip(found, spans, strict=True)
            return [replace(r, runs=r.runs[span], labels=r.labels[span]) for r, span in pairs]

        def work(own: range) -> Any:
            slices = self.voxels.slices(own, MARGIN)
            return functools.partial(sum_block, own, slices, near(own), self.spacing)

        in_slice = sum(np.bincount(one.runs.origins[0], minlength=self.shape[0]) for one in found)
        crowding = min(np.max(in_slice) / np.prod(self.shape[1:]) / _CROWDED, 1)
        voxel_bytes = _BYTES_PER_VOXEL + int(crowding * _BYTES_IF_CROWDED)
        blocks = [own for own in self._blocks(voxel_bytes) if any(map(len, near(own)))]
        totals = [RegionSums.zeros(len(regions)) for regions in found]
        shares = dict(self._in_blocks("Slices measured", "measure", work, blocks, voxel_bytes))
        for index in sorted(shares):
            for total, share in zip(totals, shares[index], strict=True):
                total.add(*share)
        return [measures_from(*pair, self.spacing) for pair in zip(totals, found, strict=True)]

    def _distinct(
        self, found: list[Regions], measured: list[Measures], part_voxels: float
    ) -> Iterator[tuple[str, Measures]]:
        """Those that are flaws. One that passes several materials' thresholds is given once."""
        accepted: list[Regions] = []
        pairs = list(zip(found, measured, strict=True))
        half = len(pairs) // 2
        for regions, measures in [*reversed(pairs[:half]), *pairs[half:]]:  # The widest are first.
            kind, is_flaw = regions.threshold.kind, np.ones(len(regions), bool)
            if kind == "inclusion":
                is_insert = (regions.voxels > _INSERT_SHARE * part_voxels) & (
                    measures.air_share > 0
                )
                is_flaw = (measures.air_share < _MOST_AIR) & ~is_insert
            for wider in (one for one in accepted if one.threshold.kind == kind):
                is_flaw &= wider.runs.holding(regions.first_keys) < 0
            accepted.append(regions.only(is_flaw))
            yield kind, Measures(*(values[..., is_flaw] for values in measures))

    def _table(self, kind: str, measures: Measures, surface: KDTree) -> dict[str, NDArray[Any]]:
        filled = measures.voxels * self.spacing.prod()
        if self.shape[0] == 1:  # A lone slice is taken to cut each flaw through its middle.
            diameter = np.sqrt(4 / np.pi * filled / self.spacing[0])
        else:
            diameter = np.cbrt(6 / np.pi * filled)
        to_air: Floats = surface.query(measures.centers.T * self.spacing)[0]
        z, y, x = (self.voxels.origin + measures.centers.T * self.voxels.steps).T
        return {
            "x": x,
            "y": y,
            "z": z,
            "volume": np.pi / 6 * diameter**3,
            "diameter": diameter,
            "sphericity": measures.sphericity,
            "depth": np.where(np.isfinite(to_air), to_air - self.spacing[2] / 2, np.nan).clip(0),
            "kind": np.full(len(x), kind, object),
            "voxels": measures.voxels,
        }

    def _listed(
        self, tables: Sequence[Mapping[str, NDArray[Any]]], level: float, part_voxels: float
    ) -> xr.Dataset:
        names = tables[0] if tables else ()
        columns = {name: np.concatenate([table[name] for table in tables]) for name in names}
        porosity = 0.0
        if columns:
            order = np.argsort(-columns["diameter"].astype(np.float32), stable=True)
            order = order[columns["diameter"][order] >= self.min_diameter]
            columns = {name: values[order] for name, values in columns.items()}
            porosity = float(
                columns["voxels"][columns["kind"] == "void"].sum() / max(part_voxels, 1)
            )
        attrs = {
            "porosity": porosity,
            "part_volume": float(part_voxels * self.spacing.prod()),
            "length_unit": self.voxels.unit,
            "material_level": level if tables else 0.0,
            "contrast": self.contrast,
            "min_diameter": self.min_diameter,
            **to_attrs(self._diagnostics),
        }
        return with_voxel_indices(flaw_list(columns, attrs), self.voxels.centres)

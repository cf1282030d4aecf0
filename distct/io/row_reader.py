"""A file's frames, with the preprocessing that makes them line integrals, as a lazy scan."""

import itertools
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from operator import getitem
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.identity import CHAIN, STEPS, digest
from distct.io.formats.frames import Frames, PickedFrames
from distct.io.formats.raw import RawScan
from distct.io.store.scan import MASK, VIEWS_PER_CHUNK, make_scan, rows_per_chunk
from distct.operators.packed import even_runs
from distct.preprocess import patches
from distct.preprocess.correction import Correction
from distct.preprocess.precorrections import Precorrections, recoded
from distct.preprocess.rows import DEFECTS, Chain, Converted, Readings
from distct.preprocess.steps import Steps
from distct.preprocess.stray_light import SampledRows, StrayLight

_FURTHEST_STAND_IN = 4  # rows


@dataclass(frozen=True, eq=False)
class RowReader:
    """Reads any rows of a file as line integrals.

    Attributes:
        raw: The file's frames, with the calibrated geometry.
        steps: The preprocessing.
        fingerprint: Changes whenever the files do.
        corrections: What the calibration has done to the rows after that, in order.
        views_kept: The files' own numbers for its views, if it leaves some out.
        precorrections: What the calibration asks of the preprocessing itself.
        stray_light: What is removed between the preprocessing and the corrections.
    """

    raw: RawScan
    steps: Steps
    fingerprint: str
    corrections: tuple[Correction, ...] = ()
    views_kept: NDArray[np.intp] | None = None
    precorrections: Precorrections = field(default_factory=Precorrections)
    stray_light: StrayLight | None = None

    def with_geometry(self, **changes: Any) -> Self:
        """The same readings, with those fields of the geometry changed."""
        geometry = replace(self.raw.geometry, **changes)
        return replace(self, raw=replace(self.raw, geometry=geometry))

    def with_correction(self, correction: Correction) -> Self:
        """The same, with one more correction after the others."""
        return replace(self, corrections=(*self.corrections, correction))

    def without_stray_light(self, stray_light: StrayLight) -> Self:
        return replace(self, stray_light=stray_light)

    def with_precorrections(self, **changes: Any) -> Self:
        """The same, with those fields of `precorrections` changed."""
        return replace(self, precorrections=replace(self.precorrections, **changes))

    def with_views(self, views: NDArray[np.intp]) -> Self:
        """Only those of its views, which must be in rising order."""
        raw, before = self.raw, self.raw.views_before_flat
        raw = replace(
            raw,
            frames=PickedFrames(raw.frames, views),
            geometry=raw.geometry[views],
            views_before_flat=None if before is None else views.searchsorted(before),
        )
        kept = views if self.views_kept is None else self.views_kept[views]
        corrections = tuple(one.for_views(views) for one in self.corrections)
        return replace(self, raw=raw, views_kept=kept, corrections=corrections)

    @property
    def view_numbers(self) -> NDArray[np.intp]:
        """The files' own number for each of its views."""
        return np.arange(len(self.raw.frames)) if self.views_kept is None else self.views_kept

    @property
    def flats(self) -> Frames | None:
        """Those that are used."""
        return _without_frames(self.raw.flats, self.precorrections.unlit_flats)

    @property
    def darks(self) -> Frames | None:
        """Those that are used."""
        return _without_frames(self.raw.darks, self.precorrections.lit_darks)

    @cached_property
    def patched(self) -> patches.Mask:
        """(row, column): the pixels that are filled in, in every view."""
        return patches.mask_of(self.precorrections.patches, self.raw.frames.shape[1:])

    @property
    def chain(self) -> Chain:
        raw = self.raw
        axis = orbit.axis_column if (orbit := raw.geometry.midplane.orbit) else None
        if (before := raw.views_before_flat) is not None and self.precorrections.unlit_flats:
            before = np.delete(before, self.precorrections.unlit_flats)
        return Chain(self.steps, raw.values, before, raw.open_beam, axis, self.precorrections)

    def chain_for(self, views: slice) -> Chain:
        """The chain for readings of only those views."""
        if (chain := self.chain).views_before_flat is None:
            return chain
        first, _, step = views.indices(len(self.raw.frames))
        return replace(chain, views_before_flat=-((first - chain.views_before_flat) // step))

    @property
    def reading_bytes(self) -> int:
        """What reading one chunk of rows takes: as recorded, as line integrals, and in between."""
        views, rows, columns = self.raw.frames.shape
        height = min(rows_per_chunk(views, columns), rows)
        height = len(self._rows_needed(range((rows - height) // 2, (rows + height) // 2))[0])
        height += 2 * patches.REACH * bool(self.precorrections.patches)
        views = max(map(len, self._view_runs))
        return views * columns * ((height + 2) * (2 * self.raw.frames.dtype.itemsize + 8) + 100)

    @property
    def _view_runs(self) -> list[range]:
        """Those that are read and preprocessed together: all, unless the scanner travels."""
        views = range(len(self.raw.frames))
        count = max(len(views) // VIEWS_PER_CHUNK, 1) if self.raw.geometry.travels else 1
        return [views[run] for run in even_runs(len(views), count)]

    def readings(self, rows: slice, views: slice = slice(None)) -> list[Readings]:
        """Those rows, each with all that `chain.convert` needs to repair it."""
        found = self._recorded(wanted := range(self.raw.frames.shape[1])[rows], views)
        if not self.precorrections.patches:
            return list(found.values())
        shares = {row: patches.shares_of_rows(self.patched, row) for row in wanted}
        absent = np.array(sorted(set().union(*shares.values()) - set(wanted)))
        for run in np.split(absent, np.flatnonzero(np.diff(absent) > 1) + 1) if len(absent) else ():
            found |= self._recorded(range(run[0], run[-1] + 1), views)
        return [
            replace(found[row], stand_ins=tuple((found[k], s) for k, s in shares[row].items()))
            for row in wanted
        ]

    def _recorded(self, rows: range, views: slice) -> dict[int, Readings]:
        at, fixes, exposure = slice(rows.start, rows.stop, rows.step), self.precorrections, None
        stacks = (self.raw.frames, views), (self.flats, slice(None)), (self.darks, slice(None))
        read: list[Any] = [f and recoded(f.read(some, at), fixes.recoding) for f, some in stacks]
        if fixes.exposure:
            numbers = self.view_numbers[views, None]
            exposure = np.array(fixes.exposure, np.float32).take(numbers, mode="clip")
        found = {}
        for k, row in enumerate(rows):
            flats, darks = (a if a is None else a[:, k] for a in read[1:])
            patched = self.patched[row] if fixes.patches and self.patched[row].any() else None
            found[row] = Readings(read[0][:, k], flats, darks, exposure, patched)
        return found

    def read_subsampled(self, view_step: int, rows: slice) -> NDArray[np.float32]:
        """The repaired line integrals of those rows in every so many views, with no later step."""
        views = slice(None, None, view_step)
        chain = replace(self.chain_for(views), steps=replace(self.steps, repair=True))
        return np.stack([chain.convert(row).values for row in self.readings(rows, views)], axis=1)

    def read(
        self, first: int, stop: int, views: range
    ) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """The sinogram of those rows and views, and how many readings of each were repaired."""
        needed, *made = self._rows_needed(range(first, stop))
        sinogram, repairs = self._preprocessed(needed.start, needed.stop, views)
        if self.stray_light:
            whole = SampledRows(self._token, self.raw.frames.shape, self._sampled)
            self.stray_light.remove(sinogram, views, needed, whole)
        for correction, rows in zip(self.corrections, made, strict=True):
            sinogram = correction.for_views(np.array(views)).apply(sinogram, rows)
        return sinogram, repairs[first - needed.start : stop - needed.start]

    def _sampled(self, views: NDArray[np.intp], rows: slice) -> NDArray[np.float32]:
        return self.with_views(views).read_subsampled(1, rows)

    def _rows_needed(self, rows: range) -> list[range]:
        """The rows to preprocess, and then those that each correction makes, ending in `rows`."""
        stages = [rows]
        for correction in reversed(self.corrections):
            stages.insert(0, correction.rows_needed(stages[0]))
        return stages

    def _preprocessed(
        self, first: int, stop: int, views: range
    ) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        (_, rows, columns), run = self.raw.frames.shape, slice(views.start, views.stop)
        chain, halo = self.chain_for(run), int(self.steps.zingers)
        wanted = range(max(first - halo, 0), min(stop + halo, rows))
        readings = dict(
            zip(wanted, self.readings(slice(wanted.start, wanted.stop), run), strict=True)
        )
        converted: dict[int, Converted] = {}

        def row_at(row: int) -> Converted:
            if row not in converted:
                recorded = readings.get(row) or self.readings(slice(row, row + 1), run)[0]
                converted[row] = chain.convert(recorded)
            return converted[row]

        sinogram = np.empty((len(views), stop - first, columns), np.float32)
        repairs = np.empty((stop - first, len(DEFECTS)), np.int64)
        for row in range(first, stop):
            own = _row_or_neighbours_mean(row, rows, row_at)
            beside = [
                row_at(k).values for k in (row - halo, row + halo) if k != row and 0 <= k < rows
            ]
            finished = chain.finish(own, beside)
            sinogram[:, row - first], repairs[row - first] = finished.values, finished.repairs
            converted.pop(row - 1, None)
        return sinogram, repairs

    @cached_property
    def _token(self) -> str:
        """Stores hold a digest of it, so its items and their order must stay."""
        raw, corrections = self.raw, [one.identity for one in self.corrections] or [0.0]
        chain = CHAIN.text(self.chain, steps=STEPS.text(self.steps))
        settings = chain, raw.geometry.identity, raw.frames.shape, raw.row_pitch
        corrections += [astuple(self.stray_light)] if self.stray_light else []
        return digest(self.fingerprint, *settings, *corrections, *self.precorrections.identity)

    @property
    def key(self) -> str:
        """Under which the tasks of `scan` find this reader in their graph."""
        return f"reader-{self._token}"

    def scan(self) -> xr.Dataset:
        """The lazy scan, in which each chunk of rows is one task."""
        raw, token = self.raw, self._token
        views, rows, columns = raw.frames.shape
        height = rows_per_chunk(views, columns)
        graph: dict[Any, Any] = {self.key: DataNode(self.key, self)}
        runs = self._view_runs
        for (k, run), (index, first) in itertools.product(
            enumerate(runs), enumerate(range(0, rows, height))
        ):
            both, stop = (f"read_rows-{token}", k, index), min(first + height, rows)
            graph[both] = Task(both, RowReader.read, TaskRef(self.key), first, stop, run)
            key = f"sinogram-{token}", k, index, 0
            graph[key] = Task(key, getitem, TaskRef(both), 0)
        heights = da.core.normalize_chunks(height, (rows,))[0]
        for index in range(len(heights)):
            read = (TaskRef((f"read_rows-{token}", k, index)) for k in range(len(runs)))
            total = f"repairs-{token}", index, 0
            graph[total] = Task(total, _total_repairs, *read)
        chunks = tuple(map(len, runs)), heights, (columns,)
        sinogram = da.Array(graph, f"sinogram-{token}", chunks, np.float32)
        repairs = da.Array(graph, f"repairs-{token}", (heights, (len(DEFECTS),)), np.int64)
        scan = make_scan(sinogram, raw.geometry, row_pitch=raw.row_pitch)
        scan["repairs"] = (("row", "defect"), repairs, {"long_name": "readings repaired"})
        if self.precorrections.patches and (mask := patches.rays_to_drop(self.patched)).any():
            for correction in self.corrections:
                mask = correction.moved(mask)
            scan[MASK] = (("row", "column"), mask, {"long_name": "filled in, and of weight 0"})
        return scan.assign_coords(defect=np.array(DEFECTS, object)).assign_attrs(
            length_unit="mm" if raw.pitch_known else "pixel",
            preprocess={
                "values": raw.values,
                "flats": len(raw.flats or ()),
                "darks": len(raw.darks or ()),
                **self.steps.settings(),
            },
        )


def _without_frames(frames: Frames | None, numbers: tuple[int, ...]) -> Frames | None:
    if frames is None or not numbers:
        return frames
    kept = np.delete(np.arange(len(frames)), numbers)
    return PickedFrames(frames, kept) if len(kept) else None


def _total_repairs(*read: tuple[NDArray[np.float32], NDArray[np.int64]]) -> NDArray[np.int64]:
    return np.sum([repairs for _, repairs in read], axis=0)


def _row_or_neighbours_mean(row: int, rows: int, row_at: Callable[[int], Converted]) -> Converted:
    """A row with nothing usable in it takes the mean of the nearest that have."""
    own = row_at(row)
    for distance in range(1, _FURTHEST_STAND_IN + 1) if own.blank else ():
        near = [row_at(k) for k in (row - distance, row + distance) if 0 <= k < rows]
        if usable := [other.values for other in near if not other.blank]:
            return Converted(np.mean(usable, axis=0), own.repairs, blank=False)
    return own


def with_reader(scan: xr.Dataset, key: str, reader: RowReader) -> xr.Dataset:
    """The same scan, read from another reader in place of the one under `key`."""
    scan = scan.copy()
    for variable in scan.data_vars.values():
        if isinstance(old := variable.data, da.Array) and key in old.dask:
            graph = {**old.dask, key: DataNode(key, reader)}
            variable.data = da.Array(graph, old.name, old.chunks, old.dtype)
    return scan

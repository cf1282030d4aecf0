"""Where a job's readings come from."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import dask.system
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.arithmetic import ceil_div
from distct.calibration import registry
from distct.calibration.record import Calibration
from distct.compat.diagnostics import stored_diagnostics
from distct.diagnostics import Diagnostic, collecting, recording
from distct.errors import InputError
from distct.geometry import Grid
from distct.geometry.coverage import even_views
from distct.identity import digest
from distct.io.formats.frames import Frames
from distct.io.formats.scanner_header import AbsentFrames
from distct.io.row_reader import RowReader, with_reader
from distct.io.store.scan import binned, default_grid, geometry_of, normalised
from distct.io.store.shards import checksum
from distct.pipeline.output import Output
from distct.pipeline.overrides import chosen_grid
from distct.runtime.events import Note
from distct.runtime.runner import InlineRunner, Runner, Task

SOURCE = "distct_source"  # the key under which a scan's `encoding` holds the source that made it


class ScanSource:
    """A scan's readers and the user's selection, from which the lazy scan is derived.

    Calibrating, recalling and staging each change the readers, and `scan` follows.

    Attributes:
        readers: Those that `scan` reads files through, by their keys in its graph. A store or an
            array has none, and only a scan that a user has joined from several has more than one.
        full_scan: The scan before any selection or binning, as far as it is known.
        scan: The selection, binned.
        fingerprint: Changes whenever the files do. Only a source that was opened has one.
        is_calibrated: Whether nothing is left to find.
        settled: The keys of the findings that are not to be looked for.
        given: The keys of those that are looked for only as a check.
        recalled_digest: The store's digest of its input, if recalled findings have changed the
            scan's own. Finished slabs must then be checked against their rows.
    """

    readers: Mapping[str, RowReader] = {}
    fingerprint: str
    is_calibrated = True
    settled = given = frozenset[str]()
    recalled_digest: str | None = None
    _grid_diagnostics: Sequence[Diagnostic] = ()

    def __init__(self, full_scan: xr.Dataset, bin: int = 1) -> None:
        self.full_scan, self.bin, self._views = full_scan, bin, full_scan.sizes["view"]
        self.select({})

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [*stored_diagnostics(self.scan.attrs), *self._grid_diagnostics]

    @property
    def stacks(self) -> list[Frames]:
        """The projections that each reader reads."""
        return [reader.raw.frames for reader in self.readers.values()]

    @property
    def view_numbers(self) -> NDArray[np.intp]:
        """The files' own number for each view of `full_scan`. Calibration may leave some out."""
        return next((one.view_numbers for one in self.readers.values()), np.arange(self._views))

    @property
    def paths(self) -> list[str]:
        """Those that the workers read, and that no output may replace."""
        first_files = [file for reader in self.readers.values() for file in reader.raw.files[:1]]
        paths = [self.scan.attrs.get("input"), self.scan.encoding.get("source"), *first_files]
        return list(dict.fromkeys(filter(None, paths)))

    @property
    def reading_bytes(self) -> int:
        """What it takes to load a slab's rows, beside the rows themselves."""
        chunk = getattr(self.scan["sinogram"].data, "chunksize", (0,))
        copies = 3 * 4 * math.prod(chunk) * self.scan.attrs.get("bin", 1) ** 2
        return int(max([copies, *(reader.reading_bytes for reader in self.readers.values())]))

    def data_digest(self) -> str:
        """Changes with the scan's values, as far as that can be known without reading them."""
        if isinstance(values := self.scan["sinogram"].data, np.ndarray):
            return digest([checksum({"": view}) for view in values])
        return digest(values.name if self.readers else self.scan.attrs.get("input_digest"))

    def digests(self) -> dict[str, str]:
        """The attributes by which a store knows this input again."""
        first = next(iter(self.readers.values()), None)
        files = {"input_files": first.fingerprint} if first else {}
        return {"input_digest": self.recalled_digest or self.data_digest(), **files}

    def select(self, selection: Mapping[str, Any], **attrs: Any) -> None:
        """Keep what `isel(selection)` gives before the calibration."""
        self._selection, self._attrs = selection, attrs
        if "view" in selection and any(r.views_kept is not None for r in self.readers.values()):
            wanted = np.arange(self._views)[selection["view"]]
            selection = {**selection, "view": np.flatnonzero(np.isin(self.view_numbers, wanted))}
        self.scan = binned(normalised(self.full_scan.isel(selection)), self.bin).assign_attrs(attrs)

    def pick(self, views: slice, rows: slice, view_count: int | None = None) -> None:
        """Keep `view_count` of those views, evenly spread, and the slices of those rows.

        Where rays cross slices, the other rows that those slices project to come along.
        """
        geometry, attrs = geometry_of(scan := normalised(self.full_scan)), {}
        wanted = range(scan.sizes["row"])[rows]
        if len(wanted) < (geometry.row_count or 0) and wanted.step == 1:
            if not geometry.slices_follow_rows(grid := geometry.default_grid()):
                raise InputError(
                    "--rows picks slices, but in this scan no row stands for a slice. "
                    f"{geometry.in_words()}: make its volume smaller with --slices or --bin."
                )
            roomy = grid.resized(2 * grid.size, None)  # The object may reach past the detector.
            seen = geometry.block(roomy, wanted, closed=False).rows
            before = min(ceil_div(wanted.start - seen.start, self.bin), wanted.start // self.bin)
            rows = slice(wanted.start - before * self.bin, seen.stop + self.bin)
            attrs["slices"] = (scan["row"].values[[wanted[0], wanted[-1]]] + [-0.25, 0.25]).tolist()
        selection: dict[str, Any] = {"view": views, "row": rows}
        if view_count is not None:
            among = np.arange(geometry.views)[views]
            count = checks.count("--view-count", view_count, len(among))
            selection["view"] = among[even_views(geometry.angles_deg[among], count)[0]]
        self.select(selection, **attrs)

    def require_projections(self) -> None:
        """A scanner's header can be described without its images, but no more."""
        for frames in self.stacks:
            if isinstance(frames, AbsentFrames):
                raise frames.error

    def grid(
        self, size: int | None, pixel_size: float | None, held: Mapping[str, Any] | None
    ) -> Grid:
        """The user's grid, in the unit of length of the store that has the attributes `held`."""
        begun = copy.copy(self)
        if held and not self.is_calibrated:
            with collecting():  # Recalling will say it.
                begun._reopen_for(held)
        with recording() as self._grid_diagnostics:
            return chosen_grid(begun.scan, default_grid(begun.scan), size, pixel_size)

    def replace_reader(self, key: str, reader: RowReader) -> None:
        """Read through another reader. The scan keeps its names, and so its digest."""
        self.readers, self.scan = {**self.readers, key: reader}, with_reader(self.scan, key, reader)

    def rough_scan(self) -> xr.Dataset:
        """Without the removal of zingers and stripes, which is slow and hardly changes row sums."""
        scan = self.scan[["sinogram"]]
        for key, reader in self.readers.items():
            steps = replace(reader.steps, zingers=False, stripes=False)
            scan = with_reader(scan, key, replace(reader, steps=steps))
        return scan

    def recall(self, output: Output) -> None:
        """Take over what the run that began `output` found."""
        if output.held and not self.is_calibrated:
            self._take_over(output.held)

    def recalled(self, held: Mapping[str, Any]) -> Self:
        """A copy that has the findings of a store's attributes in place of its own."""
        (source := copy.copy(self))._take_over(held)
        return source

    def calibrate(self, runner: Runner) -> None:
        """Find what is not yet known."""
        if self.is_calibrated:
            return
        threads = min(worker.threads for worker in runner.workers())
        work = functools.partial(_estimate, self._uncalibrated_reader(), self.settled, threads)
        found = runner.call(Task("calibrate", 0, work))
        for diagnostic in found.diagnostics:
            diagnostic.report()
            if not diagnostic.is_warning:
                runner.emit(Note(str(diagnostic)))
        self._settle(found)

    def calibrated_scan(self) -> xr.Dataset:
        """The scan for a user, calibrated in this process."""
        self.calibrate(InlineRunner(threads=dask.system.cpu_count()))
        (scan := self.scan.copy()).encoding[SOURCE] = self
        return scan

    def _take_over(self, held: Mapping[str, Any]) -> None:
        self._reopen_for(held)
        self._settle(registry.from_attrs(held, self.settled | self.given))

    def _settle(self, calibration: Calibration) -> None:
        self._apply(calibration)
        self.is_calibrated = True

    def _derive(self, full_scan: xr.Dataset) -> None:
        self.full_scan = full_scan
        self.select(self._selection, **self._attrs)

    def _reopen_for(self, held: Mapping[str, Any]) -> None:
        """Go back to the uncalibrated scan that the store with those attributes was begun from."""

    def _uncalibrated_reader(self) -> RowReader:
        """What the findings are estimated from."""
        (reader,) = self.readers.values()
        return reader

    def _apply(self, calibration: Calibration) -> None:
        """Derive the scan under that calibration. A source that starts calibrated has no need."""
        raise NotImplementedError


def _estimate(reader: RowReader, settled: frozenset[str], threads: int, _: object) -> Calibration:
    return registry.estimate(reader, settled, threads)

"""From a path to a lazy scan."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.arithmetic import ceil_div
from distct.calibration import registry
from distct.calibration.axis import Axis
from distct.calibration.hardening import Hardening
from distct.calibration.plausibility import check_degrees
from distct.calibration.record import Calibration
from distct.calibration.sense import UNKNOWN, SenseConfirmed
from distct.diagnostics import Diagnostic, collecting, report, to_attrs
from distct.errors import InputError
from distct.geometry import CircularBeam, Grid
from distct.geometry.coverage import even_views
from distct.identity import digest
from distct.io.dataset_frames import raw_scan_of
from distct.io.formats import files
from distct.io.formats.raw import RawScan
from distct.io.formats.registry import read_raw
from distct.io.formats.scanner_header import AbsentFrames
from distct.io.paths import PathLike, at, locate
from distct.io.row_reader import RowReader, readers_in
from distct.io.store import access
from distct.io.store.diagnostics import stored_diagnostics
from distct.io.store.scan import binned, default_grid, geometry_of, normalised
from distct.io.store.shards import read_records
from distct.pipeline.inputs import OPENING, ScanInput
from distct.pipeline.output import Output
from distct.pipeline.overrides import (
    chosen_grid,
    file_with_pitch,
    recentred,
    store_with_pitch,
)
from distct.preprocess.steps import Steps
from distct.runtime.events import Note
from distct.runtime.runner import InlineRunner, Runner, Task

Center = float | Literal["auto"] | None

_PROBABLY_MIRRORED = (
    "This store goes on as an earlier release began it. That release had this maker's table turn "
    "the wrong way, and the data could not show it, so the result is probably a mirror image. To "
    "make it again, give --overwrite (overwrite=True)."
)


def open_scan(
    path: PathLike,
    *,
    center: Center = None,
    bin: int = 1,
    preprocess: Mapping[str, Any] | None = None,
    pitch: float | None = None,
) -> xr.Dataset:
    """Open a scan in any known format. Only a sample of it is read now.

    Args:
        path: A file, a scan.toml, a folder that holds one scan, or a scan store.
        center: The column of the file that the axis projects to, or "auto" to find it. By
            default the file's own, and "auto" where it gives none.
        bin: Join this many columns, and as many rows where there are enough.
        preprocess: Changes to the steps, such as {"stripes": False}.
        pitch: The width in mm of a column of the file, before any binning. It replaces the
            file's own, and the rows' height changes in proportion.
    """
    return opening_of(path, center=center, bin=bin, preprocess=preprocess, pitch=pitch).calibrated()


def opening_of(
    path: PathLike,
    *,
    center: Center = None,
    bin: int = 1,
    preprocess: Mapping[str, Any] | None = None,
    pitch: float | None = None,
) -> "Opening":
    """Read the header alone. The arguments are those of `open_scan`."""
    path, bin = locate(path), checks.count("bin", bin, checks.MAX_DETECTOR_SIDE)
    search = str(center).lower() == "auto"
    given = None if center is None or search else checks.finite("center", center)
    pitch = None if pitch is None else checks.positive("pitch", pitch)
    if access.header_of(path):
        if preprocess:
            raise InputError(f"{path} was preprocessed on import. Import it again to change that.")
        return StoreOpening(path, bin, given, pitch, search=search)
    read = functools.partial(_read, path, given, pitch, search=search)
    steps = Steps.chosen((raw := read()).values, raw.preprocess, preprocess or {})
    earlier = functools.partial(read, as_first_released=True)
    return FileOpening(path, bin, raw, steps, files.fingerprint(raw.files), earlier)


def _read(
    path: str, center: float | None, pitch: float | None, *, search: bool, **how: bool
) -> RawScan:
    """The files, with the user's own centre and pitch."""
    raw = read_raw(at(path), **how)
    check_degrees(raw.geometry.angles_deg, path)
    if center is not None:
        geometry = replace(raw.geometry.require_turntable(), center=center)
        raw = replace(raw, geometry=geometry, center_known=True)
    raw = raw if pitch is None else file_with_pitch(raw, pitch)
    return replace(raw, center_known=raw.center_known and not search)


class Opening(ScanInput, ABC):
    """A scan at a path, of which the header has been read, and the user's choices about it.

    Attributes:
        whole: The scan before any selection or binning, as far as it is known.
        fingerprint: Changes whenever the files do.
        settled: The keys of the findings that are not to be looked for.
    """

    whole: xr.Dataset
    fingerprint: str
    _given: frozenset[str] = frozenset()  # the keys of those that are looked for only as a check

    def __init__(self, whole: xr.Dataset, bin: int, settled: set[str]) -> None:
        self.whole, self.bin, self.settled = whole, bin, frozenset(settled)
        self.is_calibrated, self._views = False, whole.sizes["view"]
        self._of_grid: list[Diagnostic] = []
        self.select({})

    @abstractmethod
    def whole_with(self, calibration: Calibration) -> xr.Dataset:
        """The whole scan under that calibration."""

    @abstractmethod
    def _reader_of(self, scan: xr.Dataset) -> RowReader:
        """What the findings are estimated from. `scan` may read from a staged copy."""

    @property
    def _views_kept(self) -> NDArray[np.intp] | None:
        """The files' numbers for the views of `whole`, if the calibration has left some out."""
        return next((reader.views_kept for reader in readers_in(self.whole).values()), None)

    def select(self, selection: Mapping[str, Any], **attrs: Any) -> None:
        """Keep the part that `isel(selection)` gives before the calibration."""
        self._selection, self._attrs = selection, attrs
        if "view" in selection and self._views_kept is not None:
            wanted = np.arange(self._views)[selection["view"]]
            selection = {**selection, "view": np.flatnonzero(np.isin(self._views_kept, wanted))}
        self.scan = binned(normalised(self.whole.isel(selection)), self.bin).assign_attrs(attrs)

    def pick(self, views: slice, rows: slice, view_count: int | None = None) -> None:
        """Keep `view_count` of those views, evenly spread, and the slices of those rows.

        Where rays cross slices, the other rows that those slices project to come along.
        """
        geometry, attrs = geometry_of(scan := normalised(self.whole)), {}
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
        for reader in readers_in(self.whole).values():
            if isinstance(reader.raw.frames, AbsentFrames):
                raise reader.raw.frames.error

    def grid(self, size: int | None, pixel_size: float | None, slices: int | None = None) -> Grid:
        with collecting() as self._of_grid:
            grid = chosen_grid(self.scan, default_grid(self.scan), size, pixel_size)
        for diagnostic in self._of_grid:
            diagnostic.report()
        return grid if slices is None else replace(grid, slices=slices)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [*super().diagnostics, *self._of_grid]

    def keep_unit_of(self, output: PathLike) -> None:
        """Go back to pixels if a release began `output` in them, so that `grid` is in them too."""
        was_missed = any(one.raw.pitch_was_missed for one in readers_in(self.whole).values())
        if was_missed and (access.header_of(locate(output)) or {}).get("length_unit") == "pixel":
            self.whole = self.whole_with(Calibration(is_in_pixels=True))
            self.select(self._selection, **self._attrs)

    def calibration_in(self, held: Mapping[str, Any]) -> Calibration:
        """What a store's attributes say was found, apart from what is now settled otherwise."""
        return registry.from_attrs(held, self.settled | self._given)

    def recall(self, output: Output) -> None:
        if output.held and not self.is_calibrated:
            self._settle(self.calibration_in(output.held))

    def calibrate(self, scan: xr.Dataset, runner: Runner) -> None:
        threads = min(worker.threads for worker in runner.workers())
        work = functools.partial(_estimate, self._reader_of(scan), self.settled, threads)
        found = runner.call(Task("calibrate", 0, work))
        for diagnostic in found.diagnostics:
            diagnostic.report()
            if not diagnostic.is_warning:
                runner.emit(Note(str(diagnostic)))
        self._settle(found)

    def calibrated(self) -> xr.Dataset:
        """The scan, calibrated in this thread."""
        if not self.is_calibrated:
            self.calibrate(self.scan, InlineRunner())
        (scan := self.scan.copy()).encoding[OPENING] = self
        return scan

    def _settle(self, calibration: Calibration) -> None:
        self.whole, self.is_calibrated = self.whole_with(calibration), True
        self.select(self._selection, **self._attrs)


def _estimate(reader: RowReader, settled: frozenset[str], threads: int, _: object) -> Calibration:
    return registry.estimate(reader, settled, threads)


class FileOpening(Opening):
    """Somebody else's files, which are preprocessed as they are read.

    `read_as_first_released` gives them as the first release did, for a store that it began.
    """

    def __init__(
        self,
        path: str,
        bin: int,
        raw: RawScan,
        steps: Steps,
        fingerprint: str,
        read_as_first_released: Callable[[], RawScan] | None = None,
    ) -> None:
        self.path, self.fingerprint, self._read_earlier = path, fingerprint, read_as_first_released
        settled = {Hardening.key: steps.beam_hardening != "auto"}
        settled |= dict.fromkeys(registry.switched_off(steps), True)
        if not settled[Hardening.key]:  # What is fitted is a finding, and no step.
            steps = replace(steps, beam_hardening=None)
        self.reader = RowReader(raw, steps, self.fingerprint)
        self._given = frozenset([Axis.key] * raw.center_known)
        whole = self.reader.scan().assign_attrs(to_attrs(raw.diagnostics), input=path)
        super().__init__(whole, bin, {key for key in settled if settled[key]})

    def whole_with(self, calibration: Calibration) -> xr.Dataset:
        reader = self.reader
        if calibration.is_first_release and self._read_earlier:
            raw = self._read_earlier()
            reader = RowReader(raw, reader.steps, files.fingerprint(raw.files))
        if calibration[SenseConfirmed] is None and reader.raw.former_signs:
            reader = reader.with_geometry(**reader.raw.former_signs)
            if any(one.message == UNKNOWN for one in calibration.diagnostics):
                report("mirrored", "untrusted", _PROBABLY_MIRRORED)
        if calibration.is_in_pixels and reader.raw.pitch_was_missed:
            raw = replace(file_with_pitch(reader.raw, 1.0), pitch_known=False)
            reader = RowReader(raw, reader.steps, reader.fingerprint)
        scan = registry.applied(reader, calibration).scan()
        return scan.assign_attrs(registry.to_attrs(calibration), input=self.path)

    def _reader_of(self, scan: xr.Dataset) -> RowReader:
        (reader,) = readers_in(scan).values()
        return reader


class StoreOpening(Opening):
    """A scan store. It was calibrated on import, so only its centre is searched for, on request."""

    def __init__(
        self, path: str, bin: int, center: float | None, pitch: float | None, *, search: bool
    ) -> None:
        whole = access.open_store(path, "scan")
        access.require_complete(path)
        whole = whole if center is None else recentred(whole, center)
        whole = whole if pitch is None else store_with_pitch(whole, pitch)
        self.fingerprint = digest(read_records(path).tolist())
        whole.attrs |= {"input": path, "input_digest": self.fingerprint}
        # The store's values and geometry hold all other findings already.
        if (confirmed := whole.attrs.pop("findings", {}).get(SenseConfirmed.key)) is not None:
            whole.attrs["findings"] = {SenseConfirmed.key: confirmed}
        self._stored = normalised(whole)
        super().__init__(whole, bin, {one.key for one in registry.FINDINGS} - {Axis.key})
        self.is_calibrated = not search

    @property
    def _uncentred(self) -> CircularBeam:
        return replace(geometry_of(self._stored).require_turntable(), center=None)

    def whole_with(self, calibration: Calibration) -> xr.Dataset:
        """The centre is found among the store's own columns, and kept among the detector's."""
        found = replace(self._uncentred, center=calibration[Axis]).axis_column
        columns = self._stored["column"].values
        center = float(np.interp(found, np.arange(len(columns)), columns))
        attrs = registry.to_attrs(calibration)
        attrs["findings"] |= self._stored.attrs.get("findings", {})
        # What was said on import still holds.
        attrs |= to_attrs([*stored_diagnostics(self._stored.attrs), *calibration.diagnostics])
        return recentred(self._stored, center).assign_attrs(attrs)

    def _reader_of(self, scan: xr.Dataset) -> RowReader:
        raw = raw_scan_of(self._stored, self._uncentred)
        return RowReader(raw, Steps.chosen(raw.values), self.fingerprint)

"""From a path to a lazy scan."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from distct import checks
from distct.calibration import registry
from distct.calibration.geometry.angles import check_degrees
from distct.calibration.geometry.axis import Axis
from distct.calibration.geometry.direction import DirectionConfirmed
from distct.calibration.physics.blur import Blur
from distct.calibration.physics.hardening import Hardening, TubeSpectrum
from distct.calibration.physics.inserts import MainMaterial
from distct.calibration.record import Calibration
from distct.compat.diagnostics import stored_diagnostics
from distct.compat.formats import raw_scan_as_begun
from distct.diagnostics import to_attrs
from distct.errors import InputError
from distct.geometry import CircularBeam
from distct.identity import digest
from distct.io.dataset_frames import raw_scan_of
from distct.io.formats import files
from distct.io.formats.raw import RawScan
from distct.io.formats.registry import read_raw
from distct.io.paths import PathLike, absolute_location, as_path
from distct.io.row_reader import RowReader
from distct.io.store import access
from distct.io.store.scan import geometry_of, normalised
from distct.io.store.shards import read_records
from distct.pipeline.overrides import file_with_overrides, recentred, store_with_pitch
from distct.pipeline.source import ScanSource
from distct.preprocess.steps import Steps
from distct.simulate.physics import Physics

Center = float | Literal["auto"] | None

FITTED_PHYSICS = dict.fromkeys(("blur", "glare", "scatter", "beam_hardening"), "auto")
_KEPT = ("input", "length_unit", "grid", "simulation")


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
    source = open_source(path, center=center, bin=bin, preprocess=preprocess, pitch=pitch)
    return source.calibrated_scan()


def open_source(
    path: PathLike,
    *,
    center: Center = None,
    bin: int = 1,
    preprocess: Mapping[str, Any] | None = None,
    pitch: float | None = None,
) -> ScanSource:
    """Read the header alone. The arguments are those of `open_scan`."""
    path, bin = absolute_location(path), checks.count("bin", bin, checks.MAX_DETECTOR_SIDE)
    search = str(center).lower() == "auto"
    given = None if center is None or search else checks.finite("center", center)
    pitch = None if pitch is None else checks.positive("pitch", pitch)
    overridden = functools.partial(file_with_overrides, center=given, pitch=pitch, search=search)
    if header := access.header_of(path):
        if _has_raw_physics(header):
            stored = StoreSource(path, 1, None, pitch, search=False)
            centred = functools.partial(overridden, pitch=None)
            return LineIntegralSource(
                stored.scan, stored.fingerprint, preprocess or {}, bin, centred
            )
        if preprocess:
            raise InputError(f"{path} was preprocessed on import. Import it again to change that.")
        return StoreSource(path, bin, given, pitch, search=search)
    raw = read_raw(as_path(path))
    check_degrees(raw.geometry.angles_deg, path)
    steps = Steps.chosen(raw.values, raw.preprocess, preprocess or {})
    return FileSource(path, bin, raw, steps, files.fingerprint(raw.files), overridden)


def _has_raw_physics(attrs: Mapping[str, Any]) -> bool:
    """Whether the scan was simulated with a real scanner's effects, and is not yet calibrated."""
    return "findings" not in attrs and not Physics.of(attrs.get("simulation", {})).is_ideal


class FileSource(ScanSource):
    """Somebody else's files, which are preprocessed as they are read.

    `overridden` puts the user's own centre and pitch in place of those in `raw`.
    """

    is_calibrated = False

    def __init__(
        self,
        path: str,
        bin: int,
        raw: RawScan,
        steps: Steps,
        fingerprint: str,
        overridden: Callable[[RawScan], RawScan] = replace,
    ) -> None:
        self.path, self.fingerprint = path, fingerprint
        self.settled = frozenset(registry.switched_off(steps))
        if steps.beam_hardening == "auto":  # What is fitted is a finding, and no step.
            steps = replace(steps, beam_hardening=None)
        else:
            self.settled |= {Hardening.key, TubeSpectrum.key, MainMaterial.key}
        self._raw, self._steps, self._overridden = raw, steps, overridden
        reader = RowReader(overridden(raw), steps, fingerprint)
        self.given = frozenset([Axis.key] * reader.raw.center_known)
        super().__init__(self._read_through(reader, to_attrs(raw.diagnostics)), bin)

    def _read_through(self, reader: RowReader, attrs: Mapping[str, Any]) -> xr.Dataset:
        self.readers = {reader.key: reader}
        return reader.scan().assign_attrs(attrs, input=self.path)

    def _reopen_for(self, held: Mapping[str, Any]) -> None:
        raw, fingerprint = raw_scan_as_begun(self._raw, held), self.fingerprint
        if raw.files != self._raw.files:
            fingerprint = files.fingerprint(raw.files)
        reader = RowReader(self._overridden(raw), self._steps, fingerprint)
        self._derive(self._read_through(reader, to_attrs(raw.diagnostics)))

    def _apply(self, calibration: Calibration) -> None:
        reader = registry.applied(self._uncalibrated_reader(), calibration)
        self._derive(self._read_through(reader, registry.to_attrs(calibration)))


class LineIntegralSource(FileSource):
    """A `normalised` scan that is to be calibrated as a file of line integrals is."""

    def __init__(
        self,
        scan: xr.Dataset,
        fingerprint: str,
        preprocess: Mapping[str, Any],
        bin: int = 1,
        overridden: Callable[[RawScan], RawScan] = replace,
    ) -> None:
        geometry, rows = geometry_of(scan), scan["row"].values
        raw = raw_scan_of(scan, geometry)
        raw = replace(raw, center_known=scan.attrs["geometry"].get("center") is not None)
        self._kept = {name: scan.attrs[name] for name in _KEPT if name in scan.attrs}
        self._coords = {}
        if not geometry.crosses_slices:  # The slices stay where they were.
            step = abs(rows[-1] - rows[0]) / (len(rows) - 1) if len(rows) > 1 else 1
            row_pitch = scan.attrs["slice_spacing"] * step * geometry.magnification
            raw, self._coords = replace(raw, row_pitch=row_pitch), {"row": rows}
            self._kept |= {name: scan.attrs[name] for name in ("slice_spacing", "center_row")}
        fitted = FITTED_PHYSICS if _has_raw_physics(scan.attrs) else {}
        steps = Steps.chosen(raw.values, fitted, preprocess)
        super().__init__(raw.frames.path, bin, raw, steps, fingerprint, overridden)

    def _read_through(self, reader: RowReader, attrs: Mapping[str, Any]) -> xr.Dataset:
        scan = super()._read_through(reader, attrs)
        del scan.attrs["input"]
        return scan.assign_coords(self._coords).assign_attrs(self._kept)


class StoreSource(ScanSource):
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
        found, needed = whole.attrs.pop("findings", {}), (DirectionConfirmed, Blur, MainMaterial)
        kept = {
            one.key: found[one.key]
            for one in needed
            if found.get(one.key, one.default) != one.default
        }
        if Blur.key in kept:
            kept |= {one.key: found[one.key] for one in (Hardening, TubeSpectrum)}
        whole.attrs |= {"findings": kept} if kept else {}
        self._stored = normalised(whole)
        self.settled = frozenset(one.key for one in registry.FINDINGS) - {Axis.key}
        self.is_calibrated = not search
        super().__init__(whole, bin)

    @property
    def _uncentred(self) -> CircularBeam:
        return replace(geometry_of(self._stored).require_turntable(), center=None)

    def _apply(self, calibration: Calibration) -> None:
        """The centre is found among the store's own columns, and kept among the detector's."""
        found = replace(self._uncentred, center=calibration[Axis]).axis_column
        columns = self._stored["column"].values
        center = float(np.interp(found, np.arange(len(columns)), columns))
        attrs = registry.to_attrs(calibration)
        attrs["findings"] |= self._stored.attrs.get("findings", {})
        # What was said on import still holds.
        attrs |= to_attrs([*stored_diagnostics(self._stored.attrs), *calibration.diagnostics])
        self._derive(recentred(self._stored, center).assign_attrs(attrs))

    def _uncalibrated_reader(self) -> RowReader:
        raw = raw_scan_of(self._stored, self._uncentred)
        return RowReader(raw, Steps.chosen(raw.values), self.fingerprint)

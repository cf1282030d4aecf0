"""From a path to a lazy scan."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from distct import checks
from distct.cluster.runner import Runner, Task
from distct.errors import InputError, warn
from distct.formats import files
from distct.formats.raw import RawScan
from distct.formats.registry import read_raw
from distct.geometry import Beam, CircularBeam, ConeBeam, Grid
from distct.geometry.coverage import even_views
from distct.jobs import staging
from distct.jobs.progress import Progress
from distct.jobs.source import Source
from distct.jobs.survey import Findings, find_geometry, survey, telling_rows
from distct.paths import PathLike, at, locate
from distct.preprocess.plausibility import check_degrees
from distct.preprocess.steps import Steps
from distct.store import access
from distct.store.scan import acquisition_of, binned, normalised
from distct.store.slabs import read_records

Center = float | Literal["auto"] | None


def open_scan(
    path: PathLike,
    *,
    center: Center = None,
    bin: int = 1,
    preprocess: Mapping[str, Any] | None = None,
    pitch: float | None = None,
) -> xr.Dataset:
    """Open a scan in any known format. Only a few rows are read now.

    Args:
        path: A file, a scan.toml, a folder that holds one scan, or a scan store.
        center: The column of the file that the axis projects to, or "auto" to find it. By
            default the file's own, and "auto" where it gives none.
        bin: Join this many columns, and as many rows where there are enough.
        preprocess: Changes to the steps, such as {"stripes": False}.
        pitch: The width in mm of a column of the file, before any binning. It replaces the
            file's own, and the rows' height changes in proportion.
    """
    return Opening(path, center=center, bin=bin, preprocess=preprocess, pitch=pitch).scan()


class Opening:
    """A scan whose header has been read, and the user's choices about it."""

    def __init__(
        self,
        path: PathLike,
        *,
        center: Center = None,
        bin: int = 1,
        preprocess: Mapping[str, Any] | None = None,
        pitch: float | None = None,
    ) -> None:
        self.path, self.bin = locate(path), checks.count("bin", bin, checks.MAX_DETECTOR_SIDE)
        self.findings: Findings | None = None
        self._slices: list[float] | None = None
        self.selection: dict[str, Any] = {}
        self.source: Source | None = None
        self._search = str(center).lower() == "auto"
        given = None if center is None or self._search else checks.finite("center", center)
        pitch = None if pitch is None else checks.positive("pitch", pitch)
        if access.header_of(self.path):
            if preprocess:
                raise InputError(
                    f"{self.path} was preprocessed on import. Import it again to change that."
                )
            self.unsurveyed = access.open_store(self.path, "scan")
            access.require_complete(self.path)
            if given is not None:
                self.unsurveyed = _recentred(self.unsurveyed, given)
            if pitch is not None:
                self.unsurveyed = _store_with_pitch(self.unsurveyed, pitch)
            self.fingerprint = checks.digest(read_records(self.path).tolist())
            self.unsurveyed.attrs |= {"input": self.path, "input_digest": self.fingerprint}
            self.unsurveyed.attrs.pop("findings", None)
            return
        raw = read_raw(at(self.path))
        check_degrees(raw.geometry.angles_deg, self.path)
        if given is not None:
            raw = replace(
                raw, geometry=replace(_circular(raw.geometry), center=given), center_known=True
            )
        if pitch is not None:
            raw = _file_with_pitch(raw, pitch)
        raw = replace(raw, center_known=raw.center_known and not self._search)
        self.fingerprint = files.fingerprint(raw.files)
        steps = Steps.chosen(raw.values, raw.preprocess, preprocess or {})
        self.source = Source(raw, steps, self.fingerprint)
        self.unsurveyed = self.source.scan().assign_attrs(input=self.path)

    def pick(self, views: slice, rows: slice, view_count: int | None = None) -> None:
        """`view_count` picks evenly among `views`.

        In a cone, `rows` picks slices, so the rows that those project to come along.
        """
        geometry = acquisition_of(scan := normalised(self.unsurveyed)).geometry
        wanted = range(scan.sizes["row"])[rows]
        if isinstance(geometry, ConeBeam) and wanted.step == 1 and len(wanted) < geometry.rows:
            grid = geometry.default_grid()
            roomy = grid.resized(2 * grid.size, None)  # The object may reach past the detector.
            seen = geometry.block(roomy, wanted, closed=False).rows
            before = min(-(-(wanted.start - seen.start) // self.bin), wanted.start // self.bin)
            rows = slice(wanted.start - before * self.bin, seen.stop + self.bin)
            self._slices = (scan["row"].values[[wanted[0], wanted[-1]]] + [-0.25, 0.25]).tolist()
        self.selection = {"view": views, "row": rows}
        if view_count is not None:
            among = np.arange(geometry.views)[views]
            count = checks.count("--view-count", view_count, len(among))
            self.selection["view"] = among[even_views(geometry.angles_deg[among], count)[0]]

    def recall(self, held: Mapping[str, Any] | None) -> None:
        """Take over what an earlier run found in the data, from its store's attributes."""
        if held is None or (self.source is None and not self._search):
            return
        raw = self.source and self.source.raw
        geometry = raw.geometry if raw else acquisition_of(normalised(self.unsurveyed)).geometry
        found = held.get("findings", {})
        if not (raw and raw.center_known) and isinstance(geometry, CircularBeam):
            geometry = replace(geometry, center=found.get("center"))
        if found.get("reversed"):
            geometry = replace(_circular(geometry), angles_deg=-geometry.angles_deg)
        self.findings = Findings(
            geometry, held.get("notes", []), roll_deg=found.get("roll_deg", 0.0)
        )

    def draft(self) -> xr.Dataset:
        """The scan as far as it is known with no pixel read: enough to check a job by."""
        return self._selected(self.unsurveyed) if self.findings is None else self.scan()

    def scan(self) -> xr.Dataset:
        if self.source is not None:
            return self._settled(self.source, self.findings or survey(self.source))
        if not self._search:
            return self.draft()
        stored = normalised(self.unsurveyed)
        given = _circular(acquisition_of(stored).geometry)
        found = self.findings
        if found is None:
            sample = stored["sinogram"][:, telling_rows(given, stored.sizes["row"])].values
            start = Findings(replace(given, center=None))
            found = find_geometry(sample, start, center=True, sense=False)
        columns = stored["column"].values
        center = np.interp(_circular(found.geometry).axis_column, np.arange(len(columns)), columns)
        recentred = _recentred(stored, float(center))
        return self._selected(_with_findings(recentred, given, found, searched=True))

    @contextlib.contextmanager
    def on(self, runner: Runner, scratch: str, progress: Progress) -> Iterator[xr.Dataset]:
        """`scan`, with the reading done by the workers, and through `scratch` where that pays."""
        if self.source is None or self.findings is not None:
            yield self.scan()
            return
        picked = self.unsurveyed["row"][self.selection.get("row", slice(None))]
        rows = range(int(picked.min()), int(picked.max()) + 1)
        with staging.staged(self.source, rows, scratch, runner, progress) as source:
            findings = runner.call(Task("survey_scan", 0, functools.partial(survey, source)))
            for note in findings.notes:
                progress.say(note)
            yield self._settled(source, findings)

    def _settled(self, source: Source, findings: Findings) -> xr.Dataset:
        raw = source.raw
        settled = replace(raw, geometry=findings.geometry)
        scan = replace(source, raw=settled, roll_deg=findings.roll_deg).scan()
        scan = _with_findings(scan, raw.geometry, findings, searched=not raw.center_known)
        return self._selected(scan.assign_attrs(input=self.path))

    def _selected(self, scan: xr.Dataset) -> xr.Dataset:
        scan = binned(normalised(scan.isel(self.selection)), self.bin)
        return scan if self._slices is None else scan.assign_attrs(slices=self._slices)


def chosen_grid(scan: xr.Dataset, own: Grid, size: int | None, pixel_size: float | None) -> Grid:
    """`own` resized. Where a scan has no pixel size, one below a column's was meant in mm."""
    pixel = own.pixel_size if pixel_size is None else checks.positive("pixel_size", pixel_size)
    if scan.attrs["length_unit"] != "mm" and pixel < min(own.pixel_size, 1):
        doubt = (
            f"The scan states no pixel size, so a pixel size of {pixel:g} counts detector columns, "
            "not mm. Give a column's width with --pitch MM (pitch, in a study's input)."
        )
        if size is None and own.width / pixel > checks.MAX_GRID_SIZE:
            raise InputError(doubt)
        warn(doubt)
    return own.resized(size, pixel_size)


def _file_with_pitch(raw: RawScan, pitch: float) -> RawScan:
    geometry = raw.geometry.with_pitch(pitch)
    row_pitch = raw.row_pitch and raw.row_pitch * geometry.ray_spacing / raw.geometry.ray_spacing
    return replace(raw, geometry=geometry, row_pitch=row_pitch, pitch_known=True)


def _store_with_pitch(scan: xr.Dataset, pitch: float) -> xr.Dataset:
    """A store describes the detector that it was imported from, whatever its binning."""
    geometry, attrs = dict(scan.attrs["geometry"]), dict(scan.attrs)
    if "pitch" in geometry:
        scale, geometry["pitch"] = pitch / geometry["pitch"], pitch
    else:
        steps = {name: scan[name].values for name in ("column_steps_x", "column_steps_y")}
        scale = pitch / float(np.median(np.hypot(*steps.values())))
        scan = scan.assign_coords({name: ("view", scale * step) for name, step in steps.items()})
    if geometry.get("row_pitch"):
        geometry["row_pitch"] *= scale
    if "grid" in attrs:
        attrs["grid"] = {**attrs["grid"], "pixel_size": scale * attrs["grid"]["pixel_size"]}
    spacing = scale * attrs["slice_spacing"]
    return scan.assign_attrs(attrs, geometry=geometry, slice_spacing=spacing, length_unit="mm")


def _with_findings(
    scan: xr.Dataset, given: Beam, findings: Findings, *, searched: bool
) -> xr.Dataset:
    for message in findings.warnings:
        warn(message)
    found = {
        "center": getattr(findings.geometry, "center", None) if searched else None,
        "reversed": not np.array_equal(findings.geometry.angles_deg, given.angles_deg),
        "roll_deg": findings.roll_deg,
    }
    return scan.assign_attrs(notes=findings.notes + findings.warnings, findings=found)


def _circular(geometry: Beam) -> CircularBeam:
    if not isinstance(geometry, CircularBeam):
        raise InputError("A VectorBeam has no centre to set. Move its detector_centers instead.")
    return geometry


def _recentred(scan: xr.Dataset, center: float) -> xr.Dataset:
    _circular(acquisition_of(normalised(scan)).geometry)
    return scan.assign_attrs(geometry={**scan.attrs["geometry"], "center": center})

"""All that is done with one scan: its volume, and its inspection."""

import math
import threading
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import xarray as xr

from distct.batch.admission import AdmissionQueue, Demand
from distct.batch.folder import BatchFolder
from distct.batch.parts import Criteria, LargestFlaw, Part, PartResult, Signatures
from distct.batch.signatures import files_signature, scan_signature, volume_signature
from distct.batch.watching import require_last_view_written, row_checksums
from distct.diagnostics import Diagnostic, collecting, distinct
from distct.errors import InputError
from distct.identity import READ_OPTIONS, VOLUME_OPTIONS, digest
from distct.inspection.flaws import SEARCH_CODES
from distct.inspection.parts import Acceptance, Inspection
from distct.inspection.record import InspectionRecord
from distct.inspection.verdict import diagnostics_of
from distct.io.store import access
from distct.io.store.findings import INSPECTION, kept_finding
from distct.io.store.flaws import keep_flaws, kept_flaws
from distct.io.store.shards import finished_slabs
from distct.io.volumes.opening import open_volume
from distct.pipeline.options import VolumeOptions
from distct.pipeline.prior import prior_path
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.pipeline.source import ScanSource
from distct.runtime.memory import room_for_work
from distct.runtime.runner import Runner

# A scan is large if its plan takes this long, or if its readings take so many bytes.
_LARGE_SECONDS, _LARGE_BYTES = 10.0, 2**28
# Reading and calibrating hold a few copies of a sample, which has a bounded size.
_READING_COPIES, _MOST_READING_BYTES = 8, 2**30
_MOST_EXCESS = 1e9  # A limit of 0 is exceeded infinitely, which JSON has no number for.
_RELEASED_CONTRAST = 0.5  # Earlier releases listed flaws by this, unless they were given another.


class ScanChangedError(InputError):
    """A scan's files changed while its volume was being made."""


@dataclass
class Inspector:
    """What is the same for all the scans of a batch. Its methods may run in many threads.

    Attributes:
        alone: The names of the scans that must have the workers to themselves.
    """

    options: VolumeOptions
    folder: BatchFolder
    overwrite: bool
    acceptance: Acceptance = field(default_factory=Acceptance)
    criteria: Criteria = field(default_factory=Criteria)
    admission: AdmissionQueue = field(default_factory=AdmissionQueue)
    stop: threading.Event = field(default_factory=threading.Event)
    alone: set[str] = field(default_factory=set)
    _torn: set[str] = field(default_factory=set)  # names of volumes made here of changing files
    _last_opened: dict[str, str] = field(default_factory=dict)  # by name: `_opening_outcome`

    @property
    def _settings(self) -> str:
        nested = {"method": None, "reading": READ_OPTIONS.text(self.options.reading)}
        return digest(self.options.method.to_dict(), VOLUME_OPTIONS.stored(self.options) | nested)

    def is_finished(self, part: Part, signature: str) -> bool:
        """Whether the part's result stands. `signature` is the scan's. No scan is opened."""
        if part.result is None or not self._has_volume(part, signature):
            return False
        # An earlier release's search missed cracks, so its result stands only while none is judged.
        is_released = not (part.result.inspection or self.criteria or self.acceptance.contrast)
        if is_released or part.result.inspection != self.acceptance.digest:
            return is_released
        # Its report is made from the store's record, which another command may have replaced.
        record = kept_finding(str(self.folder.volume(part)), INSPECTION) or {}
        return not self.criteria or record.get("acceptance") == self.acceptance.digest

    def _has_volume(self, part: Part, signature: str) -> bool:
        """Whether the volume that the part's result came from stands."""
        prior = self.options.method.split_off_prior()[1]
        if self.overwrite or part.result is None or (prior and not prior_path(prior)):
            return False
        is_same_request = part.result.signatures.request == self._settings
        return is_same_request and self.is_unchanged(part, signature)

    def is_unchanged(self, part: Part, signature: str | None) -> bool:
        """Whether the volume, and the scan if `signature` is given, are as in the result."""
        if part.result is None:
            return False
        held = part.result.signatures
        is_same_scan = signature is None or (held.scan, held.of_files) == (
            signature,
            files_signature(held.files),
        )
        return is_same_scan and held.volume == volume_signature(self.folder.volume(part))

    def job(self, part: Part, source: ScanSource) -> VolumeJob:
        """A store that was begun but holds nothing of use does not stand in the way."""
        path = str(self.folder.volume(part))
        is_empty = bool(access.header_of(path)) and not (
            access.is_laid_out(path) and finished_slabs(path).any()
        )
        afresh = self.overwrite or part.name in self._torn or self._has_grown(part, source)
        try:
            return self.options.job(source, path, overwrite=afresh)
        except InputError:
            if not is_empty:
                raise
        return self.options.job(self.options.reading.open(part.location.path), path, overwrite=True)

    def _has_grown(self, part: Part, source: ScanSource) -> bool:
        """Whether a watch took it too early: its files have changed, but hold all that they did."""
        taken = self.folder.noted(part.name, "taken")
        if not (taken and taken["rows"] and taken["request"] == self._settings):
            return False
        is_put_off = taken["replaces"] == volume_signature(self.folder.volume(part))  # by a stop
        has_changed = is_put_off or taken["files"] != _input_digest(part, source)
        return has_changed and row_checksums(source).issuperset(taken["rows"])

    def _as_taken(self, part: Part, source: ScanSource) -> dict[str, object]:
        return {
            "request": self._settings,
            "files": _input_digest(part, source),
            "rows": sorted(row_checksums(source)),
            "replaces": volume_signature(self.folder.volume(part)),
        }

    def opens_differently(self, part: Part) -> bool:
        """Whether opening it goes otherwise than when a watch took it.

        A signature misses a file that is filled in under its old date, or that a scan links to.
        """
        return self._last_opened.get(part.name) != self._opening_outcome(part)

    def _opening_outcome(self, part: Part) -> str:
        """The fingerprint of its files, or the error that opening them gives."""
        try:
            with collecting():
                require_last_view_written(source := self.options.reading.open(part.location.path))
        except Exception as error:  # One bad scan must not stop the watch.
            return str(error)
        return source.fingerprint

    def carry_out(self, part: Part, place: int, runner: Runner, *, is_watched: bool) -> None:
        """Give the part its result, and record it. `place` is its number in the queue."""
        try:
            if is_watched:
                self._last_opened[part.name] = self._opening_outcome(part)
            self.folder.keep(part)
            if (held := part.result) and self._has_volume(part, str(part.seen)):
                said = [one for one in held.diagnostics if one.code not in SEARCH_CODES]
                volume = open_volume(self.folder.volume(part))
                self._inspect(part, held.signatures, volume, said, runner)
                return
            with collecting() as said:
                source = self.options.reading.open(part.location.path)
                if is_watched:
                    require_last_view_written(source)
                files = self._other_files(part, source)
                signatures = Signatures(
                    self._settings, str(part.seen), files, files_signature(files), ""
                )
                job = self.job(part, source)
                taken = self._as_taken(part, source) if is_watched else None
                self._require_still(part, signatures)
                if not job.output.is_begun:
                    self.folder.note(part.name, "taken", taken)
                try:
                    volume = self._volume(part, job, place, runner)
                finally:
                    self._require_still(part, signatures, is_torn=not job.output.is_begun)
                self._torn.discard(part.name)
            self._inspect(part, signatures, volume, [*job.diagnostics, *said], runner)
        finally:
            self.admission.release(place)

    def _other_files(self, part: Part, source: ScanSource) -> list[str]:
        """Those that the volume depends on, outside the scan's own file or folder."""
        read = [file for reader in source.readers.values() for file in reader.raw.files]
        read += prior_path(self.options.method.split_off_prior()[1])
        return [file for file in read if not Path(file).is_relative_to(part.location.path)]

    def _require_still(self, part: Part, signatures: Signatures, *, is_torn: bool = False) -> None:
        now = (
            scan_signature(part.location, self.folder.outputs()),
            files_signature(signatures.files),
        )
        if now != (signatures.scan, signatures.of_files):
            if is_torn:
                self._torn.add(part.name)
            raise ScanChangedError(
                f"{part.location.path} changed while it was read. Once it is complete, run it "
                "again with --overwrite."
            )

    def _volume(self, part: Part, job: VolumeJob, place: int, runner: Runner) -> xr.Dataset:
        def await_admission(*, computes: bool = True) -> None:
            plan = job.work_plan(workers := runner.workers())
            readings = job.scan["sinogram"].nbytes * job.scan.attrs.get("bin", 1) ** 2
            reading = min(_READING_COPIES * readings, _MOST_READING_BYTES)
            is_large = plan.seconds > _LARGE_SECONDS or readings > _LARGE_BYTES
            memory = plan.peak_bytes if computes else reading
            demand = Demand(math.inf if part.name in self.alone else memory, computes, is_large)
            part.doing = "Waiting for its turn"
            room = room_for_work(min(worker.memory for worker in workers))
            self.admission.admit(place, demand, room)
            part.doing = "Solving" if computes else "Reading"

        await_admission(computes=False)
        return run(job, runner, await_admission)

    def _inspect(
        self,
        part: Part,
        signatures: Signatures,
        volume: xr.Dataset,
        said: list[Diagnostic],
        runner: Runner,
    ) -> None:
        """Give the part its result. `said` is what is known of the volume beside its attributes."""
        part.doing, store = "Finding flaws", self.folder.volume(part)
        inspection = self.acceptance.job(volume).run(runner)
        if _replaces(flaws := inspection.flaws, kept_flaws(str(store))):
            keep_flaws(str(store), flaws)
        result = _result(
            replace(signatures, volume=volume_signature(store)), volume, inspection, said
        )
        part.result = replace(result, inspection=self.acceptance.digest)
        record = InspectionRecord.of(inspection, self.acceptance)
        record = replace(record, diagnostics=distinct([*record.diagnostics, *result.diagnostics]))
        (record if self.acceptance else record.under(result.limit(self.criteria))).keep(str(store))
        part.cause = ""
        self.folder.keep(part)


def _replaces(flaws: xr.Dataset, kept: xr.Dataset | None) -> bool:
    """A list that the user made with thresholds of their own stays, and so does a like one."""
    if kept is None:
        return True
    if "threshold" not in kept.attrs:  # An earlier release kept it.
        is_due = kept.attrs["contrast"] == _RELEASED_CONTRAST and kept.sizes != flaws.sizes
    else:
        is_due = (
            kept.attrs["threshold"] == "noise" or kept.attrs["contrast"] == flaws.attrs["contrast"]
        )
    return is_due and not kept.attrs["min_diameter"]


def _input_digest(part: Part, source: ScanSource) -> str:
    return digest(source.fingerprint, files_signature([part.location.key]))


def _result(
    signatures: Signatures, volume: xr.Dataset, inspection: Inspection, said: list[Diagnostic]
) -> PartResult:
    flaws = inspection.flaws
    largest, count = None, flaws.sizes["flaw"]
    if count:
        first = flaws.isel(flaw=int(flaws["diameter"].values.argmax()))
        largest = LargestFlaw(*(first[one.name].item() for one in fields(LargestFlaw)))
    stored = diagnostics_of(volume.attrs, flaws.attrs)
    # A volume that an earlier release began lacks some of what this run has said.
    unstored = [one for one in distinct(said) if str(one) not in map(str, stored)]
    return PartResult(
        signatures=signatures,
        diagnostics=[one for one in stored + unstored if one.severity != "note"],
        length_unit=volume.attrs["length_unit"],
        voxel=max(volume.attrs["voxel_size"]),
        porosity=flaws.attrs["porosity"],
        flaws=count,
        largest=largest,
        smallest_flaw=inspection.parts.attrs["smallest_flaw"],
        longest_flaw=float(flaws["length"].values.max(initial=0)),
        ruling=inspection.ruling,
        excess=min(max((one.excess for one in inspection.checks), default=0), _MOST_EXCESS),
        diameter_limits=sorted({c.limit for c in inspection.checks if c.rule == "max_diameter"}),
    )

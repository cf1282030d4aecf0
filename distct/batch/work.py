"""All that is done with one scan: its volume, its flaws and its picture."""

import math
import threading
from dataclasses import dataclass, field, replace
from pathlib import Path

import xarray as xr

from distct.analysis.flaws import find_flaws
from distct.analysis.verdict import diagnostics_of
from distct.batch.folder import Folder
from distct.batch.parts import Flaw, Part, Result, Stamps
from distct.batch.picture import picture_of
from distct.batch.stamps import files_stamp, scan_stamp, volume_stamp
from distct.batch.turns import Need, Turns
from distct.batch.watching import require_last_view, written_rows
from distct.diagnostics import Diagnostic, collecting, distinct
from distct.errors import InputError
from distct.identity import READING, REQUEST, digest
from distct.io.row_reader import readers_in
from distct.io.store import access
from distct.io.store.flaws import keep_flaws, kept_flaws
from distct.io.store.shards import finished
from distct.pipeline.opening import Opening
from distct.pipeline.prior import prior_path
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.request import Request
from distct.pipeline.run import run
from distct.runtime.memory import room_for_work
from distct.runtime.runner import Runner

# A scan is large if its plan takes this long, or if its readings take so many bytes.
_LARGE_SECONDS, _LARGE_BYTES = 10.0, 2**28
# Reading and calibrating hold a few copies of a sample, which has a bounded size.
_READING_COPIES, _MOST_READING_BYTES = 8, 2**30
_THRESHOLDS = {"contrast": 0.5, "min_diameter": 0}


class ChangedMeanwhileError(InputError):
    """A scan's files changed while its volume was being made."""


@dataclass
class Work:
    """What is the same for all the scans of a batch. Its methods may run in many threads.

    Attributes:
        alone: The names of the scans that must have the workers to themselves.
    """

    request: Request
    folder: Folder
    overwrite: bool
    turns: Turns = field(default_factory=Turns)
    stop: threading.Event = field(default_factory=threading.Event)
    alone: set[str] = field(default_factory=set)
    _torn: set[str] = field(default_factory=set)  # names of volumes made here of changing files
    _sights: dict[str, str] = field(default_factory=dict)  # by name, as a watch last took each

    @property
    def _settings(self) -> str:
        nested = {"method": None, "reading": READING.text(self.request.reading)}
        return digest(self.request.method.to_dict(), REQUEST.stored(self.request) | nested)

    def is_finished(self, part: Part, stamp: str) -> bool:
        """Whether the part's result stands. `stamp` is the scan's. No scan is opened."""
        prior = self.request.method.split_off_prior()[1]
        if self.overwrite or part.result is None or (prior and not prior_path(prior)):
            return False
        return part.result.stamps.request == self._settings and self.is_unchanged(part, stamp)

    def is_unchanged(self, part: Part, stamp: str | None) -> bool:
        """Whether the volume, and the scan if it has a `stamp`, are as the result found them."""
        if part.result is None:
            return False
        held = part.result.stamps
        is_same_scan = stamp is None or (held.scan, held.of_files) == (
            stamp,
            files_stamp(held.files),
        )
        return is_same_scan and held.volume == volume_stamp(self.folder.volume(part))

    def job(self, part: Part, opening: Opening) -> VolumeJob:
        """A store that was begun but holds nothing of use does not stand in the way."""
        path = str(self.folder.volume(part))
        is_empty = bool(access.header_of(path)) and not (
            access.is_laid_out(path) and finished(path).any()
        )
        afresh = self.overwrite or part.name in self._torn or self._has_grown(part, opening)
        try:
            return self.request.job(opening, path, overwrite=afresh)
        except InputError:
            if not is_empty:
                raise
        return self.request.job(
            self.request.reading.opening(part.source.path), path, overwrite=True
        )

    def _has_grown(self, part: Part, opening: Opening) -> bool:
        """Whether a watch took it too early: its files have changed, but hold all that they did."""
        taken = self.folder.noted(part.name, "taken")
        if not (taken and taken["rows"] and taken["request"] == self._settings):
            return False
        is_put_off = taken["replaces"] == volume_stamp(self.folder.volume(part))  # by a stop
        has_changed = is_put_off or taken["files"] != _read_from(part, opening)
        return has_changed and written_rows(opening).issuperset(taken["rows"])

    def _as_taken(self, part: Part, opening: Opening) -> dict[str, object]:
        return {
            "request": self._settings,
            "files": _read_from(part, opening),
            "rows": sorted(written_rows(opening)),
            "replaces": volume_stamp(self.folder.volume(part)),
        }

    def reads_otherwise(self, part: Part) -> bool:
        """Whether opening it goes otherwise than when a watch took it.

        A stamp misses a file that is filled in under its old date, and one that a scan links to.
        """
        return self._sights.get(part.name) != self._sight(part)

    def _sight(self, part: Part) -> str:
        try:
            with collecting():
                require_last_view(opening := self.request.reading.opening(part.source.path))
        except Exception as error:  # One bad scan must not stop the watch.
            return str(error)
        return opening.fingerprint

    def carry_out(self, part: Part, place: int, runner: Runner, *, is_watched: bool) -> None:
        """Give the part its result, and record it. `place` is its number in the queue."""
        try:
            if is_watched:
                self._sights[part.name] = self._sight(part)
            self.folder.keep(part)
            with collecting() as said:
                opening = self.request.reading.opening(part.source.path)
                if is_watched:
                    require_last_view(opening)
                files = self._other_files(part, opening)
                stamps = Stamps(self._settings, str(part.seen), files, files_stamp(files), "")
                job = self.job(part, opening)
                taken = self._as_taken(part, opening) if is_watched else None
                self._require_still(part, stamps)
                if not job.output.is_begun:
                    self.folder.note(part.name, "taken", taken)
                try:
                    volume = self._volume(part, job, place, runner)
                finally:
                    self._require_still(part, stamps, is_torn=not job.output.is_begun)
                self._torn.discard(part.name)
                flaws = self._flaws(part, volume, runner)
            stamps = replace(stamps, volume=volume_stamp(self.folder.volume(part)))
            part.result = _result(stamps, volume, flaws, [*job.diagnostics, *said])
            picture = picture_of(volume, part.result.largest, flaws.attrs["material_level"])
            self.folder.note(part.name, "picture", picture)
            part.cause = ""
            self.folder.keep(part)
        finally:
            self.turns.leave(place)

    def _other_files(self, part: Part, opening: Opening) -> list[str]:
        """Those that the volume depends on, outside the scan's own file or folder."""
        read = [file for reader in readers_in(opening.whole).values() for file in reader.raw.files]
        read += prior_path(self.request.method.split_off_prior()[1])
        return [file for file in read if not Path(file).is_relative_to(part.source.path)]

    def _require_still(self, part: Part, stamps: Stamps, *, is_torn: bool = False) -> None:
        now = scan_stamp(part.source, self.folder.outputs()), files_stamp(stamps.files)
        if now != (stamps.scan, stamps.of_files):
            if is_torn:
                self._torn.add(part.name)
            raise ChangedMeanwhileError(
                f"{part.source.path} changed while it was read. Once it is complete, run it again "
                "with --overwrite."
            )

    def _volume(self, part: Part, job: VolumeJob, place: int, runner: Runner) -> xr.Dataset:
        def take_turn(*, computes: bool = True) -> None:
            plan = job.work_plan(workers := runner.workers())
            readings = job.scan["sinogram"].nbytes * job.scan.attrs.get("bin", 1) ** 2
            reading = min(_READING_COPIES * readings, _MOST_READING_BYTES)
            is_large = plan.seconds > _LARGE_SECONDS or readings > _LARGE_BYTES
            memory = plan.peak_bytes if computes else reading
            need = Need(math.inf if part.name in self.alone else memory, computes, is_large)
            part.doing = "Waiting for its turn"
            self.turns.take(place, need, room_for_work(min(worker.memory for worker in workers)))
            part.doing = "Solving" if computes else "Reading"

        take_turn(computes=False)
        return run(job, runner, take_turn)

    def _flaws(self, part: Part, volume: xr.Dataset, runner: Runner) -> xr.Dataset:
        """A list that the user has kept with other thresholds is neither used nor replaced."""
        path = str(self.folder.volume(part))
        kept = kept_flaws(path)
        if kept is not None and kept.attrs.items() >= _THRESHOLDS.items():
            return kept
        part.doing = "Finding flaws"
        flaws = find_flaws(volume, **_THRESHOLDS, client=runner)
        if kept is None:
            keep_flaws(path, flaws)
        return flaws


def _read_from(part: Part, opening: Opening) -> str:
    return digest(opening.fingerprint, files_stamp([part.source.key]))


def _result(
    stamps: Stamps, volume: xr.Dataset, flaws: xr.Dataset, said: list[Diagnostic]
) -> Result:
    largest, count = None, flaws.sizes["flaw"]
    if count:
        first = flaws.isel(flaw=int(flaws["diameter"].values.argmax()))
        place = (float(first[axis]) for axis in "xyz")
        largest = Flaw(float(first["diameter"]), str(first["kind"].item()), *place)
    stored = diagnostics_of(volume.attrs, flaws.attrs)
    # A volume that an earlier release began lacks some of what this run has said.
    unstored = [one for one in distinct(said) if str(one) not in map(str, stored)]
    return Result(
        stamps=stamps,
        diagnostics=[one for one in stored + unstored if one.severity != "note"],
        length_unit=volume.attrs["length_unit"],
        voxel=max(volume.attrs["voxel_size"]),
        porosity=flaws.attrs["porosity"],
        flaws=count,
        largest=largest,
    )

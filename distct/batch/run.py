"""Take a batch's scans through the pipeline, and keep its summary up to date."""

import contextlib
import math
import os
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from distct import checks
from distct.batch.finding import find_scans
from distct.batch.folder import PAGE, TABLE, BatchFolder
from distct.batch.page import BatchPage
from distct.batch.parts import Criteria, Part
from distct.batch.rejudging import note_criteria
from distct.batch.running import ScanThreads
from distct.batch.signatures import files_signature, scan_signature
from distct.batch.summary import (
    as_dataset,
    holds_summary,
    remove_stale_summary,
    require_own_files,
    write_summary,
)
from distct.batch.watching import ScanWatcher
from distct.batch.work import Inspector, ScanChangedError
from distct.constants import OVERHEAD_SHARE
from distct.errors import DistctError, InputError, RunStoppedError, warn
from distct.inspection.parts import Acceptance
from distct.inspection.reference import ReferenceLike
from distct.inspection.rules import RulesLike
from distct.io.formats.files import natural_order, visible_entries
from distct.io.paths import PathLike, absolute_location, as_path, is_url
from distct.io.store import access
from distct.io.store.lock import locked
from distct.methods import Method
from distct.methods.registry import method_from
from distct.pipeline.options import VolumeOptions
from distct.runtime.choosing import runner_for
from distct.runtime.events import Note, QueueChanged
from distct.runtime.runner import Runner, Worker
from distct.runtime.stages import cause_of, lost_its_worker
from distct.runtime.waiting import POLL_SECONDS
from distct.view.part_table import acceptance_in_words

_UNFINISHED = "It is unfinished or has changed. Run the batch on it again."


def run_batch(
    inputs: PathLike | Iterable[PathLike],
    folder: PathLike,
    method: str | Method = "auto",
    client: Any = None,
    *,
    max_flaw: float | None = None,
    overwrite: bool = False,
    rules: RulesLike | None = None,
    reference: ReferenceLike | None = None,
    contrast: float | None = None,
) -> xr.Dataset:
    """Reconstruct many scans and inspect them. The result is their summary, along `scan`.

    A scan that is broken gets its `cause` and a warning, and does not stop the rest.

    Args:
        inputs: Scans, as `open_scan` takes them, or folders that hold scans.
        folder: Gets a volume for each scan, its report, summary.csv and index.html. What it
            holds already is not done again.
        method: A name from `distct.methods.names()`, or a method with its parameters.
        client: A Dask client. By default the current one, else threads in this process.
        max_flaw: A void or an inclusion of a larger diameter, in mm, fails its part.
        overwrite: Make the volumes of these scans afresh.
        rules: As `inspect_parts` takes them. A scan has the verdict of the worst part in it.
        reference: The same.
        contrast: As `find_flaws` takes it.
    """
    options, acceptance = (
        VolumeOptions(method_from(method)),
        Acceptance.of(rules, reference, contrast),
    )
    batch = Batch(inputs, folder, options, acceptance, max_flaw=max_flaw, overwrite=overwrite)
    with runner_for(client).holding() as runner:
        batch.run(runner)
    for part in batch.parts:
        for warning in part.valid_result.warnings if part.valid_result else ():
            warn(f"{part.name}: {warning}")
    if batch.broken:
        warn(batch.failure_message())
    return as_dataset(batch.parts, batch.folder, batch.criteria)


class Batch:
    """Making one checks all that needs no scan, and touches nothing.

    Attributes:
        parts: Those of the inputs. The summary also lists what earlier runs left in the folder.
    """

    def __init__(
        self,
        inputs: PathLike | Iterable[PathLike],
        folder: PathLike,
        options: VolumeOptions,
        acceptance: Acceptance | None = None,
        *,
        max_flaw: float | None = None,
        overwrite: bool = False,
        watch: bool = False,
        fields: Mapping[str, str] | None = None,
    ) -> None:
        given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
        self.inputs = [_input_path(one) for one in given]
        if not any(one.exists() or access.header_of(str(one)) for one in self.inputs):
            problem = f"{self.inputs[0]} does not exist" if given else "There are no inputs"
            raise InputError(f"{problem}. Give scans, or folders that hold scans.")
        if options.reading.view_count is not None:  # Each scan will check it against its own views.
            checks.positive("--view-count", options.reading.view_count)
        max_flaw = None if max_flaw is None else checks.positive("--max-flaw", max_flaw)
        acceptance = Acceptance() if acceptance is None else acceptance
        acceptance = acceptance.with_max_flaw(max_flaw if acceptance else None)
        self.criteria = Criteria(max_flaw, acceptance.digest, acceptance_in_words(acceptance))
        self.folder, self.parts = BatchFolder(folder), list[Part]()
        if not holds_summary(self.folder):  # Else `run` refuses, once it has put that one right.
            require_own_files(self.folder)
        self.work = Inspector(options, self.folder, overwrite, acceptance, self.criteria)
        self.page = BatchPage(self.folder, self.criteria, fields or {})
        self.watch = ScanWatcher() if watch else None
        self._ready, self._due = deque[Part](), dict[str, float]()
        self._written: object = None
        self._told: QueueChanged | None = None

    @property
    def broken(self) -> list[Part]:
        return [part for part in self.parts if part.state == "broken"]

    def failure_message(self) -> str:
        first, page = self.broken[0], self.folder.path / PAGE
        return (
            f"{len(self.broken)} of {checks.counted(len(self.parts), 'scan')} could not be "
            f"finished, and {page} gives each cause. That of {first.name}: {first.cause}"
        )

    def closing_words(self) -> str:
        words = Counter(part.verdict(self.criteria)[0] for part in self.parts)
        verdicts = "".join(f", {words[w]} {w}" for w in ("pass", "fail", "unsure") if words[w])
        done, change = sum(part.state == "done" for part in self.parts), self.page.change
        every = self.folder.parts.values()
        if overturned := change and sum(bool(change.overturned(p, self.criteria)) for p in every):
            verdicts += f". The change of limits overturned {checks.counted(overturned, 'verdict')}"
        return f"{done} of {len(self.parts)} done{verdicts}. See {self.folder.path / PAGE}"

    def describe(self, workers: Sequence[Worker]) -> Iterator[str]:
        """What a run would do with each scan. One that could not start becomes broken."""
        require_own_files(self.folder)
        self.folder.recall()
        self._find()
        for part in self.parts:
            try:
                if self.work.is_finished(part, self._signature(part)):
                    plan = "It is finished."
                else:
                    source = self.work.options.reading.open(part.location.path)
                    plan = self.work.job(part, source).describe(workers)
            except (DistctError, OSError) as error:
                part.state, plan = "broken", f"It is broken. {error}"
            yield f"{part.location.path} -> {self.folder.volume(part)}\n{plan}\n"

    def run(self, runner: Runner) -> None:
        """Go on until every scan has ended, or with a watch until an interrupt."""
        running = ScanThreads(self.work, runner, is_watched=self.watch is not None)
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(locked(str(self.folder.path / TABLE)))
                self.folder.recall()
                self.page.change, is_new = note_criteria(self.folder, self.criteria)
                self._queue_ready()
            except OSError:  # Such as a full disk.
                remove_stale_summary(self.folder)
                raise
            if is_new:
                runner.emit(Note(str(self.page.change)))
            if done := sum(part.state == "done" for part in self.parts):
                runner.emit(Note(f"{done} of {len(self.parts)} are already done."))
            try:
                require_own_files(self.folder)
                self.page.is_live = True
                with self.page.pulse.beating(), contextlib.closing(running):
                    while self.watch or self._ready or running.threads or self._unreported:
                        self._round(running, runner)
            finally:
                self.page.is_live = False
                for part in self.folder.parts.values():
                    if part.state == "running":
                        part.state, part.doing = "waiting", "The batch was stopped."
                self._withdraw_changed()
                self._write()
            self._emit_queue(running, runner)

    def _round(self, running: ScanThreads, runner: Runner) -> None:
        if self.watch:
            with self._chore("retry", self.watch.quiet) as is_due:
                for part in self.broken if is_due else ():
                    if self.work.opens_differently(part):
                        part.seen = None
            with self._chore("look", min(self.watch.quiet / 4, 1)) as is_due:
                if is_due:
                    self._queue_ready()
        with self._chore("write", 1) as is_due:
            if is_due:
                try:
                    self._write()
                except (InputError, OSError) as error:  # Such as a spreadsheet that has it open.
                    warn(str(error))
        while self._ready and running.has_room():
            running.start(self._ready.popleft())
        self._emit_queue(running, runner)
        for part in (unreported := self._unreported)[:1]:
            self.page.reports.write(part)
        if ended := running.next_ended(0 if unreported else POLL_SECONDS):
            self._end(*ended, runner)

    @property
    def _unreported(self) -> list[Part]:
        return self.page.reports.due(self.folder.parts.values())

    @contextlib.contextmanager
    def _chore(self, name: str, least_interval: float) -> Iterator[bool]:
        """Whether its time has come. One that took long comes again later."""
        start = time.monotonic()
        yield (is_due := start >= self._due.get(name, -math.inf))
        if is_due:
            took = time.monotonic() - start
            self._due[name] = start + max(least_interval, took / OVERHEAD_SHARE)

    def _find(self) -> None:
        locations = find_scans(self.inputs, self.folder.outputs())
        if self.watch:  # A watched folder may well be empty.
            locations = [one for one in locations if not _is_bare_input(one.key, self.inputs)]
        elif not locations:
            raise InputError(f"{self.inputs[0]} holds no scan. Name the results' folder last.")
        self.parts = self.folder.parts_for(locations, self.inputs)

    def _signature(self, part: Part) -> str:
        return scan_signature(part.location, self.folder.outputs())

    def _queue_ready(self) -> None:
        """Queue the scans that are ready, and withdraw any result whose files have changed."""
        self._find()
        own, outputs = {part.name for part in self.parts}, self.folder.outputs()
        queued = {part.name for part in self._ready}
        self._ready.clear()
        for part in self.parts:
            if part.state == "running":
                continue
            signature = scan_signature(part.location, outputs)
            if signature == part.seen and part.name in queued:
                self._ready.append(part)
            elif signature == part.seen and (
                part.state == "broken" or self._stands(part, signature)
            ):
                continue
            elif self.work.is_finished(part, signature):
                part.state, part.cause, part.seen = "done", "", signature
            elif self.watch and not self.watch.has_settled(part.location, signature):
                part.state, part.doing, part.seen = "waiting", "Its files may still change.", None
                part.cause = _UNFINISHED
            else:
                part.state, part.doing, part.seen = "waiting", "", signature
                part.cause = _UNFINISHED
                self._ready.append(part)
        for part in self.folder.parts.values():
            if part.name not in own and part.state != "running":
                stands = part.result is not None and self._is_current(part, outputs)
                part.state, part.seen = "done" if stands else "broken", None
                part.cause = "" if stands else part.cause or _UNFINISHED

    def _withdraw_changed(self) -> None:
        outputs = self.folder.outputs()
        for part in self.folder.parts.values():
            if part.state == "done" and not self._is_current(part, outputs):
                part.state = "broken"
                part.cause = "Its files changed after it was taken. Run the batch again."

    def _is_current(self, part: Part, outputs: frozenset[Path]) -> bool:
        """Whether its result is that of the files in its place, or of the last that were there."""
        if as_path(part.location.key).exists() or visible_entries(as_path(part.location.path)):
            return self.work.is_unchanged(part, scan_signature(part.location, outputs))
        return not part.cause and self.work.is_unchanged(part, None)

    def _stands(self, part: Part, signature: str) -> bool:
        return part.state == "done" and self.work.is_unchanged(part, signature)

    def _end(self, part: Part, error: Exception | None, runner: Runner) -> None:
        if self.watch and isinstance(error, ScanChangedError):
            part.state, part.doing, part.seen = "waiting", "Its files may still change.", None
            return
        if lost_its_worker(error) and part.name not in self.work.alone:
            self.work.alone.add(part.name)
            part.state, part.doing = "waiting", "A worker died, so it will run again alone."
            self._ready.append(part)
            return
        part.state, part.cause = ("broken", cause_of(error)) if error else ("done", "")
        if isinstance(error, RunStoppedError):  # The other scans would fare no better.
            raise error
        if self.watch and not error:
            self.watch.forget(part.location)
        runner.emit(Note(f"{part.name}: {part.in_words(self.criteria)}"))

    def _write(self) -> None:
        parts = sorted(self.folder.parts.values(), key=lambda part: natural_order(Path(part.name)))
        pages, is_live = map(self.page.reports.page_of, parts), self.page.is_live
        states = is_live, [(p.name, p.state, p.cause, p.seen, next(pages)) for p in parts]
        files = [str(self.folder.path / name) for name in (TABLE, PAGE)]
        if (states, files_signature(files)) != self._written:  # Somebody may save an old table.
            try:
                write_summary(parts, self.page)
            finally:
                self.folder.save()
            self._written = states, files_signature(files)

    def _emit_queue(self, running: ScanThreads, runner: Runner) -> None:
        queue = QueueChanged(
            folder=str(self.folder.path),
            running=[(part.name, part.doing) for part in self.parts if part.state == "running"],
            waiting=[part.name for part in self.parts if part.state == "waiting"],
            done=sum(part.state == "done" for part in self.parts),
            broken=[(part.name, part.cause) for part in self.broken],
            seconds_left=running.seconds_for(len(self._ready)),
        )
        if queue != self._told:
            runner.emit(queue)
            self._told = queue


def _input_path(given: PathLike) -> Path:
    """Its full path. If it is a link it keeps its own name, which names the volume."""
    if not isinstance(given, str | os.PathLike) and not is_url(given):
        raise InputError(f"An input must be a path, not a {type(given).__name__}.")
    if not is_url(given) and (path := Path(given).expanduser()).is_symlink():
        return path.parent.resolve() / path.name
    return as_path(absolute_location(given))


def _is_bare_input(key: str, inputs: Sequence[Path]) -> bool:
    """Whether it is an input folder in which no file describes a scan."""
    folders = (one for one in inputs if key == absolute_location(one) and one.is_dir())
    return any(not access.header_of(str(one)) for one in folders)

"""A batch's folder: which scan each name belongs to, and what came of it."""

import codecs
import contextlib
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from distct.batch.finding import Location, holds_scan_header, real_path
from distct.batch.parts import LargestFlaw, Part, PartResult, Signatures
from distct.batch.signatures import scan_signature
from distct.compat.diagnostics import stored_diagnostics, upgraded_batch_result
from distct.errors import InputError
from distct.identity import FLAW, LOCATION, RESULT, RULING, SIGNATURES, digest
from distct.inspection.verdict import Ruling
from distct.io import output
from distct.io.formats.files import caseless, visible_entries
from distct.io.paths import PathLike, absolute_location, as_path, is_url
from distct.io.store import access
from distct.io.store.lock import lock_beside, scratch_beside

TABLE, PAGE = "summary.csv", "index.html"
_RECORDS, _REPORTS = ".distct-batch", "distct-reports"
PULSE = f"{_RECORDS}/pulse.js"
_LONGEST_STEM = 100  # bytes; two stems and the suffixes must fit the 255 of a file's name


def write_whole(path: Path, pieces: Iterable[str], encoding: str = "utf-8") -> None:
    """A reader finds the old file or the new one, and never a part of either."""
    encoded = codecs.iterencode(pieces, encoding, errors="replace")
    output.write_whole([(path, encoded)])


class BatchFolder:
    """Making one refuses a place that can't hold a batch, and touches nothing.

    Attributes:
        parts: Every scan that has a name here, by its location's key.
    """

    def __init__(self, path: PathLike) -> None:
        if is_url(place := absolute_location(path)):
            raise InputError(f"A batch writes into a folder on a disk, which {place} is not.")
        self.path, self.parts = Path(place), dict[str, Part]()
        self._causes, self._dropped = dict[str, str](), list[Part]()  # for `save`
        is_scan = holds_scan_header(self.path, self.outputs())
        if self.path.is_file() or access.header_of(place) or is_scan:
            raise InputError(
                f"{place} is a file, a store or a scan. Name the folder for the results last."
            )
        access.require_writable(self.path)

    def volume(self, part: Part) -> Path:
        return self.path / f"{part.name}.zarr"

    def report(self, part: Part) -> Path:
        return self.path / _REPORTS / f"{part.name}.html"

    def outputs(self) -> frozenset[Path]:
        """The folder, and what a batch writes in it. The scans themselves may lie there too."""
        own = [str(self.path / TABLE), *(str(self.volume(p)) for p in list(self.parts.values()))]
        beside = [name(one) for one in own for name in (lock_beside, scratch_beside)]
        pages = self.path / PAGE, self.path / _REPORTS
        return frozenset([self.path, *pages, *map(Path, own + beside)])

    def recall(self) -> None:
        """Read the records of earlier runs. A volume without one is merely checked again."""
        self.parts = {}
        for file in sorted((self.path / _RECORDS).glob("*.part")):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                part = _part_from_record(json.loads(file.read_bytes()))
                is_outdone = part.location.key in self.parts and not self.volume(part).exists()
                if Path(part.name).name == part.name and not is_outdone:
                    self.parts[part.location.key], self._causes[part.name] = part, part.cause

    def keep(self, part: Part) -> None:
        result = part.result and _result_record(part.result)
        record = {"name": part.name, "source": LOCATION.stored(part.location), "result": result}
        self.note(part.name, "part", record | {"cause": part.cause})
        self._causes[part.name] = part.cause

    def save(self) -> None:
        """Record what has become of the parts, other than those that are in hand."""
        while self._dropped:
            self._record((name := self._dropped.pop().name), "part").unlink(missing_ok=True)
            self._causes.pop(name, None)
        for part in self.parts.values():
            if part.state != "running" and self._causes.get(part.name) != part.cause:
                self.keep(part)

    def note(self, name: str, kind: str, value: object) -> None:
        """Notes stay on disk, so that a long batch takes no more memory than a short one."""
        (self.path / _RECORDS).mkdir(parents=True, exist_ok=True)
        write_whole(self._record(name, kind), [json.dumps(value)])

    def noted(self, name: str, kind: str) -> Any:
        with contextlib.suppress(OSError, ValueError):
            return json.loads(self._record(name, kind).read_bytes())
        return None

    def _record(self, name: str, kind: str) -> Path:
        return self.path / _RECORDS / f"{digest(caseless(name))}.{kind}"

    def parts_for(self, locations: Sequence[Location], inputs: Sequence[Path] = ()) -> list[Part]:
        """Name those that are new. A name that has a volume never goes to another scan.

        A part with no volume leaves if it is gone, or if the search of `inputs` finds that it is
        no scan of its own.
        """
        wanted = {location.key for location in locations}
        absent = [part for key, part in self.parts.items() if key not in wanted]
        searched = {*map(real_path, inputs), *(as_path(location.path) for location in locations)}
        for part in absent:
            if part.state != "running" and not self.volume(part).exists():
                place = as_path(part.location.key)
                if is_searched := not searched.isdisjoint([place, *place.parents]):
                    self._dropped.append(part)
                if is_searched or _is_gone(place):  # Its disk may come back, so its record stays.
                    del self.parts[part.location.key]
                    self._causes.pop(part.name, None)
        new = sorted((one for one in locations if one.key not in self.parts), key=lambda s: s.key)
        if new:
            self._follow_moves(new, absent)
            self._name([one for one in new if one.key not in self.parts])
        for location in locations:
            self.parts[location.key].location = location
        return [self.parts[location.key] for location in locations]

    def _follow_moves(self, new: Sequence[Location], absent: Sequence[Part]) -> None:
        """A finished scan that is gone, and whose very files are now elsewhere, keeps its name."""
        gone = {
            (part.location.stem, part.result.signatures.scan): part
            for part in absent
            if part.result
            and part.location.key in self.parts
            and not as_path(part.location.key).exists()
        }
        stems = {stem for stem, _ in gone}
        for location in (one for one in new if one.stem in stems):
            if part := gone.pop((location.stem, scan_signature(location, self.outputs())), None):
                self.parts[location.key] = self.parts.pop(part.location.key)

    def _name(self, new: Sequence[Location]) -> None:
        """Of namesakes that come together none gets the bare name, so their order can't matter."""
        taken = {caseless(part.name) for part in self.parts.values()}
        on_disk = {
            caseless(p.stem): p for p in visible_entries(self.path) if p.suffix.lower() == ".zarr"
        }
        wishes = {location: list(_candidate_names(location)) for location in new}
        wishers = Counter(caseless(name) for names in wishes.values() for name in names)
        for location, names in wishes.items():
            free = [name for name in names if caseless(name) not in taken]
            stores = [on_disk[caseless(name)] for name in free if caseless(name) in on_disk]
            own = [store.stem for store in stores if _was_made_from(store, location)]
            unused = [n for n in free if caseless(n) not in on_disk and wishers[caseless(n)] == 1]
            name = [*own, *unused, names[-1]][0]
            taken.add(caseless(name))
            self.parts[location.key] = Part(name, location)


def _is_gone(place: Path) -> bool:
    with contextlib.suppress(Exception):  # What is out of reach may still be there.
        return not place.exists()
    return False


def _candidate_names(location: Location) -> Iterator[str]:
    path = as_path(location.path)
    stem, parent = (
        name.encode(errors="replace")[:_LONGEST_STEM].decode(errors="ignore").lstrip(".")
        for name in (location.stem, path.parent.name)
    )
    stem = stem or "scan"
    yield stem
    if parent:
        yield f"{stem}-{parent}"
    yield f"{stem}-{digest(location.key)[:8]}"


def _was_made_from(store: Path, location: Location) -> bool:
    header = access.header_of(str(store)) or {}
    return header.get("kind") == "volume" and header.get("input") in (location.key, location.path)


def _result_record(result: PartResult) -> dict[str, Any]:
    largest = result.largest and FLAW.stored(result.largest)
    stored = {
        "stamps": SIGNATURES.stored(result.signatures),
        "largest": largest,
        "ruling": RULING.stored(result.ruling),
    }
    return RESULT.stored(result) | stored | {"diagnostics": list(map(asdict, result.diagnostics))}


def _part_from_record(record: dict[str, Any]) -> Part:
    if result := record["result"]:
        result = upgraded_batch_result(result)
        result["diagnostics"] = stored_diagnostics(result)
        largest = result["largest"] and LargestFlaw(**FLAW.arguments(result["largest"]))
        sentences = RULING.arguments(result.get("ruling", {}))
        result["ruling"] = Ruling(**{name: tuple(own) for name, own in sentences.items()})
        signatures = Signatures(**SIGNATURES.arguments(result["stamps"]))
        result = PartResult(**RESULT.arguments(result | {"stamps": signatures, "largest": largest}))
    location = Location(**LOCATION.arguments(record["source"]))
    return Part(record["name"], location, result, cause=record.get("cause", ""))

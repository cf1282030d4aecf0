"""Find the scans among a batch's inputs. What looks like a scan but is damaged is found too."""

import contextlib
import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distct.constants import FEWEST_TELLING_VIEWS
from distct.diagnostics import collecting
from distct.errors import DistctError
from distct.io.formats import files, hdf5, scan_toml, text
from distct.io.formats.arrays import IMAGE_SUFFIXES
from distct.io.formats.registry import describing_files, read_raw
from distct.io.formats.scanner_header import AbsentFrames
from distct.io.paths import as_path, is_url
from distct.io.store import access

# A file of the first kind holds a whole scan, whatever else lies beside it.
_CONTAINERS = {".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".mat"}
_HEADERS = {".xtekct", ".pca", ".nsipro", ".txrm"}
_PROJECTIONS = {".raw", ".npy", *IMAGE_SUFFIXES} - {".png"}
_FILE_KEYS = ("data", "flats", "darks", "angles_deg", "vectors", "heights", "shifts")


@dataclass(frozen=True)
class Location:
    """Where one scan lies.

    Attributes:
        key: The file that describes it, or its folder if none does. It tells scans apart.
        path: What to open: that file, or the folder if the scan has it to itself.
        stem: The name that its user knows it by.
    """

    key: str
    path: str
    stem: str


def find_scans(inputs: Iterable[Path], is_output: frozenset[Path]) -> list[Location]:
    """Each scan once, in the order of the inputs. The paths in `is_output` are passed over."""
    found: dict[str, Location] = {}
    with collecting():  # Each scan gives its own when it is opened.
        for path in inputs:
            for location in _scans_of_input(path, is_output):
                found.setdefault(location.key, location)
    return list(found.values())


def holds_scan_header(folder: Path, is_output: frozenset[Path]) -> bool:
    """Whether a scan.toml or a scanner's header lies in it."""
    return any(map(_is_header, describing_files(_files_of(folder, is_output))))


def files_named_in(description: Path) -> list[Path]:
    """The files and folders that a scan.toml names, as far as they are there."""
    patterns, found = list[str](), list[Path]()
    with contextlib.suppress(DistctError, OSError):
        patterns = list(_file_patterns(text.read_toml(description)))
    for pattern in patterns:
        with contextlib.suppress(DistctError, OSError):
            found += files.find(description.parent, pattern)
    return found


def _file_patterns(value: Any, *, names_files: bool = False) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _file_patterns(inner, names_files=key.lower() in _FILE_KEYS)
    elif names_files:
        listed = value if isinstance(value, list) else [value]
        yield from (one for one in listed if isinstance(one, str) and one)


def _scans_of_input(path: Path, is_output: frozenset[Path]) -> list[Location]:
    """An input with no scan stands for a broken one, unless a * has matched the batch's own."""
    if path in is_output:
        return [] if access.header_of(str(path)) else list(_walk_for_scans(path, is_output))
    if access.header_of(str(path)):
        return [_location_of_path(path)]
    if path.is_dir():
        return list(_walk_for_scans(path, is_output)) or [_location_of_path(path)]
    with contextlib.suppress(OSError):
        if _is_header(path) and describing_files(_files_of(path.parent, is_output)) == [path]:
            return [_location_of_header(path)]
    return [_location_of_path(path)]


def _walk_for_scans(top: Path, is_output: frozenset[Path]) -> Iterator[Location]:
    """Links are followed last, so a folder that has a name of its own is found by that.

    A folder is searched once, or twice if it was first reached as a part of a scan.
    """
    left, was_in_scan = deque([(top, False)]), dict[Path, bool]()
    while left:
        folder, in_scan = left.popleft()
        if (place := real_path(folder)) in was_in_scan and (in_scan or not was_in_scan[place]):
            continue
        was_in_scan[place], inner = in_scan, list[tuple[Path, bool]]()
        if place in is_output and folder != top:
            continue
        if folder != top and _is_store(folder):
            store = access.header_of(str(folder))
            if store["kind"] == "scan" if store else not in_scan:
                yield _location_of_path(folder)
        else:
            inner = yield from _scans_in_folder(folder, is_output, in_scan=in_scan)
        left.extendleft(one for one in reversed(inner) if not one[0].is_symlink())
        left.extend(one for one in inner if one[0].is_symlink())


def _is_store(folder: Path) -> bool:
    is_named_so = folder.name.lower().endswith((".zarr", ".zarr.scratch"))
    return is_named_so or bool(access.header_of(str(folder)))


def _scans_in_folder(
    folder: Path, is_output: frozenset[Path], *, in_scan: bool
) -> Generator[Location, None, list[tuple[Path, bool]]]:
    """Yield a folder's own scans. Return its folders, each with whether it is a part of a scan."""
    try:
        entries = _files_of(folder, is_output)
        folders = [e for e in files.visible_entries(folder) if e not in is_output and e.is_dir()]
    except OSError:
        yield _location_of_path(folder)
        return []
    described = describing_files(entries)
    named = {file for one in described if one.suffix == ".toml" for file in files_named_in(one)}
    described = [one for one in described if one not in named or one.suffix == ".toml"]
    has_header = any(map(_is_header, described))
    if in_scan:  # A maker's own reconstruction leaves copies of the header, with no projections.
        described = [one for one in described if _projections_of(one)]
    if len(described) == 1 and _is_header(described[0]):
        yield _location_of_header(described[0])
    else:
        yield from map(_location_of_path, described)
    if not (in_scan or has_header):
        others = [one for one in entries if one not in named and one not in described]
        damaged = [one for one in others if _is_damaged_scan(one)]
        yield from map(_location_of_path, damaged)
        if not (described or damaged) and _are_projections(others):
            yield _location_of_path(folder)

    # A beamline keeps a NeXus file's other files in a folder of the same name.
    named |= {one.with_suffix("") for one in described if one.suffix.lower() == ".nxs"}
    folders.sort(key=files.natural_order)
    return [(inner, in_scan or has_header or inner in named) for inner in folders]


def _files_of(folder: Path, is_output: frozenset[Path]) -> list[Path]:
    """A link that leads nowhere counts as a file."""
    entries = (one for one in files.visible_entries(folder) if one not in is_output)
    found = [one for one in entries if one.is_file() or (one.is_symlink() and not one.exists())]
    return sorted(found, key=files.natural_order)


def _is_header(path: Path) -> bool:
    """Whether a file that describes a scan is of a kind that has a folder for each scan."""
    return path.name.lower() == scan_toml.NAME or path.suffix.lower() not in {".toml", *_CONTAINERS}


def _is_damaged_scan(path: Path) -> bool:
    """Whether a file that no format knows is named like a scan, and is no part of another."""
    if path.suffix.lower() not in {*_CONTAINERS, *_HEADERS}:
        return False
    try:
        with hdf5.open_file(str(path)):
            near = [*files.visible_entries(path.parent), *files.visible_entries(path.parent.parent)]
    except (OSError, ValueError):
        return True
    masters = (one for one in near if one.suffix.lower() in _CONTAINERS and one != path)
    return not any(real_path(path) in _projections_of(master) for master in masters)


def _projections_of(path: Path) -> list[Path]:
    try:
        raw = read_raw(path)
    except Exception:  # One bad file must not stop the search.
        return []
    return (
        [] if isinstance(raw.frames, AbsentFrames) else [real_path(as_path(f)) for f in raw.files]
    )


def _are_projections(entries: list[Path]) -> bool:
    suffixes = [one.suffix.lower() for one in entries]
    return not _PROJECTIONS.isdisjoint(suffixes) or suffixes.count(".png") >= FEWEST_TELLING_VIEWS


def _location_of_path(path: Path) -> Location:
    has_suffix = path.suffix.lower() == ".zarr" or not path.is_dir()
    place = str(real_path(path))
    return Location(place, place, path.stem if has_suffix else path.name)


def _location_of_header(header: Path) -> Location:
    folder = real_path(header.parent)
    return Location(str(folder / header.name), str(folder), header.parent.name)


def real_path(path: Path) -> Path:
    return path if is_url(path) else Path(os.path.realpath(path))  # It outlasts a loop of links.

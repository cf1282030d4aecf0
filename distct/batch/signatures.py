"""Tell from sizes and dates alone whether a scan or a volume may have changed.

A signature covers more files than it must. When it differs, the pipeline decides what has changed.
"""

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from distct.batch.finding import Location, files_named_in, real_path
from distct.diagnostics import collecting
from distct.identity import digest
from distct.io.formats import files
from distct.io.paths import as_path, is_url, is_web
from distct.io.store.layout import RECORDS

_THIS_RUN = uuid.uuid4().hex


def scan_signature(location: Location, is_output: frozenset[Path]) -> str:
    """It stays the same if the scan is moved whole."""
    if is_web(location.path):  # A web server need not list its files, so each run checks afresh.
        return _THIS_RUN
    path, header = as_path(location.path), as_path(location.key)
    roots = [path]
    if header.suffix.lower() == ".toml":
        with collecting():
            roots += files_named_in(header)
    elif path.is_file():  # The files that go with it share its stem.
        alike = re.compile(rf"{re.escape(path.stem)}(\D|$)", re.IGNORECASE)
        roots += [path.parent / name for name in sorted(filter(alike.match, _names(path.parent)))]
    return _signature(roots, is_output)


def _names(folder: Path) -> list[str]:
    """Bare names are quicker than paths, and each of a folder's scans asks for them all."""
    try:
        return [e.name for e in (folder.iterdir() if is_url(folder) else os.scandir(folder))]
    except OSError:
        return []


def files_signature(paths: Iterable[str]) -> str:
    return _signature(map(as_path, paths))


def volume_signature(store: Path) -> str:
    return _signature([store / name for name in ("zarr.json", "mu", RECORDS)])


def _signature(roots: Iterable[Path], is_output: frozenset[Path] = frozenset()) -> str:
    return digest([one for root in roots for one in _sizes_and_dates(root, is_output)])


def _sizes_and_dates(root: Path, is_output: frozenset[Path]) -> Iterator[object]:
    """Each folder is listed once, however many links lead to it."""
    left, listed = [root], set[Path]()
    while left:
        if (path := left.pop()) in is_output:
            continue
        try:
            status = path.stat()
            if not path.is_dir():
                yield path.name, status.st_size, status.st_mtime
            elif (folder := real_path(path)) not in listed:
                listed.add(folder)
                left += sorted(files.visible_entries(folder), reverse=True)
        except OSError:
            yield path.name

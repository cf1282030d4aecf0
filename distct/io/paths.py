"""Paths on this machine and fsspec URLs, behind pathlib's one interface.

A path is never a pattern. fsspec's `rm`, and so a URL's `unlink`, `glob` and `rglob`, expand any
[, * or ? in the path itself: use `remove` and `descendants` instead.
"""

import contextlib
import io
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from fsspec.implementations.local import LocalFileSystem
from upath import UPath

from distct.errors import InputError

PathLike = str | os.PathLike[str]

# File managers drop these into any folder that they show.
LITTER = {".ds_store", "thumbs.db", "desktop.ini"}
_DELETIONS_AT_ONCE = 16


def is_url(path: object) -> bool:
    return "://" in str(path)


def is_web(path: object) -> bool:
    """Whether a web server holds it. That takes no writes, and need not know of folders."""
    return str(path).lower().startswith(("http://", "https://"))


def locate(path: PathLike) -> str:
    """The absolute path or the URL, since workers have other working folders."""
    text = str(path if is_url(path) else os.fspath(path)).removeprefix("file://")
    if not is_url(text):
        return str(Path(text).expanduser().resolve())
    parts = urlsplit(text)
    if parts.password is not None or parts.query:
        raise InputError(
            f"The {parts.scheme}:// address has a password or a query in it, which would end up in "
            "stores and logs. Give credentials in the environment or in fsspec's configuration."
        )
    try:
        at(text).exists()
    except ImportError as error:
        extra = 'pip install "distct[s3]"' if parts.scheme == "s3" else error
        raise InputError(f"{parts.scheme}:// needs another package: {extra}") from error
    except Exception as error:  # Each storage library has errors of its own.
        raise InputError(
            f"Can't reach {text} ({error}). Check the address, the endpoint and the credentials."
        ) from error
    return text.rstrip("/")


def at(path: PathLike) -> Path:
    # Other processes write here too, so a remembered listing would be stale.
    return cast(Path, UPath(str(path), use_listings_cache=False)) if is_url(path) else Path(path)


def file_system(path: PathLike) -> tuple[Any, str]:
    """The fsspec file system that holds the path, and the path's name in it."""
    if not is_url(path):
        return LocalFileSystem(), os.fspath(path)
    found = cast(UPath, at(path))
    return found.fs, found.path


def descendants(folder: Path) -> Iterator[Path]:
    """Every file and folder inside it, at any depth."""
    for entry in folder.iterdir() if folder.is_dir() else ():
        yield entry
        if not entry.is_symlink():
            yield from descendants(entry)


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it is there."""
    with contextlib.suppress(FileNotFoundError):
        if not is_url(path):
            path.unlink() if path.is_symlink() or path.is_file() else shutil.rmtree(path)
            return
        system, name = file_system(path)
        with ThreadPoolExecutor(_DELETIONS_AT_ONCE) as pool:
            list(pool.map(system.rm_file, system.find(name)))
        # An object store's folders go with their last file; those of other servers are left.
        for folder in sorted(system.find(name, withdirs=True), reverse=True):
            system.rmdir(folder)


@contextlib.contextmanager
def readable(path: PathLike) -> Iterator[Any]:
    """What a library that opens files by name takes: the name, or for a URL the open file."""
    if not is_url(path):
        yield os.fspath(path)
        return
    with at(path).open("rb") as file:
        yield _NamedFile(file, str(path))


class _NamedFile(io.BufferedReader):
    """h5py takes an open file's name from its repr."""

    def __init__(self, file: Any, url: str) -> None:
        super().__init__(file)
        self._url = url

    def __repr__(self) -> str:
        return self._url

"""Paths on this machine and fsspec URLs, behind pathlib's one interface.

A path is never a pattern. fsspec's `rm`, and so a URL's `unlink`, `glob` and `rglob`, expand any
[, * or ? in the path itself: use `remove` and `descendants` instead.
"""

import contextlib
import io
import os
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from fsspec import available_protocols
from fsspec.implementations.local import LocalFileSystem
from upath import UPath

from distct.errors import InputError

PathLike = str | os.PathLike[str]

# File managers drop these into any folder that they show.
LITTER = {".ds_store", "thumbs.db", "desktop.ini"}
_DELETIONS_AT_ONCE = 16
# Windows' codes for a share that is away. Python turns them into ENOENT and EINVAL.
_SHARE_LOST = (53, 64, 67)
# Its codes for a file that another program has open, as a virus scanner does for a moment.
_IN_USE = (5, 32, 33)
_IN_USE_PAUSES_SECONDS = tuple(0.005 * 2**k for k in range(10))


def is_url(path: object) -> bool:
    return "://" in str(path)


def is_web(path: object) -> bool:
    """Whether a web server holds it. That takes no writes, and need not know of folders."""
    return str(path).lower().startswith(("http://", "https://"))


def absolute_location(path: PathLike) -> str:
    """The absolute path or the URL, since workers have other working folders."""
    text = str(path if is_url(path) else os.fspath(path)).removeprefix("file://")
    if not is_url(text):
        return _absolute(text)
    url = urlsplit(text)
    if url.password is not None or url.query:
        raise InputError(
            f"The {url.scheme}:// address has a password or a query in it, which would end up in "
            "stores and logs. Give credentials in the environment or in fsspec's configuration."
        )
    try:
        as_path(text).exists()
    except ImportError as error:
        extra = 'pip install "distct[s3]"' if url.scheme == "s3" else error
        raise InputError(f"{url.scheme}:// needs another package: {extra}") from error
    except Exception as error:  # Each storage library has errors of its own.
        raise InputError(
            f"Can't reach {text} ({error}). Check the address, the endpoint and the credentials."
        ) from error
    return text.rstrip("/")


def _absolute(text: str) -> str:
    scheme, colon, rest = text.replace("\\", "/").partition(":/")
    if colon and scheme in available_protocols():  # pathlib makes this of a URL.
        raise InputError(f"{text} lacks a slash. Give {scheme}://{rest}, in Python as a string.")
    try:
        require_share(text)
    except OSError as error:
        raise InputError(f"Can't reach {text} ({error}). Check the share's name.") from error
    return str(Path(text).expanduser().resolve())


def is_share_lost(error: BaseException | None) -> bool:
    return getattr(error, "winerror", None) in _SHARE_LOST


def require_share(path: PathLike) -> None:
    """Raise Windows' error if the path lies on a share that is away.

    `open` and `exists` drop that code, so that such a file seems to be absent. `stat` keeps it.
    """
    try:
        Path(path).stat()
    except (OSError, ValueError) as error:
        if is_share_lost(error):
            raise


def as_path(path: PathLike) -> Path:
    # Other processes write here too, so a remembered listing would be stale.
    return cast(Path, UPath(str(path), use_listings_cache=False)) if is_url(path) else Path(path)


def file_system(path: PathLike) -> tuple[Any, str]:
    """The fsspec file system that holds the path, and the path's name in it."""
    if not is_url(path):
        return LocalFileSystem(), os.fspath(path)
    found = cast(UPath, as_path(path))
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
            is_file = path.is_symlink() or path.is_file()
            _retry_while_in_use(path.unlink if is_file else lambda: shutil.rmtree(path))
            return
        system, name = file_system(path)
        with ThreadPoolExecutor(_DELETIONS_AT_ONCE) as pool:
            list(pool.map(system.rm_file, system.find(name)))
        # An object store's folders go with their last file; those of other servers are left.
        for folder in sorted(system.find(name, withdirs=True), reverse=True):
            system.rmdir(folder)


def replace(draft: Path, target: PathLike) -> None:
    """Rename a local file, over any that has the name. Windows can't do that with folders."""
    _retry_while_in_use(lambda: draft.replace(target))


def _retry_while_in_use(change: Callable[[], object]) -> object:
    for pause in _IN_USE_PAUSES_SECONDS:
        try:
            return change()
        except OSError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
        time.sleep(pause)
    return change()


@contextlib.contextmanager
def name_or_open_file(path: PathLike) -> Iterator[Any]:
    """What a library that opens files by name takes: the name, or for a URL the open file."""
    if not is_url(path):
        yield os.fspath(path)
        return
    with as_path(path).open("rb") as file:
        yield _NamedFile(file, str(path))


class _NamedFile(io.BufferedReader):
    """h5py takes an open file's name from its repr."""

    def __init__(self, file: Any, url: str) -> None:
        super().__init__(file)
        self._url = url

    def __repr__(self) -> str:
        return self._url

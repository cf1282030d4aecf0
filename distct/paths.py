"""Paths on this machine and fsspec URLs, behind pathlib's one interface."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from upath import UPath

from distct.errors import InputError

PathLike = str | os.PathLike[str]


def is_url(path: object) -> bool:
    return "://" in str(path)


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


def remove(path: Path) -> None:
    """A file or a whole folder, if it is there."""
    with contextlib.suppress(FileNotFoundError):
        if not is_url(path) and (path.is_symlink() or path.is_file()):
            path.unlink()
        else:
            found = UPath(path)
            found.fs.rm(found.path, recursive=True)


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
